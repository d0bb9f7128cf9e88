"""The options of a marginal structural model."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from causalregimes._errors import OptionError
from causalregimes._formula.clauses import Formula
from causalregimes._formula.expression import Expression, expression_from
from causalregimes._inference.families import read_family
from causalregimes._inference.progress import Progress
from causalregimes._msm.fit import MSMFit, learnt_fit
from causalregimes._msm.model import prepare
from causalregimes._msm.request import METHODS, SYNONYMS, Request, Simulating, default_method
from causalregimes._msm.results import MSMResults
from causalregimes._options import entropy_of, flag, one_of, whole_number
from causalregimes._plan import Job, Learnt, Plan, read_learning
from causalregimes._regimes.fallback import FALLBACKS
from causalregimes._regimes.options import read_regimes
from causalregimes._regimes.truncation import read_truncation


class MSMPlan(Plan):
    def __init__(self, formula: Formula, options: Mapping[str, Any]) -> None:
        self.formula = formula
        fallback = "closest" if options["fallback"] is None else one_of("fallback", options["fallback"], FALLBACKS)
        self.regimes = read_regimes(formula, options["regimes"], options["grid"], fallback)
        if options["fallback"] is not None and not formula.labelled("allowed"):
            raise OptionError(
                "fallback= acts when a rule's choice is not allowed. Add an allowed: clause, or remove it."
            )
        for clause in formula.labelled("allowed") if self.regimes is None else ():
            raise clause.place.error("allowed: limits a regime, and there is none. Add regime:, or pass regimes=.")
        usual = "binomial" if formula.response.form == "hazard" else "gaussian"
        self.family = read_family(usual if options["family"] is None else options["family"])
        self.h = None if options["regime_weights"] is None else _as_expression(options["regime_weights"])
        if self.h and self.regimes is None:
            raise OptionError("regime_weights= needs regimes. Over treatment histories, numer: sets the weight.")
        self.index_names = tuple(self.regimes.index.columns) if self.regimes else ()

    def expressions(self, certain: bool) -> Iterator[Expression]:
        yield from filter(None, [self.h])
        for rule in self.regimes.distinct_rules() if self.regimes and not certain else ():
            yield from rule.expressions()

    def job(self, options: Mapping[str, Any]) -> Job:
        method, n_sim = options["method"], options["n_sim"]
        method = SYNONYMS.get(re.sub(r"[-_ ]", "", method.lower()), method) if isinstance(method, str) else method
        method = default_method(self.formula) if method is None else one_of("method", method, METHODS)
        count = None if n_sim is None else whole_number("n_sim", n_sim, 1)
        entropy = entropy_of(0 if options["seed"] is None else options["seed"])
        request = Request(
            self.formula,
            self.regimes,
            self.h,
            self.family,
            method,
            read_truncation(options["truncate"]),
            flag("reduce", options["reduce"], False),
            Simulating(count, entropy, options["n_jobs"]),
            _read_times(options["times"], self.formula),
        )
        if request.truncation and not request.uses_weights:
            raise OptionError(f"method='{method}' has no weights to truncate. Remove truncate=.")
        if (count or request.reduce) and not request.simulates:
            raise OptionError(
                "n_sim= and reduce= apply only to forward simulation: method='gcomp' or 'dr', with covariate: clauses "
                "or reduce=True. Remove them."
            )
        if request.simulates and self.regimes and self.regimes.uses_prob:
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
        job = Job(
            method,
            partial(prepare, request),
            lambda model, sample: MSMFit(model, sample.weights, None, progress),
            MSMResults,
        )
        if learning is None:
            return job
        variance = Learnt(learning.words, "from the efficient influence function", chained=False)
        if method in ("ipw", "gcomp"):
            variance = variance.invalid(f"method='{method}'", "Use method='dr' or 'tmle'.")
        return replace(job, fit=partial(learnt_fit, learning), learnt=variance)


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
