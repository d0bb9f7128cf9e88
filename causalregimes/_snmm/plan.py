"""The options of a structural nested mean model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from causalregimes._core.arguments import flag, one_of
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._fitting.backend import Job, Learnt, Plan, read_learning, refuse_foreign
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._models.learning import LABELS
from causalregimes._panel.panel import Panel
from causalregimes._snmm import model as snmm
from causalregimes._snmm.analyses.advice import review
from causalregimes._snmm.analyses.dose_range import check_doses, read_doses
from causalregimes._snmm.fit import SNMMFit
from causalregimes._snmm.learnt import learnt_fit
from causalregimes._snmm.link import check_outcome, read_link, require_method
from causalregimes._snmm.report.results import SNMMResults
from causalregimes._snmm.structure.s_function import read_s


class SNMMPlan(Plan):
    def __init__(self, formula: Formula, options: Mapping[str, Any]) -> None:
        refuse_foreign(formula, "A blip() model", ("", "last"), ("treat", "censor", "outcome"))
        self.formula = formula
        self.optimal, self.maximize = (flag(name, options[name], True) for name in ("optimal", "maximize"))
        self.doses = read_doses(options["doses"])
        self.family = read_link(options["family"])

    def job(self, options: Mapping[str, Any]) -> Job:
        method = "gest" if options["method"] is None else one_of("method", options["method"], snmm.METHODS)
        piecewise = flag("piecewise", options["piecewise"], False)
        if piecewise and not (method == "gest" and self.formula.labelled("outcome")):
            raise OptionError("piecewise=True needs method='gest' and an outcome: clause. Add them, or remove it.")
        if method == "imor" and not self.optimal:
            raise OptionError("method='imor' models regrets, so it needs optimal=True. Use method='gest'.")
        if options["s"] is not None and method != "gest":
            raise OptionError(f"s= belongs to g-estimation, and method='{method}' has none. Remove one of them.")
        require_method(self.family, method)
        s = None if options["s"] is None else read_s(options["s"], self.formula)
        request = snmm.Request(self.formula, self.optimal, self.maximize, method, piecewise, self.doses, self.family, s)
        job = Job(
            method,
            partial(_prepare, request),
            lambda problem, sample: SNMMFit(problem, sample.weights),
            SNMMResults,
            review,
        )
        if (learning := read_learning(self.formula, options, method, LABELS)) is None:
            return job
        if method not in ("gest", "dwols") or piecewise:
            raise OptionError("learners= needs method='gest' or 'dwols', without piecewise=. Use one of those.")
        variance = Learnt(learning.words, "from the influence function, with the learners held fixed", chained=True)
        if not self.formula.labelled("outcome"):
            variance = variance.invalid("a fit without an outcome model", "Add an outcome: clause.")
        return replace(
            job, fit=partial(learnt_fit, learning), learnt=variance, review=review if variance.is_valid else None
        )


def _prepare(request: snmm.Request, scope: Scope, panel: Panel, findings: Findings) -> snmm.Problem:
    problem = snmm.prepare(request, scope, panel, findings)
    check_doses(problem, findings)
    check_outcome(problem, findings)
    return problem
