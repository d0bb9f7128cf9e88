"""The options of a marginal structural model."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from causalregimes._backends.msm import problem as msm
from causalregimes._backends.msm.fit import MSMFit
from causalregimes._errors import OptionError
from causalregimes._formula.clauses import Formula
from causalregimes._formula.expression import Expression, expression_from
from causalregimes._inference.families import read_family
from causalregimes._options import one_of
from causalregimes._plans.base import Job, Plan, refuse_foreign
from causalregimes._regimes.options import read_regimes
from causalregimes._regimes.weights import read_truncation
from causalregimes._results.msm import MSMResults


class MSMPlan(Plan):
    def __init__(self, formula: Formula, options: Mapping[str, Any]) -> None:
        refuse_foreign(
            formula, "A marginal structural model", ("", "last"), ("treat", "censor", "outcome", "regime", "numer")
        )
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
        return Job(
            method, partial(msm.prepare, request), lambda problem, sample: MSMFit(problem, sample.weights), MSMResults
        )


def _as_expression(text: Any) -> Expression:
    if not isinstance(text, str | int | float):
        raise OptionError("regime_weights= takes an expression as text, such as '1 / (1 + theta**2)'.")
    return expression_from(str(text))
