"""Sets regimes against a reference: each one's mean or risk, its difference and its ratio."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import is_partitioned, together
from causalregimes._msm.analyses.means import MarginalMeans
from causalregimes._msm.analyses.risks import average_sizes, risks_of
from causalregimes._msm.model import Model
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._results.display.report import Comparison
from causalregimes._results.estimates import Estimates
from causalregimes._results.few_events import NO_RISK, RiskContrasts
from causalregimes._results.scales import LOG_RATIO, Scale


def compare(
    fitted: MarginalMeans, regimes: Sequence[Any], reference: int, horizon: int, scale: Scale, df: float, alpha: float
) -> Comparison:
    """The numbers are those of `regime_means` and `contrast`, from one pass over the resamples for many regimes."""
    model = fitted.fit.model
    size = 16 if is_partitioned() else max(8, 1_000_000 // len(fitted.inference.sample.weights))

    def group(at: int) -> Array:
        members, base = list(regimes[at : at + size]), reference - at
        count, base = len(members), base if 0 <= base < len(members) else len(members)
        means, deviations = fitted.averages(members + [regimes[reference]] * (base == count), [horizon])
        relative = deviations / means[:, None]
        parts = deviations, deviations - deviations[base], relative - relative[base]
        return np.array([means, *(np.linalg.norm(part, axis=1) for part in parts)])[:, :count]

    with np.errstate(all="ignore"):
        jobs: list[Callable[[], Any]] = [partial(group, at) for at in range(0, len(regimes), size)]
        jobs.append(partial(average_sizes, fitted, regimes, [horizon]))
        *groups, sizes = together(jobs)
        means, errors, of_difference, of_ratio = np.hstack(groups)
        labels = pd.Index(list(map(model.structure.label, regimes)), name="regime")
        estimates = Estimates(means, errors, scale, labels, df, risks=(risks := risks_of(means, errors, sizes)))
        differences = ratios = None
        if risks:
            base = risks.combined([], lambda arrays: arrays[0][..., [reference] * len(means)])
            covariance = (errors**2 + base.errors**2 - of_difference**2) / 2
            differences, ratios = (RiskContrasts(risks, base, covariance, kind) for kind in ("difference", "ratio"))
            is_positive = means > NO_RISK
        else:
            lower = estimates.limits(alpha)[0]
            is_positive = np.where(np.isnan(lower), means, lower) > 0
        logs = np.where(is_positive, np.log(means), np.nan)
    return Comparison(
        heading(model, horizon),
        measure="risk" if model.follow_up.is_binary else "mean",
        time=None if model.follow_up.kind == "end" else model.entries.times[horizon],
        reference=reference,
        means=estimates,
        differences=Estimates(means - means[reference], of_difference, df=df, risks=differences),
        ratios=Estimates(logs - logs[reference], of_ratio, LOG_RATIO, df=df, risks=ratios),
        remarks=_remarks(fitted.fit.weights),
        axis=model.entries.axis,
        is_cumulative=model.follow_up.is_event,
    )


def heading(model: Model, horizon: int) -> str:
    measure = "Risk" if model.follow_up.is_binary else "Mean"
    entries, response = model.entries, model.request.formula.response
    if model.follow_up.kind == "end":
        return f"{measure} of {response.arguments[-1].text}"
    when = "by the end of" if model.follow_up.is_event else "at"
    time = str(entries.times[horizon]).removesuffix(" 00:00:00")
    return f"{measure} of {response.arguments[-1].text} {when} {entries.axis} = {time}"


def _remarks(weights: FittedWeights) -> list[str]:
    model, remarks = weights.model, []
    if not model.request.capabilities.adjusts:
        remarks.append("These are not weighted for confounding or censoring.")
    if model.structure.covariates:
        remarks.append(f"Standardised to the {', '.join(model.structure.covariates)} of {weights.people}.")
    return remarks
