"""Contrasts of regimes within each level of a crossed model, standardised to the level's own entries."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._core.partitions import together, total
from causalregimes._fitting.subgroups.analysis import FEW_SUBJECTS
from causalregimes._fitting.subgroups.variables import Variable
from causalregimes._inference.variance.sample import Sample
from causalregimes._msm.analyses.contrasts import contrasted, scale_of, survival_sums
from causalregimes._msm.analyses.followers import followers_and_events
from causalregimes._msm.analyses.means import MarginalMeans
from causalregimes._msm.checks.followers import TINY_SAMPLE
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._msm.subgroups.crossed import counts_in_levels, levels_of_columns, levels_of_entries
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.weights.regimes import RegimeWeights
from causalregimes._results.effects.effects import Pairs
from causalregimes._results.effects.levels import ByLevel
from causalregimes._results.estimates import Estimates
from causalregimes._results.few_events import RiskContrasts
from causalregimes._results.inference import Inference

T = TypeVar("T")
_Contrast = tuple[Array, Array, RiskContrasts | None]
_NOTHING = 1e-7


def _with(original: T, **attributes: Any) -> T:
    """A copy that keeps whatever the original has cached."""
    other = copy(original)
    vars(other).update(attributes)
    return other


class _Level:
    """The part of a fit's population that is in one level. It stands in for a `Population`."""

    def __init__(self, weights: FittedWeights, is_in: Array) -> None:
        self._whole, self._is_in, self.shares = weights.population, is_in, weights.shares * is_in.astype(float)
        self.is_kept = weights.is_kept & is_in
        self.shares_move = bool(self._whole and self._whole.shares_move)

    def resampled_shares(self, sampling: Array) -> Array:
        return self._whole.resampled_shares(sampling) * self._is_in if self._whole else self.shares

    def through_shares(self, slopes: Array) -> Array:
        assert self._whole is not None
        return self._whole.through_shares(slopes)


class _Unsummed(Sample):
    """Leaves each subject's influence as it is, so that those of all the levels can be summed at once."""

    def shares(self, influence: Array) -> Array:
        return influence


@dataclass(frozen=True, eq=False)
class _KnownMeans(MarginalMeans):
    """Those of one pair of regimes in one level."""

    known: tuple[Array, Array]

    def averages(self, *_: Any, **__: Any) -> tuple[Array, Array]:
        return self.known


def _level_means(fit: MSMFit, inference: Inference, is_in: Array, columns: Array) -> MarginalMeans:
    """A resample that cannot estimate some of the `columns` spoils only the level that they belong to."""
    whole, rows = fit.weights.reported, _with(fit.weights.reported.next_row, starting=np.flatnonzero(is_in))
    reported = RegimeWeights(
        whole.labels, rows, lambda number: replace(whole.product(number), next_row=rows), all_rows=False
    )
    fit = _with(fit, weights=_with(fit.weights, population=_Level(fit.weights, is_in), reported=reported))
    if (resamples := inference.resamples) is not None:
        return MarginalMeans(
            fit, replace(inference, resamples=replace(resamples, draws=np.where(columns, resamples.draws, 0)))
        )
    sample = inference.sample
    return MarginalMeans(
        fit, _with(inference, influence=inference.influence, sample=_Unsummed(sample.weights, sample.units, False))
    )


def _support(fit: MSMFit, regimes: Sequence[Any], levels: Array, size: int, needed: Sequence[int]) -> Array:
    """For each regime and level: the entries whose mean the data cannot tell, and the followers at the start and at
    the end. Where the model does not need a regime's own followers, everyone counts as one."""
    model, structure, aliasing = fit.model, fit.model.structure, fit.projection.aliasing
    counted, horizons = (
        fit.weights.is_kept & model.entries.is_own & (fit.weights.entry_sampling > 0),
        model.entries.horizons,
    )
    times = range(max(needed) + 1) if model.follow_up.kind == "hazard" else needed

    def count(entries: Any) -> Array:
        return np.bincount(levels[entries], counted[entries], size)

    def of_regime(regime: Any) -> list[Array]:
        is_unknown = np.zeros(len(structure.cells), bool)
        if aliasing is not None:
            loading, x = structure.x(regime)
            for at in times:
                is_unknown |= aliasing.extrapolates(x[at], loading[at][: len(fit.params)])
        followers: list[Any] = [slice(None)] * 2
        if isinstance(structure, RegimeStructure) and regime in structure.regimes and model.knows_followers:
            last = horizons[max(needed)] if model.entries.shares_times else horizons[0]
            steps = horizons[0] if model.follow_up.is_event else last, last
            on_rows = (fit.weights.reported.followers(structure.regimes.index(regime), step) for step in steps)
            followers = [each.entries[each.weights > 0] for each in on_rows]
        return [count(is_unknown[structure.cells.of]), *map(count, followers)]

    return total("the followers in each level", lambda: np.array(list(map(of_regime, regimes))))


def _followers(by_level: Sequence[MarginalMeans], regimes: Sequence[Any], horizon: int) -> list[pd.DataFrame]:
    """For each level, the counts of the fit's own table."""
    return together(partial(followers_and_events, means.fit.weights, regimes, horizon) for means in by_level)


def _of_pair(by_level: Sequence[pd.DataFrame], number: int, of_everyone: pd.DataFrame) -> pd.DataFrame:
    """The counts of a regime and the reference together, and those of the reference. A dose has no followers."""
    if by_level[0].empty:
        return of_everyone
    regime, reference = (
        pd.DataFrame([counts.iloc[at] for counts in by_level]).reset_index(drop=True) for at in (number, 0)
    )
    return pd.concat([regime + reference, reference.add_prefix("reference_")], axis=1)


def _joint_means(
    by_level: Sequence[MarginalMeans], inference: Inference, regimes: Sequence[Any], needed: Sequence[int]
) -> tuple[Array, Array]:
    """Levels by regimes by horizons, and their deviations, which also give the covariance of two levels."""
    parts = together(partial(means.averages, regimes, needed) for means in by_level)
    means, deviations = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if inference.resamples is None:
        is_known = np.isfinite(means)[:, None] & inference.has_errors
        deviations = np.where(is_known, inference.sample.shares(np.nan_to_num(deviations)), np.nan)
    shape = len(by_level), len(regimes), len(needed)
    return means.reshape(shape), deviations.reshape(*shape, -1)


def contrasts_in_levels(variable: Variable, pairs: Pairs, res: Any) -> list[ByLevel]:
    """`res` are the results of the crossed model."""
    with np.errstate(all="ignore"):
        return _contrasts(variable, pairs, res)


def _contrasts(variable: Variable, pairs: Pairs, res: Any) -> list[ByLevel]:
    fit, inference, size, horizon = res._fit, res._inference, len(variable.labels), res._horizon(pairs.time.value)
    regimes = [res._structure.resolve(name) for name in (pairs.reference, *pairs.regimes)]
    needed = survival_sums(fit.model.entries, [horizon])[0] if pairs.scale == "rmst" else [horizon]
    levels, columns = levels_of_entries(fit, variable), levels_of_columns(fit, variable)
    if is_binary := fit.model.follow_up.is_binary:
        _ = fit.effective_sizes  # found once, for all the levels
    by_level = [_level_means(fit, inference, levels == level, columns == level) for level in range(size)]
    jobs: list[Callable[[], Any]] = [
        partial(counts_in_levels, fit, levels, size, horizon),
        partial(_followers, by_level, regimes, horizon),
        partial(_support, fit, regimes, levels, size, needed),
        partial(_joint_means, by_level, inference, regimes, needed),
    ]
    counts, by_regime, support, (means, deviations) = together(jobs)
    is_known = (support[:, 0] == 0).T & (support[:, 1] > 0).T & np.isfinite(means).all(axis=2)
    if not is_binary and scale_of(pairs.scale).is_exponentiated:  # a mean of 0, up to rounding, has no ratio
        is_known &= means[..., 0] > _NOTHING * np.abs(means[is_known]).max(initial=0)

    def in_level(level: int, pair: list[int]) -> _Contrast:
        fitted = _KnownMeans(
            by_level[level].fit, inference, (means[level, pair].ravel(), np.vstack(deviations[level, pair]))
        )
        if is_known[level, pair].all():
            with suppress(EstimationError):  # a linear model may give a risk below 0, which has no ratio
                values, slopes, risks = contrasted(
                    fitted, [regimes[at] for at in pair], [horizon], pairs.scale, None, _errors
                )
                if _are_alike(means[level, pair], deviations[level, pair]):  # rounding must not pass for an effect
                    return np.zeros_like(values), np.zeros_like(slopes), risks
                return values, slopes, risks
        return np.full(1, np.nan), np.full((1, deviations.shape[-1]), np.nan), None

    effects = []
    for number, label in enumerate(pairs.labels, 1):
        followers = support[[number, 0], 2].min(axis=0)
        parts = together(partial(in_level, level, [number, 0]) for level in range(size))
        estimates, slopes = _joined(parts, followers, pairs.scale, res._df)
        is_sound = (followers >= TINY_SAMPLE) & (counts["subjects"].to_numpy() >= FEW_SUBJECTS)
        is_compared = np.isfinite(estimates.values + estimates.errors) & (followers > 0)
        is_compared &= is_sound | estimates.has_few_events
        what = variable.text, variable.labels, label, pairs.measure, pairs.time
        effects.append(ByLevel(*what, estimates, slopes @ slopes.T, _of_pair(by_regime, number, counts), is_compared))
    return effects


def _are_alike(means: Array, deviations: Array) -> bool:
    """Whether two regimes are one and the same within a level, as "never" and "treat the men" are in women."""
    least = _NOTHING * np.linalg.norm(deviations[0])
    return bool(np.abs(means[0] - means[1]).max() < least and np.linalg.norm(deviations[0] - deviations[1]) < least)


def _errors(deviations: Array) -> Array:
    return np.asarray(np.linalg.norm(deviations, axis=1))


def _joined(parts: Sequence[_Contrast], followers: Array, scale: str, df: float) -> tuple[Estimates, Array]:
    """The levels' estimates, and their deviations."""
    values, slopes, risks = np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts]), None
    if known := [part[2] for part in parts if part[2]]:
        first, *others = (part[2] or known[0].combined([], lambda arrays: arrays[0] * np.nan) for part in parts)
        risks = first.combined(others, partial(np.concatenate, axis=-1))
    else:  # one follower's outcome has no spread, nor have outcomes that are all the same
        errors = np.nan_to_num(_errors(slopes))
        slopes[(followers == 1) | (errors < _NOTHING * errors.max())] = np.nan
    return Estimates(values, _errors(slopes), scale_of(scale), None, df, True, risks=risks), slopes
