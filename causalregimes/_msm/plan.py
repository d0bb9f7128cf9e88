"""The options of a marginal structural model."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from causalregimes._core.arguments import entropy_of, flag, one_of, whole_number
from causalregimes._core.errors import OptionError
from causalregimes._fitting.backend import Job, LearnerVariance, Plan, read_learning, start_column
from causalregimes._fitting.capabilities.methods import MSM, Method
from causalregimes._formula.names import FOLLOWUP, TRIAL
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._inference.families import read_family
from causalregimes._inference.progress import Progress
from causalregimes._models.learning import Learning
from causalregimes._msm.analyses.learnt_sets import review
from causalregimes._msm.checks.balance import weight_models_of
from causalregimes._msm.checks.shortcuts import check_shortcuts
from causalregimes._msm.fit import MSMFit, learnt_fit
from causalregimes._msm.model import Model
from causalregimes._msm.prepare import prepare
from causalregimes._msm.report.results import MSMResults
from causalregimes._msm.request import MSMRequest, Simulating
from causalregimes._regimes.rules.fallback import FALLBACKS
from causalregimes._regimes.rules.options import RegimeList, read_regimes
from causalregimes._regimes.weights.truncation import read_truncation

if TYPE_CHECKING:
    from causalregimes._msm.estimand import Estimand


class MSMPlan(Plan):
    def __init__(self, formula: Formula, options: Mapping[str, Any]) -> None:
        self.formula, self.time = formula, start_column(formula, options)
        fallback = "closest" if options["fallback"] is None else one_of("fallback", options["fallback"], FALLBACKS)
        self.listed = self.regimes = read_regimes(formula, options["regimes"], options["grid"], fallback)
        if self.regimes is None and (allowed := formula.labelled("allowed")):
            self.listed = RegimeList([], pd.DataFrame(), (), allowed, fallback, are_histories=True)
        usual = "binomial" if formula.response.form in ("hazard", "Surv") else "gaussian"
        self.family = read_family(usual if options["family"] is None else options["family"])
        self.h = None if options["regime_weights"] is None else _as_expression(options["regime_weights"])
        limit = options["max_followup"]
        self.max_followup = None if limit is None else whole_number("max_followup", limit, 1)
        _read_estimand(options)
        self.index_names = tuple(self.regimes.index.columns) if self.regimes else ()
        self.built_in = (FOLLOWUP, TRIAL) if formula.labelled("trials") else ()
        if taken := [name for name in self.built_in if name in self.index_names]:
            raise OptionError(f"In a sequence of trials '{taken[0]}' has a meaning of its own. Rename it in grid=.")

    def default_method(self) -> str:
        bare = [c for c in self.formula.clauses if c.label in ("treat", "censor") and not c.has_model]
        if self.formula.labelled("outcome"):
            return "gcomp" if bare else "dr"
        if bare:
            raise bare[0].place.error(
                f"Nothing adjusts for confounding. Give this clause terms ('{bare[0].start} ~ L'), "
                "add an outcome: clause, or pass method='naive'."
            )
        return "ipw"

    def expressions(self, certain: bool) -> Iterator[Expression]:
        yield from filter(None, [self.h])
        for rule in self.regimes.distinct_rules() if self.regimes and not certain else ():
            yield from rule.expressions()

    def job(self, method: Method, options: Mapping[str, Any]) -> Job[Model]:
        prepared, (kind, results) = partial(prepare, self._request(method, options)), self._classes()
        if learning := read_learning(options, method):
            fit = partial(learnt_fit, kind, learning)
            return Job(method.name, prepared, fit, results, learnt=_learner_variance(method, learning))
        progress, has_learnt_options = Progress(options["progress"]), self.listed is not None and self.listed.uses_prob
        return Job(
            method.name,
            prepared,
            lambda model, sample: kind(model, sample.weights, None, progress),
            results,
            review if has_learnt_options else None,
            weight_models=lambda fit: weight_models_of(fit.weights, lambda model: kind(model, fit.sampling).params),
            check_with_errors=check_shortcuts,
        )

    def _request(self, method: Method, options: Mapping[str, Any]) -> MSMRequest:
        n_sim = None if options["n_sim"] is None else whole_number("n_sim", options["n_sim"], 1)
        entropy, entry = entropy_of(0 if options["seed"] is None else options["seed"]), options["entry"]
        can_normalize = (
            self.regimes is not None and self.formula.response.form == "risk" and "normalize=" in method.serves
        )
        return MSMRequest(
            self.formula,
            self.listed,
            self.h,
            self.family,
            method.name,
            truncation=read_truncation(options["truncate"]),
            reduce=flag("reduce", options["reduce"], False),
            simulating=Simulating(n_sim, entropy, options["n_jobs"]),
            times=_read_times(options["times"]),
            stabilize=self.regimes is not None and flag("stabilize", options["stabilize"], False),
            adjusts_entry=entry is not None and one_of("entry", entry, ("weight", "adjust")) == "adjust",
            max_followup=self.max_followup,
            normalize=can_normalize and flag("normalize", options["normalize"], True),
            estimand=_read_estimand(options),
        )

    def _classes(self) -> tuple[type[MSMFit], type[MSMResults]]:
        """Those of the fit and of its results. The Cox model's are loaded only if they are used."""
        if self.formula.response.form != "Surv":
            return MSMFit, MSMResults
        from causalregimes._msm.cox import CoxResults, MarginalCoxFit

        return MarginalCoxFit, CoxResults


def _learner_variance(method: Method, learning: Learning) -> LearnerVariance:
    variance = LearnerVariance(learning.words, "from the efficient influence function", include_nuisance=False)
    if method.has_variance_with_learners:
        return variance
    valid = " or ".join(repr(other.name) for other in MSM.methods if other.has_variance_with_learners)
    return variance.invalid(f"method='{method.name}'", f"Use method={valid}.")


def _read_estimand(options: Mapping[str, Any]) -> "Estimand | None":
    if options["estimand"] is None and options["trim"] is None:
        return None
    from causalregimes._msm.estimand import Estimand

    return Estimand.read(options)


def _read_times(times: Any) -> tuple[Any, ...] | None:
    if times is None:
        return None
    values = tuple(times) if pd.api.types.is_list_like(times) else (times,)
    if not values or not all(map(pd.api.types.is_scalar, values)):
        raise OptionError("times= takes one or more values of the time column, such as [11, 23, 59].")
    return values


def _as_expression(text: Any) -> Expression:
    if not isinstance(text, str | int | float):
        raise OptionError("regime_weights= takes an expression as text, such as '1 / (1 + theta**2)'.")
    return expression_from(str(text))
