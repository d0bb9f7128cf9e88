"""What a fit does with the data's columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Finding, Findings, emit
from causalregimes._formula.names import uses_of
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression


@dataclass(frozen=True, eq=False)
class Usage:
    """One for all the panels of a fit. `expressions` are those of the formula and of the options.

    `read` gathers the columns as they are used. `findings` holds those about the data as they were given, which are
    told whether the fit then succeeds or fails. In a partition, `is_own` marks the frame's rows that are not copies.
    `repairs_gaps` is whether `missing=` was given. `constants` are the caller's numbers and labels that it reads.
    """

    formula: Formula | None = None
    expressions: tuple[Expression, ...] = ()
    read: set[str] = field(default_factory=set)
    findings: Findings = field(default_factory=Findings)
    is_own: Array | None = None
    repairs_gaps: bool = False
    constants: Mapping[str, object] = field(default_factory=dict)
    ignore: frozenset[str] = frozenset()
    """The findings that the user has asked not to be warned of, by the fit or by its results."""

    def warn(self, name: str, /, **fields: Any) -> None:
        """Raises a warning at once, as a results method does. A fit gathers its own, and raises them at its end."""
        emit([Finding.of(name, **fields)], self.ignore)

    @property
    def outcomes(self) -> list[Expression]:
        response = self.formula and self.formula.response
        return [*response.arguments, *(value for _, value in response.keywords)] if response else []

    @property
    def losses(self) -> list[Expression]:
        return [clause.left for clause in self.formula.labelled("censor") if clause.left] if self.formula else []

    @property
    def indicators(self) -> set[str]:
        """The columns that stand by themselves for an outcome or a loss, in which Yes and No are 1 and 0."""
        return {expression.name for expression in (*self.outcomes, *self.losses) if expression.name}

    @property
    def has_trials(self) -> bool:
        return self.formula is not None and bool(self.formula.labelled("trials"))

    @property
    def takes_late_entry(self) -> bool:
        if self.formula is None or self.formula.backend != "msm":
            return False
        return self.has_trials or self.formula.response.form in ("hazard", "Surv")

    @property
    def has_final_outcome(self) -> bool:
        return self.formula is not None and self.formula.response.form in ("", "last")


def columns_of(expressions: Collection[Expression], names: Collection[str]) -> set[str]:
    return {use.column for use in uses_of(expressions, names)}
