"""A fit's main effects, each with what it measures: contrasts of regimes, or else the terms of the treatment."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arguments import one_of
from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._results.display.report import Comparison, TermRoles
from causalregimes._results.estimates import Estimates
from causalregimes._results.scales import IDENTITY, LOG_RATIO
from causalregimes._results.tables import critical

OF_MEANS = ("difference", "ratio", "odds_ratio", "rmst")
_SCALES = (*OF_MEANS, "hazard_ratio", "time_ratio")


@dataclass(frozen=True)
class Question:
    """Which effects are wanted. None leaves a choice to the fit."""

    scale: str | None
    time: Any
    regimes: Any
    reference: Any
    alpha: float

    @classmethod
    def read(cls, scale: Any, time: Any, regimes: Any, reference: Any, alpha: float) -> "Question":
        critical(alpha)
        if pd.api.types.is_list_like(time):
            raise OptionError("time= takes one time here. For several, join the tables with pd.concat.")
        scale = scale if scale is None else one_of("scale", str(scale).replace(" ", "_").replace("-", "_"), _SCALES)
        if regimes is not None:
            regimes = [regimes] if np.isscalar(regimes) or isinstance(regimes, dict) else list(regimes)
        return cls(scale, time, regimes, reference, alpha)

    @property
    def of_regimes(self) -> list[str]:
        """The options that are given, among those that only a comparison of regimes takes."""
        return [name for name in ("time", "regimes", "reference") if getattr(self, name) is not None]


class Time(NamedTuple):
    """The time of a contrast, and the variable that it is a value of. An effect at no one time has neither."""

    value: Hashable = None
    variable: str | None = None


NO_TIME = Time()


@dataclass(frozen=True, eq=False)
class Effects:
    """The labels of the `estimates` name the contrasts. `reported` holds limits and p-values that are not Wald's."""

    estimates: Estimates
    measures: Sequence[str]
    time: Time = NO_TIME
    reported: pd.DataFrame | None = None


class Pairs(NamedTuple):
    """Some regimes against a reference, by the names that `contrast` takes, with a label for each pair."""

    regimes: list[Any]
    reference: Any
    labels: list[str]
    scale: str
    measure: str
    time: Time


def backend_of(res: Any) -> str:
    return parse_formula(res._formula).backend


def has_means(res: Any) -> bool:
    formula = parse_formula(res._formula)
    return formula.backend == "msm" and formula.response.form != "Surv"


def has_times(res: Any) -> bool:
    return has_means(res) and parse_formula(res._formula).response.form not in ("", "last")


def pairs_of(res: Any, question: Question) -> Pairs | None:
    """The rows of the fit's own table. None if that table gives terms, or if the scale is that of a term."""
    if not has_means(res) or question.scale not in (None, *OF_MEANS):
        return None
    comparison: Comparison | None = res._tabled(question.alpha, question.regimes, question.reference, question.time)
    if comparison is None:
        return None
    names, labels, base = question.regimes, list(comparison.means.index), comparison.reference
    if names is None:
        table = res._wanted(None)[1]
        names = table.iloc[:, 0].tolist() if table.shape[1] == 1 else table.to_dict("records")
    if len(labels) < 2:
        raise OptionError("There is only one regime, so there is no contrast. Name two, or fit with several.")
    names = [question.reference, *names] if len(labels) > len(names) else names
    others, scale = [at for at in range(len(names)) if at != base], question.scale or "difference"
    measures = {"odds_ratio": "odds ratio", "rmst": "RMST difference"}
    return Pairs(
        [names[at] for at in others],
        names[base],
        [f"{labels[at]} vs {labels[base]}" for at in others],
        scale,
        measures.get(scale, f"{comparison.measure} {scale}"),
        NO_TIME if comparison.time is None else Time(comparison.time, comparison.axis),
    )


class TermScale(NamedTuple):
    """The terms that have this `measure`, which is the coefficient, or else exp(sign * coefficient)."""

    terms: Sequence[str]
    measure: str
    sign: int = 0

    @classmethod
    def of(cls, roles: TermRoles, scale: str | None, takes_difference: bool = False) -> "TermScale":
        if (ratio := roles.ratio) and scale in (None, "ratio", ratio.name):
            return cls(ratio.terms, ratio.name.replace("_", " "), ratio.sign)
        if not ratio and (scale is None or (scale == "difference" and takes_difference)):
            return cls(roles.effects, "coefficient")
        has = f"{ratio.name.replace('_', ' ')}s" if ratio else "coefficients"
        cure = "Remove scale=."
        if ratio and (ratio.name, scale) == ("odds_ratio", "hazard_ratio"):
            cure += " A hazard() model gives ratios of its hazard after update(family='poisson')."
        raise OptionError(f"scale={scale!r} does not apply, since this model's terms give {has}. {cure}")

    def estimates(self, values: Array, errors: Array, labels: pd.Index | None, df: Any) -> Estimates:
        return Estimates((self.sign or 1) * values, errors, LOG_RATIO if self.sign else IDENTITY, labels, df, True)


def effects_of(res: Any, question: Question) -> Effects:
    """It reads only what a loaded fit has too."""
    if pairs := pairs_of(res, question):
        contrasts = (
            res._contrast(regime, pairs.reference, pairs.scale, None, question.time) for regime in pairs.regimes
        )
        estimates = Estimates.joined(list(contrasts), pd.Index(pairs.labels))
        return Effects(estimates, [pairs.measure] * len(pairs.labels), pairs.time)
    if question.scale == "hazard_ratio" and backend_of(res) == "aft":
        return _trial_hazard_ratio(res, question.alpha)
    return _term_effects(res, question)


def _term_effects(res: Any, question: Question) -> Effects:
    scale = TermScale.of(roles := res._roles, question.scale, backend_of(res) == "snmm")
    table = res._reported_terms(question.alpha).loc[list(scale.terms)]
    labels = pd.Index([_with_held_factors(term, roles.effects) for term in scale.terms])
    estimates = scale.estimates(table["estimate"].to_numpy(), table["std_error"].to_numpy(), labels, res._df)
    limits = (roles.ratio.of(table) if scale.sign else table)[["conf_low", "conf_high"]]
    is_product = [scale.sign and any(_holds(term, other) for other in scale.terms) for term in scale.terms]
    measures = [f"ratio of {scale.measure}s" if product else scale.measure for product in is_product]
    return Effects(estimates, measures, reported=limits.assign(p_value=table["p_value"]))


def _factors(term: str) -> list[str]:
    """A colon within brackets parts no factors."""
    factors, depth = [""], 0
    for character in term:
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += character
    return factors


def _holds(product: str, term: str) -> bool:
    return set(_factors(term)) < set(_factors(product))


def _with_held_factors(term: str, terms: Sequence[str]) -> str:
    """Beside its products, a term is the effect only where their other factors are 0."""
    others = [f for product in terms if _holds(product, term) for f in _factors(product) if f not in _factors(term)]
    held = dict.fromkeys(
        f"{factor.partition('[T.')[0]} at its reference" if "[T." in factor else f"{factor} = 0" for factor in others
    )
    return f"{term}, with {' and '.join(held)}" if held else term


def is_trial(res: Any, alpha: float) -> bool:
    """Whether it is an aft() model of a trial, which has a hazard ratio adjusted for switching."""
    return backend_of(res) == "aft" and "hazard_ratio" in res._terms_section(alpha).table


def _trial_hazard_ratio(res: Any, alpha: float) -> Effects:
    if "hazard_ratio" not in (table := res._terms_section(alpha).table):
        raise OptionError("Only a two-arm randomised trial gives aft() a hazard ratio. Use scale='time_ratio'.")
    with np.errstate(divide="ignore"):
        ratio, low, high = np.log([table[f"hazard_ratio{end}"].iloc[-1] for end in ("", "_low", "_high")])
    if np.isnan(ratio):
        raise EstimationError("The hazard ratio cannot be estimated. hazard_ratio() says why.")
    error, labels = (
        (high - low) / (2 * critical(alpha, res._df)),
        pd.Index([table.index[-1].partition("; interval")[0]]),
    )
    return Effects(Estimates(np.array([ratio]), np.array([error]), LOG_RATIO, labels, res._df, True), ["hazard ratio"])
