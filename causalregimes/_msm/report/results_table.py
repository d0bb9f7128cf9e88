"""Chooses the regimes that a summary and a table of results compare."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError
from causalregimes._msm.analyses.comparison import compare
from causalregimes._msm.analyses.followers import followers_and_events
from causalregimes._msm.analyses.means import MarginalMeans
from causalregimes._msm.report.results_means import MSMMeans
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._results.display.report import Comparison

_MOST_SHOWN, _FEW = 8, 5
_MOST_RESAMPLED = 50_000_000
"""How many fitted means a summary makes, over all resamples, for its intervals."""


def few_compared(res: MSMMeans, alpha: float) -> Comparison:
    """Of many regimes it takes a few, and it gives no intervals that would take long to resample."""
    structure, means, remarks = res._structure, res._means, []
    regimes, n_times, resamples = list(structure.regimes), structure.entries.n_times, res._inference.resamples
    if len(regimes) > _MOST_SHOWN:
        remarks.append(f"These are {_FEW} of the {len(regimes):,} regimes. table() has them all.")
        regimes = [regimes[at] for at in np.linspace(0, len(regimes) - 1, _FEW).round().astype(int)]
    if resamples and (cells := len(structure.cells)) > 1:
        work = len(resamples.draws) * (len(regimes) * n_times * cells + len(structure.entries.rows))
        if work > _MOST_RESAMPLED:
            remarks.append("The intervals take a pass over every resample, so only table() gives them.")
            unknown = np.full_like(res._inference.influence, np.nan)
            means = MarginalMeans(res._fit, replace(res._inference, resamples=None, influence=unknown))
    comparison = compare(means, regimes, 0, n_times - 1, res._scale_of_means, res._df, alpha)
    return replace(comparison, remarks=[*comparison.remarks, *remarks])


def all_compared(res: MSMMeans, alpha: float, regimes: Any, reference: Any, time: Any) -> Comparison | None:
    """By default there is none for a model that has no means to list."""
    model = res._fit.model
    if regimes is None and reference is None and time is None:
        codings = {treatment.coding and treatment.coding.labels for treatment in model.panel.treatments.values()}
        has_levels = None not in codings and (len(codings) == 1 or bool(model.panel.joint_treatments))
        if model.is_cox or not model.entries.has_results:
            return None
        if isinstance(model.structure, HistoryStructure) and not has_levels:
            return None
    structure, horizon = res._structure, res._horizon(time)
    if not (shown := res._wanted(regimes)[0]):
        raise OptionError("regimes= is an empty list. Name at least one regime, or leave it out.")
    base = shown[0] if reference is None else res._named([reference])[0]
    shown = shown if base in shown else [base, *shown]
    comparison = compare(res._means, shown, shown.index(base), horizon, res._scale_of_means, res._df, alpha)
    if isinstance(structure, HistoryStructure):
        labels = [
            structure.label(d[:1]) + " throughout" if len(set(d)) == 1 < len(d) else structure.label(d) for d in shown
        ]
        comparison = replace(comparison, means=replace(comparison.means, labels=pd.Index(labels, name="history")))
    return replace(comparison, counts=followers_and_events(res._fit.weights, shown, horizon))
