"""What each factor of the structural model reads: the trial's own treatments, or what is known at its start."""

import ast
from collections.abc import Iterator

from causalregimes._core.errors import as_code, lag_as_code
from causalregimes._formula.names import FOLLOWUP, HISTORY, RUNNING, TRIAL, Use, uses
from causalregimes._formula.syntax.expression import Expression
from causalregimes._panel.imposed import entry_lags
from causalregimes._panel.panel import Panel


def exact_lags(panel: Panel) -> frozenset[str]:
    """The data's own lags of a treatment that equal the built-in ones wherever those look back to a row."""
    redundant = (name for name, lag in panel.supplied_lags(panel.decided).items() if lag.is_redundant)
    return frozenset([*redundant, *entry_lags(panel)])


def history_function(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=name), args=[_, *_]) if name in HISTORY:
            return name
    return None


def calls_within_trial(node: ast.AST) -> Iterator[ast.Call]:
    """Those of the history functions, outside baseline()."""
    if (name := history_function(node)) == "baseline":
        return
    if name and isinstance(node, ast.Call):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from calls_within_trial(child)


class Reads:
    def __init__(self, panel: Panel) -> None:
        self.lags, self._decided = exact_lags(panel), panel.decided
        self.built_in = {FOLLOWUP, TRIAL} - panel.names
        self._known = (panel.names - self.lags) | self.built_in

    def of(self, factor: Expression) -> set[Use]:
        return uses(factor, self._known)

    def is_past(self, use: Use) -> bool:
        """Whether it may read rows before the trial's start."""
        return "baseline" in use.through and len(use.through) > 1

    def treatments(self, factor: Expression) -> set[str]:
        """Those that it reads within the trial."""
        return {
            use.column
            for use in self.of(factor)
            if use.column in self._decided and not ("baseline" in use.through and use.through & {"lag", "filled lag"})
        }

    def is_fixed(self, factor: Expression) -> bool:
        """Whether it is known before the trial's first treatment."""
        is_timed = any(use.column in self.built_in - {TRIAL} for use in self.of(factor))
        looks_back = any(use.through and "baseline" not in use.through for use in self.of(factor))
        return not (is_timed or looks_back or self.treatments(factor) or any(calls_within_trial(factor.tree)))

    def is_common(self, factor: Expression) -> bool:
        """Whether it is the same for all who take one history."""
        common = {*self._decided, *self.built_in - {TRIAL}}
        return all(use.column in common and not self.is_past(use) for use in self.of(factor))

    def refuse_nesting(self, factor: Expression) -> None:
        """A sum since the trial's start is taken from sums over the data's rows, so its terms cannot know the trial."""
        name = next(iter(self._decided))
        for call in calls_within_trial(factor.tree):
            inside = self.of(factor.part(call.args[0]))
            if (function := history_function(call)) in RUNNING:
                if any(use.through or use.column in self.built_in for use in inside):
                    raise factor.error(
                        f"Across trials, {function}() takes only the row's own treatment and covariates that never "
                        f"change. Put the rest outside it, as in lag({function}({as_code(name)})) or "
                        f"{function}({as_code(name)}):baseline(L)."
                    )
            elif any("baseline" in use.through for use in inside):
                raise factor.error(
                    f"baseline() is the same on every row of a trial. For a value before its start, put the lag "
                    f"inside, as in baseline({lag_as_code(name)})."
                )
