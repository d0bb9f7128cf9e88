"""What a backend tells the tables of a cohort: who entered, in which arms, and how their follow-up ended."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.partitions import total
from causalregimes._formula.names import Scope
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.intervals import Intervals
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel

EVERYONE = "everyone"
"""The one arm of a treatment that has no levels."""
ASSIGNED, DEVIATING, LOST, EVENTS, COMPETING = "assigned", "deviating", "lost", "events", "competing events"
ENDED_EARLY, COMPLETED, SWITCHING = "ended early", "completed", "switching"

_MOST_PATTERNED = 62


class Endings(NamedTuple):
    """Of one arm. Each of its entries is in just one of the `fates`. Each of the `others` is a part of a fate, or of
    those assigned, and is listed with that name."""

    fates: Mapping[str, Array]
    others: Mapping[str, tuple[str, Array]]
    person_time: float | None


@dataclass(frozen=True, eq=False)
class RowEndings:
    """`ends` marks the rows on which follow-up ends in each way, apart from its planned end. `durations` is each row's
    time at risk. `has_event` marks the rows with a binary end-of-study outcome of 1."""

    ends: Mapping[str, Array]
    durations: Array | None
    has_event: Array | None = None

    @classmethod
    def of(cls, follow_up: FollowUp) -> "RowEndings":
        lost, panel = follow_up.censoring.lost, follow_up.panel
        ends = {LOST: follow_up.censoring.gone}
        ends |= {EVENTS: follow_up.values == 1} if follow_up.is_event else {}
        ends |= {} if follow_up.competing is None else {COMPETING: follow_up.competing}
        lengths = follow_up.stops - follow_up.starts if isinstance(follow_up, Intervals) else 1.0
        has_event = follow_up.values == 1 if follow_up.kind == "end" and follow_up.is_binary else None
        has_time = panel.time is not None or isinstance(follow_up, Intervals)
        return cls(ends, np.where(lost, 0.0, lengths) if has_time else None, has_event)


class Study(ABC):
    """An entry is a subject's first row, or a person-trial's. `rows` holds each entry's row, and `is_kept` marks those
    that trim= leaves in."""

    has_trials = False
    trim: tuple[float, float] | None = None

    def __init__(self, panel: Panel, scope: Scope) -> None:
        self.panel, self.scope = panel, scope
        self.rows = np.arange(panel.layout.n_subjects)
        self.is_kept = np.ones(len(self.rows), bool)

    @property
    def subjects(self) -> Array:
        return np.asarray(self.panel.layout.subject[self.rows]) if self.has_trials else self.rows

    @property
    @abstractmethod
    def labels(self) -> Sequence[str]:
        """The arms' names."""

    @abstractmethod
    def _assigned(self, arm: int) -> Array:
        """An arm's entries, in order."""

    @property
    @abstractmethod
    def is_weighted(self) -> bool: ...

    @abstractmethod
    def weights(self, arm: int, entries: Array) -> Array:
        """The treatment weights at entry of some of an arm's entries, without their sampling weights."""

    @abstractmethod
    def endings(self, arm: int, entries: Array) -> Endings:
        """What became of some of an arm's entries."""

    def members(self, arm: int) -> Array:
        """The arm's entries that count in this partition."""
        entries = self._assigned(arm)
        return entries[self.panel.owns(self.rows[entries])]

    def patterns(self) -> Array:
        """For each entry, a number whose bits are its arms. With too many arms for that, 1 if it has any."""
        patterns = np.zeros(len(self.rows), np.int64)
        for arm in range(len(self.labels)):
            patterns[self.members(arm)] |= 1 << arm if self.has_patterns else 1
        return patterns

    @property
    def has_patterns(self) -> bool:
        return len(self.labels) <= _MOST_PATTERNED

    def count_subjects(self, entries: Array) -> int:
        if not self.has_trials:
            return len(entries)
        return int(np.count_nonzero(np.bincount(self.panel.layout.subject[self.rows[entries]])))


class ByFirstTreatment(Study):
    """The arms are the levels of the first treatment, and nobody is censored for changing it. `row` holds the
    decisions on each treatment of a row.

    G-estimation contrasts the levels by A - π, which is to weight them by the overlap weights of these `fits`.
    """

    def __init__(
        self, row: Sequence[Decisions], scope: Scope, endings: RowEndings, fits: Sequence[ProbabilityFit] = ()
    ) -> None:
        super().__init__(row[0].panel, scope)
        self._row, self._endings, self._fits = row, endings, fits
        self._last = self.panel.layout.n_steps - 1
        """The last follow-up that counts."""

    @cached_property
    def _lead(self) -> int:
        """How many rows of a cohort come before its first decision."""
        return 0 if self.has_trials else min(self.panel.layout.step_of(int(d.made.argmax())) for d in self._row)

    def _deciding(self, entries: Array) -> Array:
        return self.panel.layout.after(self.rows[entries], self._lead)

    @cached_property
    def _has_levels(self) -> bool:
        return all(decisions.panel.treatment_at(self._lead).coding for decisions in self._row)

    @cached_property
    def _codes(self) -> Array:
        """Each entry's combination of levels; -1 without one."""
        if not self._has_levels:
            return self.is_kept - 1
        entries = np.flatnonzero(self.is_kept & (self.panel.layout.lengths[self.subjects] > self._lead))
        rows, codes = self._deciding(entries), np.full(len(self.rows), -1)
        is_known = np.logical_and.reduce([~np.isnan(decisions.taken[rows] * 1.0) for decisions in self._row])
        combined = np.ravel_multi_index([decisions.codes[rows] for decisions in self._row], self._shape)
        codes[entries[is_known]] = combined[is_known]
        return codes

    @property
    def _shape(self) -> list[int]:
        return [len(decisions.panel.treatment_at(self._lead).levels) for decisions in self._row]

    @cached_property
    def _taken(self) -> list[int]:
        codes = self._codes
        return sorted(total("the first treatments", lambda: set(np.unique(codes[codes >= 0]).tolist()), set.union))

    @property
    def labels(self) -> Sequence[str]:
        if not self._has_levels:
            return [EVERYONE]
        treatments = [decisions.panel.treatment_at(self._lead) for decisions in self._row]
        return [
            " ".join(
                f"{treatment.name}={label_of(treatment.label(treatment.levels[level]))}"
                for treatment, level in zip(treatments, np.unravel_index(code, self._shape), strict=True)
            )
            for code in self._taken
        ]

    def _assigned(self, arm: int) -> Array:
        return np.flatnonzero(self._codes == (self._taken[arm] if self._has_levels else 0))

    @property
    def is_weighted(self) -> bool:
        return self._has_levels and bool(self._fits)

    def weights(self, arm: int, entries: Array) -> Array:
        rows, (decisions,) = self._deciding(entries), self._row
        fits = [fit for fit in self._fits if self._lead in fit.model.steps]
        probabilities = Propensities(fits).probabilities[:, rows]
        inverse = np.where(probabilities > 0, 1 / np.maximum(probabilities, 1e-150), 0)
        has_choice = np.count_nonzero(inverse, axis=0) > 1
        of_taken = inverse[decisions.codes[rows], np.arange(len(rows))]
        return np.divide(of_taken, inverse.sum(axis=0), np.zeros(len(rows)), where=has_choice)

    def endings(self, arm: int, entries: Array) -> Endings:
        layout, starts, endings = self.panel.layout, self.rows[entries], self._endings
        remaining = layout.lengths[layout.subject[starts]] - layout.step[starts] - 1
        rows, is_open, fates = layout.after(starts, np.minimum(remaining, self._last)), np.ones(len(starts), bool), {}
        for name, mask in endings.ends.items():
            fates[name], is_open = entries[is_open & mask[rows]], is_open & ~mask[rows]
        fates[COMPLETED], person_time, others = entries[is_open], None, {}
        if endings.has_event is not None:
            others[EVENTS] = COMPLETED, entries[is_open & endings.has_event[rows]]
        if endings.durations is not None:
            onwards = layout.sum_onwards(endings.durations)
            person_time = float((onwards[starts] - onwards[rows] + endings.durations[rows]).sum())
        return Endings(fates, others, person_time)


def label_of(level: object) -> str:
    """A level as a table shows it: 2.0 is 2."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return str(level)
