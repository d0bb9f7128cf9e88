"""The options of a structural nested mean model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from causalregimes._backends.snmm import problem as snmm
from causalregimes._backends.snmm.advice import review
from causalregimes._backends.snmm.fit import SNMMFit
from causalregimes._errors import OptionError
from causalregimes._formula.clauses import Formula
from causalregimes._options import flag, one_of
from causalregimes._plans.base import Job, Plan, refuse_foreign
from causalregimes._results.snmm import SNMMResults


class SNMMPlan(Plan):
    def __init__(self, formula: Formula, options: Mapping[str, Any]) -> None:
        refuse_foreign(formula, "A blip() model", ("", "last"), ("treat", "censor", "outcome"))
        self.formula = formula
        self.optimal, self.maximize = (flag(name, options[name], True) for name in ("optimal", "maximize"))

    def job(self, options: Mapping[str, Any]) -> Job:
        method = "gest" if options["method"] is None else one_of("method", options["method"], snmm.METHODS)
        piecewise = flag("piecewise", options["piecewise"], False)
        if piecewise and not (method == "gest" and self.formula.labelled("outcome")):
            raise OptionError("piecewise=True needs method='gest' and an outcome: clause. Add them, or remove it.")
        if method == "imor" and not self.optimal:
            raise OptionError("method='imor' models regrets, so it needs optimal=True. Use method='gest'.")
        request = snmm.Request(self.formula, self.optimal, self.maximize, method, piecewise)
        return Job(
            method,
            partial(snmm.prepare, request),
            lambda problem, sample: SNMMFit(problem, sample.weights),
            SNMMResults,
            review,
        )
