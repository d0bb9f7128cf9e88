"""A formula as frozen data: one structural model, then labelled clauses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from math import inf

from causalregimes._core.findings.finding import Finding
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.terms import Terms
from causalregimes._formula.syntax.tokens import Place


@dataclass(frozen=True)
class Clause:
    """One clause. Which of `terms`, `known` and `rule` it has depends on its label.

    `form` is the function around the left side, such as "ordinal". `by_time` is None without a suffix. An
    outcome: clause that `is_ahead` has one regression for each distance to the outcome, and is not by time.
    `is_late` marks a censor: clause whose loss comes after its row's outcome. `limits` are those of truncated(). The
    outcome: clause of a competing event has the label "competing". `is_adherence` marks treat: adherence(A).
    `sigma` holds the terms of a dose's log standard deviation.
    """

    label: str
    place: Place = field(compare=False, repr=False)
    left: Expression | None = None
    form: str = ""
    terms: Terms | None = None
    known: tuple[Expression, ...] = ()
    rule: Expression | None = None
    by_time: bool | None = None
    condition: Expression | None = None
    is_late: bool = False
    limits: tuple[float, float] = (-inf, inf)
    is_adherence: bool = False
    sigma: Terms | None = None
    is_ahead: bool = False

    @property
    def is_pooled(self) -> bool:
        """Whether it says 'pooled'."""
        return self.by_time is False and not self.is_ahead

    @property
    def has_model(self) -> bool:
        return self.terms is not None or bool(self.known)

    @property
    def variable(self) -> str:
        """The left side as text; empty where censoring is inferred."""
        return self.left.text if self.left else ""

    @property
    def start(self) -> str:
        """Its label and left side, as they can be pasted into a formula."""
        return f"{self.label}: {self.left.code}" if self.left else f"{self.label}:"

    @property
    def factors(self) -> tuple[Expression, ...]:
        """Those of its terms, and of its standard deviation's."""
        return tuple(dict.fromkeys(e for terms in (self.terms, self.sigma) if terms for e in terms.factors))

    def keeping(self, wanted: Callable[[Expression], bool]) -> "Clause":
        """The clause with an intercept, and the terms whose factors are all wanted."""
        sigma = self.sigma and self.sigma.keeping(wanted)
        terms = self.terms and self.terms.keeping(wanted)
        return replace(self, terms=terms, sigma=sigma if sigma and sigma.factors else None)

    def inputs(self) -> Iterator[Expression]:
        """Every expression but the left side."""
        yield from self.factors
        yield from self.known
        yield from filter(None, (self.rule, self.condition))


@dataclass(frozen=True)
class Response:
    """The formula's left side. `form` is "last", "Surv" and so on, or empty for a plain outcome."""

    form: str
    arguments: tuple[Expression, ...]
    keywords: tuple[tuple[str, Expression], ...]
    place: Place = field(compare=False, repr=False)


@dataclass(frozen=True)
class Formula:
    """`structure` holds one clause for an MSM or an AFT, and one for each blip() of an SNMM."""

    backend: str
    response: Response
    structure: tuple[Clause, ...]
    clauses: tuple[Clause, ...]

    def labelled(self, label: str) -> tuple[Clause, ...]:
        return tuple(clause for clause in self.clauses if clause.label == label)

    @property
    def models_adherence(self) -> bool:
        return any(clause.is_adherence for clause in self.clauses)

    def expressions(self) -> Iterator[Expression]:
        yield from self.response.arguments
        yield from (value for _, value in self.response.keywords)
        for clause in (*self.structure, *self.clauses):
            yield from filter(None, [clause.left])
            yield from clause.inputs()

    def findings(self) -> list[Finding]:
        written = (terms for c in (*self.structure, *self.clauses) for terms in (c.terms, c.sigma) if terms)
        return [finding for terms in written for finding in terms.findings]
