"""The options of a marginal structural model."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from causalregimes._core.arguments import entropy_of, flag, one_of, whole_number
from causalregimes._core.errors import OptionError
from causalregimes._fitting.backend import Job, Learnt, Plan, read_learning, start_column
from causalregimes._formula.names import FOLLOWUP, TRIAL
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._inference.families import read_family
from causalregimes._inference.progress import Progress
from causalregimes._msm.analyses.learnt_sets import review
from causalregimes._msm.checks.specification import check_adherence
from causalregimes._msm.fit import MSMFit, learnt_fit
from causalregimes._msm.model import prepare
from causalregimes._msm.report.results import MSMResults
from causalregimes._msm.request import METHODS, SYNONYMS, Request, Simulating, default_method
from causalregimes._regimes.rules.fallback import FALLBACKS
from causalregimes._regimes.rules.options import RegimeList, read_regimes
from causalregimes._regimes.weights.truncation import read_truncation


class MSMPlan(Plan):
    def __init__(self, formula: Formula, options: Mapping[str, Any]) -> None:
        self.formula = formula
        fallback = "closest" if options["fallback"] is None else one_of("fallback", options["fallback"], FALLBACKS)
        self.regimes = read_regimes(formula, options["regimes"], options["grid"], fallback)
        if options["fallback"] is not None and not formula.labelled("allowed"):
            raise OptionError(
                "fallback= acts when a rule's choice is not allowed. Add an allowed: clause, or remove it."
            )
        self.listed = self.regimes
        if self.regimes is None and (allowed := formula.labelled("allowed")):
            if formula.response.form == "Surv":
                raise allowed[0].place.error("A Cox model takes no allowed: clause. Use hazard(), or remove it.")
            self.listed = RegimeList([], pd.DataFrame(), (), allowed, fallback, are_histories=True)
        usual = "binomial" if formula.response.form in ("hazard", "Surv") else "gaussian"
        self.family = read_family(usual if options["family"] is None else options["family"])
        self.h = None if options["regime_weights"] is None else _as_expression(options["regime_weights"])
        if self.h and self.regimes is None:
            raise OptionError("regime_weights= needs regimes. Over treatment histories, numer: sets the weight.")
        self.index_names = tuple(self.regimes.index.columns) if self.regimes else ()
        self.has_trials, limit = bool(formula.labelled("trials")), options["max_followup"]
        self.max_followup = None if limit is None else whole_number("max_followup", limit, 1)
        if self.max_followup and not self.has_trials:
            raise OptionError("max_followup= applies only to a trials: clause. Add one, or remove the later rows.")
        for clause in formula.labelled("trials"):
            self._check_trials(clause)
            self.built_in = (FOLLOWUP, TRIAL)
        self.is_cox, self.time = formula.response.form == "Surv", start_column(formula, options)
        if self.is_cox and self.regimes is not None:
            raise OptionError(
                "A Cox model is written in the treatment history, as in 'Surv(start, stop, D) ~ A'. For the hazard "
                "ratio of regimes, use rows of equal length and 'hazard(D) ~ regime + C(t)'."
            )
        if self.is_cox and options["family"] is not None:
            raise OptionError("A Cox model has no family. Remove family=.")

    def _check_trials(self, clause: Clause) -> None:
        if self.formula.response.form not in ("risk", "hazard", "repeated"):
            raise clause.place.error(
                "A sequence of trials needs an outcome on every row. Write risk(), hazard() or repeated() on the left."
            )
        if self.regimes is None:
            raise clause.place.error("A trial needs its arms. Pass them as in regimes={'never': 0, 'always': 1}.")
        for name in {FOLLOWUP, TRIAL}.intersection(self.index_names):
            raise OptionError(f"In a sequence of trials '{name}' has a meaning of its own. Rename it in grid=.")

    def _method(self, method: Any, stabilize: bool) -> str:
        method = SYNONYMS.get(re.sub(r"[-_ ]", "", method.lower()), method) if isinstance(method, str) else method
        is_default = method is None
        method = default_method(self.formula) if is_default else one_of("method", method, METHODS)
        chosen = f"method='{method}'" + ", which the outcome: clause makes the default," * is_default
        if self.has_trials and method not in ("ipw", "naive"):
            raise OptionError(f"{chosen} does not serve a sequence of trials. Use method='ipw', or remove trials:.")
        if self.is_cox and method not in ("ipw", "naive"):
            raise OptionError(
                f"{chosen} does not serve a Cox model. Use method='ipw'; or hazard() on the left; or, for an "
                "accelerated failure time model, aft() around the terms."
            )
        if stabilize and method != "ipw":
            raise OptionError(f"{chosen} has no weights that stabilize= could steady. Use method='ipw', or remove it.")
        return str(method)

    def _stabilizes(self, stabilize: Any) -> bool:
        """Over treatment histories the weights are always stabilised, so there is nothing to choose."""
        if self.regimes is None and not flag("stabilize", stabilize, True):
            raise OptionError(
                "Over treatment histories the weights are always stabilised. Remove stabilize=; for a numerator that "
                "is the same for all, write 'numer: A ~ known(0.5)'."
            )
        return self.regimes is not None and flag("stabilize", stabilize, False)

    def expressions(self, certain: bool) -> Iterator[Expression]:
        yield from filter(None, [self.h])
        for rule in self.regimes.distinct_rules() if self.regimes and not certain else ():
            yield from rule.expressions()

    def job(self, options: Mapping[str, Any]) -> Job:
        stabilize, n_sim, entry = self._stabilizes(options["stabilize"]), options["n_sim"], options["entry"]
        method = self._method(options["method"], stabilize)
        if entry is not None and not self.has_trials:
            raise OptionError("entry= applies only to a trials: clause. Add one, or remove it.")
        count = None if n_sim is None else whole_number("n_sim", n_sim, 1)
        entropy = entropy_of(0 if options["seed"] is None else options["seed"])
        request = Request(
            self.formula,
            self.listed,
            self.h,
            self.family,
            method,
            read_truncation(options["truncate"]),
            flag("reduce", options["reduce"], False),
            Simulating(count, entropy, options["n_jobs"]),
            _read_times(options["times"], self.formula),
            stabilize,
            entry is not None and one_of("entry", entry, ("weight", "adjust")) == "adjust",
            self.max_followup,
        )
        check_adherence(request)
        is_learnt = self.listed is not None and self.listed.uses_prob
        if request.truncation and not request.uses_weights:
            raise OptionError(f"method='{method}' has no weights to truncate. Remove truncate=.")
        if (count or request.reduce) and not request.simulates:
            raise OptionError(
                "n_sim= and reduce= apply only to forward simulation: method='gcomp' or 'dr', with covariate: clauses "
                "or reduce=True. Remove them."
            )
        if request.simulates and is_learnt:
            raise OptionError(
                "Forward simulation takes no options that are learnt with prob() or ratio(). State the allowed ones, "
                "or leave out covariate: and reduce=, to use iterated regression."
            )
        for clause in (
            self.formula.labelled("competing") if request.uses_outcome_model and not request.simulates else ()
        ):
            raise clause.place.error(
                "Only forward simulation models the competing event. Add covariate: clauses, or remove this one."
            )
        used = [*(("treat", "censor") if request.uses_weights else ()), *("outcome",) * request.uses_outcome_model]
        learning = read_learning(self.formula, options, method, used)
        if request.simulates and (learning or method == "tmle"):
            raise OptionError(
                f"{'A learner' if learning else 'TMLE'} works by iterated regression, not by simulation. "
                "Leave out covariate: and reduce=."
            )
        progress = Progress(options["progress"])
        kind: type[MSMFit] = MSMFit
        results: type[MSMResults] = MSMResults
        if self.is_cox:
            from causalregimes._msm.cox import CoxResults, MarginalCoxFit

            kind, results = MarginalCoxFit, CoxResults
        job = Job(
            method,
            partial(prepare, request),
            lambda model, sample: kind(model, sample.weights, None, progress),
            results,
        )
        if learning is None:
            return replace(job, review=review) if is_learnt else job
        variance = Learnt(learning.words, "from the efficient influence function", chained=False)
        if method in ("ipw", "gcomp"):
            variance = variance.invalid(f"method='{method}'", "Use method='dr' or 'tmle'.")
        return replace(job, fit=partial(learnt_fit, kind, learning), learnt=variance)


def _read_times(times: Any, formula: Formula) -> tuple[Any, ...] | None:
    if times is None:
        return None
    if formula.response.form not in ("risk", "repeated"):
        why = " A hazard model needs every time, to give risks." * (formula.response.form == "hazard")
        raise OptionError(f"times= applies only to risk() and repeated().{why} Remove it.")
    found = tuple(times) if pd.api.types.is_list_like(times) else (times,)
    if not found or not all(map(pd.api.types.is_scalar, found)):
        raise OptionError("times= takes one or more values of the time column, such as [11, 23, 59].")
    return found


def _as_expression(text: Any) -> Expression:
    if not isinstance(text, str | int | float):
        raise OptionError("regime_weights= takes an expression as text, such as '1 / (1 + theta**2)'.")
    return expression_from(str(text))
