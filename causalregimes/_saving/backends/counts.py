"""The counts behind a marginal structural model's tables, and the effective sizes behind its limits for few events."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._msm.analyses.followers import followers_by_time, numbers_at_risk, overlap_of
from causalregimes._msm.effective_sizes import EffectiveSizes
from causalregimes._msm.report.results import MSMResults
from causalregimes._msm.structure.over_histories import History, HistoryStructure
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._results.disclosure import hidden_counts, is_small
from causalregimes._results.fit import Figures
from causalregimes._saving.content.stand_ins import refuse, stand_in
from causalregimes._saving.content.values import Field, Json, numbers, triangle

_COLUMNS = ("subjects", "person_trials", "events")
_FEWEST = 10


def counts_of(res: MSMResults, regimes: Sequence[Any], min_count: int | None) -> dict[str, Array]:
    """Each has a row for each regime and a column for each time. Those of a rare history would be one subject's."""
    weights = res._fit.weights
    if not (regimes and (counts := followers_by_time(weights, regimes))):
        return {}
    if weights.model.follow_up.is_event:
        counts = counts | {"at_risk": cast(Array, numbers_at_risk(weights, regimes))}
    if min_count and "events" in counts:
        _refuse_plain_proportions(res, regimes, counts, min_count)
    if not isinstance(weights.model.structure, HistoryStructure):
        return counts
    to_the_end = counts.get("at_risk", next(iter(counts.values())))[:, -1]
    is_kept = np.array([len(set(path)) == 1 for path in regimes]) | (to_the_end >= (np.inf if min_count else _FEWEST))
    return {name: np.where(is_kept[:, None], rows, np.nan) for name, rows in counts.items()}


def write_counts(res: MSMResults, counts: dict[str, Array], min_count: int | None) -> Json:
    if min_count and counts:
        counts = _without_small(counts, res.nobs, res._description.figures, min_count)
    return {name: [[None if np.isnan(n) else int(n) for n in row] for row in rows] for name, rows in counts.items()}


def _refuse_plain_proportions(res: MSMResults, regimes: Sequence[Any], counts: dict[str, Array], least: int) -> None:
    """Without weights, or with weights that are the same within each arm, the risks give the counts back."""
    size, events = counts.get("at_risk", next(iter(counts.values()))), counts["events"]
    first = res._means.averages(regimes, [0])[0] * size[:, 0]
    is_plain = bool(events[:, 0].any()) and np.allclose(first, events[:, 0], rtol=0, atol=1e-4)
    if is_plain or not res._fit.model.request.capabilities.adjusts:
        changes = [np.diff(rows, axis=1, prepend=0) for rows in (size, events)]
        if any(is_small(np.abs(rows), least).any() for rows in (*changes, size, events, size - changes[1])):
            raise OptionError(
                f"These risks are plain proportions, and counts below min_count={least} follow from them, so the fit "
                "cannot be saved with it. Export table(min_count=) in its place."
            )


def _without_small(counts: dict[str, Array], n_subjects: int, figures: Figures, min_count: int) -> dict[str, Array]:
    """Those at the last time alone, since the counts at two times differ by a small one."""
    size, *_ = final = {name: rows[:, -1] for name, rows in counts.items() if name != "at_risk"}
    events = figures.trials.events if figures.trials else figures.events
    totals = {size: figures.trials.person_trials if figures.trials else n_subjects, "events": events and events.events}
    regimes = np.flatnonzero(~np.isnan(final[size])).tolist()
    cells = {(name, at): int(final[name][at]) for name in final for at in regimes}
    wholes = {(name, -1): totals[name] for name in final if totals[name] is not None}
    within = [([("events", at)], (size, at)) for at in regimes if "events" in final]
    for name, _ in wholes:
        within += [([(name, at) for at in parts], (name, -1)) for parts in (regimes, *([at] for at in regimes))]
    every: dict[Any, Any] = cells | wholes
    within = [(parts, whole) for parts, whole in within if sum(every[part] for part in parts) <= every[whole]]
    hidden = hidden_counts(every, min_count, within=within, keep=list(wholes))
    shown = {name: np.full(counts[name].shape, np.nan) for name in final}
    for name, at in cells:
        if (name, at) not in hidden and (name, -1) not in hidden:
            is_constant = name == size and (counts[name] == counts[name][:, -1:]).all()
            shown[name][at, slice(None) if is_constant else -1] = cells[name, at]
    return shown


def write_sizes(res: MSMResults, histories: Sequence[History], min_count: int | None) -> Json:
    """`histories` are those of an as-treated model. Without weights, these sums would be the numbers at risk."""
    fit = res._fit
    if not fit.model.follow_up.is_binary or (min_count and fit.model.request.capabilities.rests_on_outcome_model):
        return None
    sizes, overlap = fit.effective_sizes, None
    if fit.model.has_trials:
        is_as_treated = fit.model.request.regimes is None
        overlap = numbers([overlap_of(fit.weights, path) for path in histories] if is_as_treated else sizes.overlap)
    return {
        "scales": numbers(sizes.scales),
        "inverse": triangle(sizes.inverse),
        "squares": triangle(sizes.squares),
        "unseen": numbers(sizes.unseen),
        "overlap": overlap,
    }


def read_sizes(saved: Field, width: int, shape: tuple[int, int]) -> EffectiveSizes:
    """Where they were left out, every term counts as unseen, and a risk of 0 or 1 has the widest limits."""
    if not saved:
        return EffectiveSizes(np.eye(width), np.eye(width), np.eye(width), np.ones(width), np.ones(shape))
    matrices = saved["inverse"].symmetric(width), saved["squares"].symmetric(width), saved["unseen"].array(width, None)
    overlap = saved["overlap"].array(*shape) if saved["overlap"] else np.ones(shape)
    return EffectiveSizes(*matrices, saved["scales"].array(width), overlap)


class SavedWeights(FittedWeights):
    """What is left of the weights: the counts of those who followed the `regimes`."""

    regimes: list[Any]
    counts: dict[str, Array]
    overlap: Array

    def counts_under(self, regimes: Sequence[Any]) -> dict[str, Array]:
        if not all(regime in self.regimes for regime in regimes):
            return {}
        return {name: rows[list(map(self.regimes.index, regimes))] for name, rows in self.counts.items()}


def read_weights(saved: Field, model: Any, regimes: list[Any], overlap: Array) -> SavedWeights:
    def read(rows: Field) -> Array:
        counts = np.array([[count.whole() if count else np.nan for count in row] for row in rows])
        rows.require(counts.shape == (len(regimes), model.entries.n_times), "a count for each regime and time")
        return counts

    given = dict(saved["counts"].items())
    counts = {name: read(given[name]) for name in (*_COLUMNS, "at_risk") if name in given}
    words = saved["standardised_to"].text()
    return stand_in(SavedWeights, model=model, regimes=regimes, counts=counts, overlap=overlap, people=words)


@followers_by_time.register
def _(weights: SavedWeights, regimes: Sequence[Any]) -> dict[str, Array]:
    return {name: rows for name, rows in weights.counts_under(regimes).items() if name in _COLUMNS}


@numbers_at_risk.register
def _(weights: SavedWeights, regimes: Sequence[Any]) -> Array | None:
    return weights.counts_under(regimes).get("at_risk")


@overlap_of.register
def _(weights: SavedWeights, history: Any) -> Array:
    if history not in weights.regimes:
        label = weights.model.structure.label(history)
        refuse(f"The limits of a risk under {label} need the subjects' rows.", "Use the histories of table().")
    return np.asarray(weights.overlap[weights.regimes.index(history)])
