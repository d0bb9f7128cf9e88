"""The options of a structural accelerated failure time model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from causalregimes._aft import model as problem
from causalregimes._aft.estimators import ml
from causalregimes._aft.estimators.covariates import UNTREATED
from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.fit import g_estimate
from causalregimes._aft.report.results import AFTResults
from causalregimes._aft.structure.q import CHOICES
from causalregimes._core.arguments import column_name, flag, one_of
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._fitting.backend import Job, Learnt, Plan, read_learning, refuse_foreign, start_column
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._inference.variance.bootstrap import Resampling
from causalregimes._models.learning import LABELS, Learning


class AFTPlan(Plan):
    def __init__(self, formula: Formula, options: Mapping[str, Any]) -> None:
        refuse_foreign(formula, "An aft() model", ["Surv"], ("treat", "censor", "outcome", "covariate"))
        self.formula, self.rate = formula, options["rate"]
        if self.rate is not None and not callable(self.rate):
            raise OptionError("rate= takes a function of psi and z, such as lambda psi, z: 1 + psi[0] * z[0].")
        if any(UNTREATED in e.names for clause in formula.labelled("covariate") for e in clause.inputs()):
            self.index_names = (UNTREATED,)
        self.time = start_column(formula, options)

    def _request(self, options: Mapping[str, Any]) -> problem.Request:
        if isinstance(names := options["strata"], list | tuple) and 0 < len(names) < 10:
            raise OptionError(
                "strata= takes one column's name. Combine several columns into one, as in "
                f"data['stratum'] = data.groupby({list(names)}).ngroup(), and pass strata='stratum'."
            )
        q, recensor, strata = options["q"], options["recensor"], column_name("strata", options["strata"])
        recensor = (
            one_of("recensor", recensor, ["switching"])
            if isinstance(recensor, str)
            else flag("recensor", recensor, True)
        )
        is_ranked = recensor is not True or strata is not None
        if q is None:
            q = "logrank" if is_ranked else "remaining"
        if is_ranked and q != "logrank":
            raise OptionError(
                "recensor= and strata= belong to the log-rank test. Any other q needs all arms censored alike, and "
                "takes strata as terms of treat:. Use q='logrank', or remove them."
            )
        return problem.Request(
            self.formula, self.rate, q if callable(q) else one_of("q", q, CHOICES), options["bounds"], recensor, strata
        )

    def job(self, options: Mapping[str, Any]) -> Job:
        method = "gest" if options["method"] is None else one_of("method", options["method"], ("gest", "ml"))
        learning = read_learning(self.formula, options, method, LABELS if method == "gest" else ())
        if method == "gest":
            prepare = partial(problem.prepare, self._request(options))
            learnt = _learnt(learning, options) if learning else None
            return Job(method, prepare, partial(g_estimate, learning), AFTResults, _review, learnt)
        if options["q"] is not None or options["bounds"] is not None:
            raise OptionError("q= and bounds= apply only to method='gest'. Remove them.")
        if options["recensor"] is not None or options["strata"] is not None:
            raise OptionError("recensor= and strata= apply only to method='gest'. Remove them.")
        return Job(
            method,
            partial(ml.prepare, self.formula, self.rate),
            lambda likelihood, sample: ml.MaximumLikelihood(likelihood, sample.weights),
            AFTResults,
        )


def _learnt(learning: Learning, options: Mapping[str, Any]) -> Learnt:
    if "censor" in learning.learners:
        raise OptionError(
            "aft() handles losses by weighting alone, so the error of a learner for censor: would bias the G-test. "
            "Remove that learner, and give the clause splines and interactions."
        )
    if options["cov_type"] in ("model", "robust"):
        raise OptionError(f"cov_type='{options['cov_type']}' does not apply with learners. Remove it.")
    return Learnt(learning.words, "from the influence function, with the learners held fixed", chained=True)


def _review(fit: GEstimate, _: Array, plan: Resampling | None, __: int, findings: Findings) -> Resampling | None:
    is_jackknife = plan is not None and plan.is_jackknife
    if is_jackknife and fit.problem.q.jumps:
        raise OptionError(
            "With this q the score is a step function, whose root the jackknife cannot follow. Use "
            "cov_type='bootstrap', or q='remaining'."
        )
    if fit.line and not is_jackknife:
        findings.add("test-based-interval")
    return plan
