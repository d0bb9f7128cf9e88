"""Connects each backend to `ModelSpec`: its options, its problem, its fit and its results."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from causalregimes._arrays import Array
from causalregimes._backends.base import Fit
from causalregimes._backends.msm import problem as msm
from causalregimes._backends.msm.fit import MSMFit
from causalregimes._errors import FormulaError, OptionError
from causalregimes._formula.clauses import Formula
from causalregimes._formula.expression import Expression, expression_from
from causalregimes._formula.names import Scope
from causalregimes._inference.families import read_family
from causalregimes._notes import Notes
from causalregimes._options import one_of
from causalregimes._panel.panel import Panel
from causalregimes._regimes.options import read_regimes
from causalregimes._regimes.weights import read_truncation
from causalregimes._results.base import Results
from causalregimes._results.msm import MSMResults


@dataclass(frozen=True)
class Job:
    """One way to fit a spec. `prepare` gives a problem that has a `panel`, and `fit` solves it."""

    method: str
    prepare: Callable[[Scope, Panel, Notes], Any]
    fit: Callable[[Any, Array], Fit]
    results: type[Results]


class Plan(Protocol):
    """A backend's reading of a formula and of the options that say what to estimate."""

    @property
    def index_names(self) -> tuple[str, ...]:
        """Names that formulas may use and that are no columns."""

    def expressions(self, certain: bool) -> Iterator[Expression]:
        """Those in the options. Unless `certain`, also text that may turn out to be a treatment's label."""

    def job(self, options: Mapping[str, Any]) -> Job: ...


class MSMPlan:
    def __init__(self, formula: Formula, options: Mapping[str, Any]) -> None:
        if formula.response.form not in ("", "last"):
            raise formula.response.place.error(
                f"This version has no {formula.response.form}(). Use an end-of-study outcome, such as Y or last(Y)."
            )
        for clause in (*formula.labelled("allowed"), *formula.labelled("covariate")):
            raise clause.place.error(f"This version has no {clause.label}: clause. Remove it.")
        self.formula = formula
        self.regimes = read_regimes(formula, options["regimes"], options["grid"])
        self.family = read_family("gaussian" if options["family"] is None else options["family"])
        self.h = None if options["regime_weights"] is None else _as_expression(options["regime_weights"])
        if self.h and self.regimes is None:
            raise OptionError("regime_weights= needs regimes. Over treatment histories, numer: sets the weight.")
        self.index_names = tuple(self.regimes.index.columns) if self.regimes else ()

    def expressions(self, certain: bool) -> Iterator[Expression]:
        yield from filter(None, [self.h])
        for rule in self.regimes.distinct_rules() if self.regimes and not certain else ():
            yield from rule.expressions()

    def job(self, options: Mapping[str, Any]) -> Job:
        method = options["method"]
        method = msm.default_method(self.formula) if method is None else one_of("method", method, msm.METHODS)
        truncation = read_truncation(options["truncate"])
        request = msm.Request(self.formula, self.regimes, self.h, self.family, method, truncation)
        if truncation and not request.uses_weights:
            raise OptionError(f"method='{method}' has no weights to truncate. Remove truncate=.")
        return Job(method, lambda *given: msm.prepare(request, *given), MSMFit, MSMResults)


def _as_expression(text: Any) -> Expression:
    if not isinstance(text, str | int | float):
        raise OptionError("regime_weights= takes an expression as text, such as '1 / (1 + theta**2)'.")
    return expression_from(str(text))


def plan_for(formula: Formula, options: Mapping[str, Any]) -> Plan:
    if formula.backend != "msm":
        raise FormulaError(formula.structure[0].place.mark("This version fits marginal structural models only."))
    return MSMPlan(formula, options)
