"""A level's standard error under cluster= rests on the clusters that have subjects in that level."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import total
from causalregimes._fitting.steps import FEW_CLUSTERS
from causalregimes._fitting.subgroups.variables import Variable
from causalregimes._results.effects.levels import ByLevel

_LEAST_CLUSTERS = 5
"""The residuals of a level sum to 0, so those of one cluster have no spread at all, and those of a few too little."""


def clusters_in_levels(codes: Array, size: int, clusters: Array) -> Array:
    """From each entry's level and cluster. The count stops at `FEW_CLUSTERS`."""

    def seen() -> list[set[Any]]:
        return [set(pd.unique(clusters[codes == level])[:FEW_CLUSTERS]) for level in range(size)]

    def merged(first: list[set[Any]], second: list[set[Any]]) -> list[set[Any]]:
        return [old if len(old) >= FEW_CLUSTERS else old | new for old, new in zip(first, second, strict=True)]

    return np.minimum(list(map(len, total("the clusters in each level", seen, merged))), FEW_CLUSTERS)


def with_enough_clusters(
    effects: list[ByLevel], variable: Variable, counts: Array, cov_type: str, findings: Findings
) -> list[ByLevel]:
    """A level with too few clusters keeps its estimate, but has no standard error and is not in the test."""
    lacks = counts < _LEAST_CLUSTERS
    is_rough = ~lacks & (counts < FEW_CLUSTERS) & np.any([each.is_compared for each in effects], axis=0)
    if is_rough.any() and cov_type != "jackknife":
        findings.add("few-clusters", count=int(counts[is_rough].min()), in_level={"variable": variable.text})
    if not lacks.any():
        return effects
    labels = [variable.labels[level] for level in np.flatnonzero(lacks)]
    findings.add("sparse-subgroup", case="clusters", variable=variable.text, levels=labels)
    return [_without_errors(each, lacks) for each in effects]


def _without_errors(effect: ByLevel, levels: Array) -> ByLevel:
    estimates = effect.estimates
    risks = estimates.risks and estimates.risks.combined([], lambda arrays: np.where(levels, np.nan, arrays[0]))
    return replace(
        effect,
        estimates=replace(estimates, errors=np.where(levels, np.nan, estimates.errors), risks=risks),
        covariance=np.where(levels | levels[:, None], np.nan, effect.covariance),
        is_compared=effect.is_compared & ~levels,
    )
