"""The one internal form of the data: a row for each subject and step, whether they came long or wide."""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import BUDGET, Array, Rows, length, narrowest_type
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError, OptionError, first_few
from causalregimes._core.memory import ignoring_errors
from causalregimes._core.partitions import Mention, is_partitioned, mention, must_agree
from causalregimes._formula.names import as_lag
from causalregimes._formula.text import as_written, yes_or_no
from causalregimes._formula.values import Value, from_series
from causalregimes._panel.calendar import Calendar
from causalregimes._panel.lags import SuppliedLag, equals_built_in, has_too_many_values
from causalregimes._panel.layout import Layout
from causalregimes._panel.reading.cohort import Cohort, long_cohort, series_of, wide_cohort
from causalregimes._panel.treatment import Treatment, levels_of, read_treatment
from causalregimes._panel.usage import Usage


class _Held(NamedTuple):
    """A column as it is kept: once for each subject if it never changes, and small integers in a narrower type."""

    value: Value
    is_by_subject: bool = False
    dtype: Any = None

    def widened(self, value: Value) -> Value:
        return value if self.dtype is None else replace(value, data=value.data.astype(self.dtype))


@dataclass(frozen=True, eq=False)
class Panel:
    """Columns are read from the frame when they are first needed, so the unused ones may hold anything.

    `treatment_columns` maps each treatment column to the function that the formula puts around it: one column in
    long data, one for each stage in wide data. `codings` imposes a fit's treatments on new data.
    `taken` names a second treatment, which follows from the one that is decided, as a dose taken from one assigned.
    `late` names the outcomes that are known only at the end of each row. If long data have several treatments,
    `joint_treatments` holds them all in their order, and `treatment_columns` the one in focus: by default, the first.
    """

    frame: pd.DataFrame
    cohort: Cohort
    id: str | None
    time: str | None
    treatment_columns: Mapping[str, str]
    codings: Mapping[str, Treatment] = field(default_factory=dict)
    taken: str | None = None
    late: frozenset[str] = frozenset()
    usage: Usage = field(default_factory=Usage)
    joint_treatments: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        id: str | None = None,
        time: str | None = None,
        stages: Mapping[str, str] | None = None,
        codings: Mapping[str, Treatment] | None = None,
        is_own: Array | None = None,
    ) -> "Panel":
        stages = stages or {}
        if id is not None and time is not None:
            cohort = long_cohort(frame, id, time, is_own)
        else:
            cohort = wide_cohort(frame, id, max(len(stages), 1))
        if time is not None and len(stages) > 1:
            return cls(
                frame, cohort, id, time, dict([next(iter(stages.items()))]), codings or {}, joint_treatments=stages
            )
        return cls(frame, cohort, id, time, stages, codings or {})

    @property
    def decided(self) -> Mapping[str, str]:
        """Every treatment that has a treat: clause."""
        return self.joint_treatments or self.treatment_columns

    def focused(self, name: str) -> "Panel":
        """The same panel, as the decision on one treatment of the row sees it."""
        if not self.joint_treatments or name in self.treatment_columns:
            return self
        other = copy(self)
        vars(other).update(
            treatment_columns={name: self.joint_treatments[name]}, layout=self.layout, _cache=self._cache
        )
        return other

    def is_later(self, name: str) -> bool:
        """Whether this treatment of the row is decided after the one in focus."""
        order = list(self.joint_treatments)
        return name in order and order.index(name) > order.index(next(iter(self.treatment_columns)))

    def shortened(self, lengths: Array, cut_short: Array | None = None) -> "Panel":
        """The panel with only each subject's first rows. A length of 0 removes the subject."""
        all_lengths, all_cut = self.cohort.lengths.copy(), self.cohort.cut_short.copy()
        all_lengths[self.subjects] = lengths
        if cut_short is not None:
            all_cut[self.subjects] |= cut_short
        return replace(self, cohort=replace(self.cohort, lengths=all_lengths, cut_short=all_cut))

    def with_copied(self, name: str, targets: Array, donors: Array) -> "Panel":
        """The panel with a column's values copied from some rows of the frame to others."""
        frame, rows = self.frame.copy(deep=False), np.arange(len(self.frame))
        rows[targets] = donors
        frame[name] = pd.Series(frame[name].array.take(rows), index=frame.index)
        return replace(self, frame=frame)

    @property
    def is_wide(self) -> bool:
        return self.time is None

    @property
    def n_records(self) -> int:
        """How many rows of the user's frame are in use."""
        return self.layout.n_subjects if self.is_wide else self.layout.n_rows

    def require_long(self, message: str) -> None:
        if self.is_wide:
            raise OptionError(message)

    def as_long(self) -> "Panel":
        """The panel itself, or wide data of one stage as long data of one time."""
        if not self.is_wide:
            return self
        frame = self.frame.iloc[self.source].assign(**{"subject id": np.arange(len(self.source)), "only time": 0})
        return replace(
            Panel.of(frame, "subject id", "only time", self.treatment_columns, self.treatments), usage=self.usage
        )

    @cached_property
    def subjects(self) -> Array:
        """The place in the cohort of each subject of the layout."""
        lengths = self.cohort.lengths
        if lengths.min() == lengths.max() > 0:
            return np.arange(len(lengths))
        if not lengths.any():
            raise DataError("No subject is left once those with missing values are removed. Fill the values in.")
        return np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]

    @cached_property
    def by_id(self) -> Array:
        """The layout's subjects in order of id, which is how results list them."""
        return np.argsort(self.subjects, kind="stable")

    @cached_property
    def ids(self) -> pd.Index:
        return self.cohort.ids[self.subjects]

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.cohort.lengths[self.subjects])

    @cached_property
    def source(self) -> Array:
        """The frame's row for each of the layout's."""
        starts, moves = self.cohort.starts[self.subjects], not self.is_wide
        rows = np.concatenate([starts[:size] + k * moves for k, size in enumerate(self.layout.sizes)])
        return rows if self.cohort.rows is None else self.cohort.rows[rows]

    @cached_property
    def is_own(self) -> Array:
        """For each subject, whether they count. A partition also holds copies of some subjects of the others."""
        is_own_row = self.usage.is_own
        return (
            np.ones(self.layout.n_subjects, bool) if is_own_row is None else is_own_row[self.source[self.layout.at[0]]]
        )

    def owns(self, rows: Rows) -> Array:
        """Which of some rows count in a sum."""
        return self.is_own[self.layout.subject[rows]] if is_partitioned() else np.ones(length(rows), bool)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(self.frame.columns)

    @cached_property
    def _cache(self) -> dict[tuple[str, str], Any]:
        return {}

    def raw(self, name: str, rows: Rows | None = None) -> Value:
        """A column on some rows or all, as the user coded it."""
        held = self._held(name)
        return held.widened((self._by_subject if held.is_by_subject else self._on_rows)(held.value, rows))

    def is_baseline(self, name: str) -> bool:
        """Whether this is a covariate of long data without gaps that never changes within a subject."""
        is_covariate = name in self.names and not (self.is_treatment(name) or name in self.codings or name in self.late)
        return is_covariate and self._held(name).is_by_subject

    def if_readable(self, name: str, rows: Rows | None = None) -> Value | None:
        """The same for a column that may hold anything, such as lists."""
        with ignoring_errors():  # each library has its own error for a type that it cannot compare
            return self.raw(name, rows)
        return None

    def column(self, name: str, rows: Rows | None = None) -> Value:
        """A column on some rows or all, as terms see it."""
        self.usage.read.add(name)
        if not self.is_treatment(name) and name not in self.codings:
            return self.raw(name, rows)
        if ("coded", name) not in self._cache:
            self._cache["coded", name] = self.treatments[name].coded(self.stored(name))
        return self._on_rows(self._cache["coded", name], rows)

    def is_treatment(self, name: str) -> bool:
        return name in self.decided or name == self.taken

    def with_column(self, name: str, value: Value) -> "Panel":
        """The same rows, with a column as terms see it replaced: a value for each row, or in wide data each subject."""
        other = copy(self)
        replaced = {("coded", name): value} if self.is_treatment(name) else {("raw", name): _Held(value)}
        other.__dict__["_cache"] = {**self._cache, **replaced}
        return other

    def stored(self, name: str) -> Value:
        """A value for each row, or in wide data for each subject."""
        held = self._held(name)
        return held.widened(self._by_subject(held.value, None) if held.is_by_subject else held.value)

    def as_held(self, name: str) -> Value:
        """The same values at no cost: on the first rows alone if they never change, and perhaps in a narrower type."""
        return self._held(name).value

    def release_columns(self) -> None:
        """Frees the sorted columns of a panel that has none replaced. They are read again if they are needed."""
        for key in [key for key in self._cache if key[0] in ("raw", "coded")]:
            del self._cache[key]

    def _held(self, name: str) -> _Held:
        if ("raw", name) not in self._cache:
            self._cache["raw", name] = self._read(name)
        held: _Held = self._cache["raw", name]
        return held

    def _read(self, name: str) -> _Held:
        series, dtype = series_of(self.frame, name), None
        source = self.source[self.layout.at[0]] if self.is_wide else self.source
        if isinstance(series.dtype, np.dtype) and series.dtype != object:
            values = _narrowed(series.to_numpy())
            dtype = None if values.dtype == series.dtype else series.dtype
            value = from_series(pd.Series(values.take(source), copy=False), name)
        else:
            value = from_series(series.take(source), name)
        if value.is_text and name in self.usage.indicators:
            value = yes_or_no(value, name) or value
        if value.is_text and not isinstance(series.dtype, pd.CategoricalDtype) and name != self.id:
            _refuse_near_twins(name, value.data.categories)
        if not self.is_wide and not value.gaps and self.layout.never_changes(value.sortable):
            return _Held(value.take(np.arange(self.layout.n_subjects)), True, dtype)
        return _Held(value, False, dtype)

    def _by_subject(self, value: Value, rows: Rows | None) -> Value:
        rows = self.layout.all if rows is None else rows
        if isinstance(value.data, np.ndarray) and not value.gaps and value.instants is None:
            return replace(value, data=self.layout.on_rows(value.data, rows))
        return value.take(self.layout.subjects_of(rows))

    def _on_rows(self, stored: Value, rows: Rows | None) -> Value:
        if self.is_wide:
            return self._by_subject(stored, rows)
        return stored if rows is None else stored.take(rows)

    @cached_property
    def treatments(self) -> Mapping[str, Treatment]:
        if self.codings:
            return self.codings
        forms = {**self.decided, **({self.taken: ""} if self.taken else {})}
        raw = {name: self.raw(name, self.rows_of(name)) for name in forms}
        levels = {name: levels_of(value, self.frame[name].dtype == "category") for name, value in raw.items()}
        for name, stage_levels in levels.items():  # a stage at which everyone is treated alike borrows another's levels
            if len(stage_levels) == 1 and not self.joint_treatments:
                levels[name] = next(
                    (other for other in levels.values() if len(other) > 1 and stage_levels[0] in other), stage_levels
                )
        return {name: read_treatment(name, form, raw[name], levels[name]) for name, form in forms.items()}

    def rows_of(self, treatment: str) -> slice:
        """The rows on which this column is the current treatment."""
        if not self.is_wide or treatment == self.taken:
            return self.layout.all
        stage = list(self.treatment_columns).index(treatment)
        if stage >= self.layout.n_steps:
            raise DataError(f"Every subject is censored before '{treatment}'. Censoring must be 1 when lost.")
        return self.layout.at[stage]

    def treatment_at(self, step: int) -> Treatment:
        return self.treatments[list(self.treatment_columns)[step if self.is_wide else 0]]

    @cached_property
    def shares_times(self) -> bool:
        values = self.as_held(self.time).sortable if self.time else None
        return values is None or all((values[step] == values[step.start]).all() for step in self.layout.at)

    @cached_property
    def times(self) -> list[Any] | None:
        """The time of each step, or None if subjects differ. In wide data, each stage's treatment."""
        if self.time is None:
            return list(self.treatment_columns)
        if not self.shares_times:
            return None
        return list(self.frame[self.time].iloc[self.source[self.layout.offsets[:-1]]])

    @cached_property
    def calendar(self) -> Calendar | None:
        """None if subjects differ in their times by more than when they enter and leave."""
        if self.times is not None:
            return Calendar.shared(self.layout)
        return Calendar.of(self.layout, self.raw(str(self.time)).sortable)

    @property
    def stops_early(self) -> Array:
        """The subjects whose rows end before the last time. Without a calendar, those with fewer rows than the most."""
        return self.calendar.stops_early if self.calendar else self.layout.lengths < self.layout.n_steps

    def common_times(self, purpose: str) -> list[Any]:
        if self.times is not None:
            return self.times
        values = pd.factorize(self.raw(str(self.time)).sortable)[0]
        unusual = np.concatenate([values[step] != np.bincount(values[step]).argmax() for step in self.layout.at])
        raise DataError(
            f"{purpose} needs all subjects to share the same times, but '{self.time}' shows a skipped visit or a "
            f"late entry on {self.locate(np.flatnonzero(unusual))}. Add the missing rows, count time from entry, "
            "or keep to what takes irregular times: 'pooled' models, and their coefficients."
        )

    @property
    def step_labels(self) -> pd.Index:
        """Each step's time or stage; at irregular times, its number."""
        if self.times is None:
            return pd.RangeIndex(self.layout.n_steps, name="visit")
        return pd.Index(self.times, name=self.time or "stage")

    def step_name(self, step: int) -> str:
        """'t=1' in long data, and the stage's treatment in wide data."""
        if self.time is None:
            return list(self.treatment_columns)[step]
        time = self.common_times("A model by time")[step]
        if isinstance(time, pd.Timestamp) and time.time() == time.time().min:
            time = time.date()
        return f"{self.time}={time}"

    def locate(self, rows: Rows) -> Mention:
        """'14 rows (ids 7, 31, ...)', from their numbers or from a mask over all the rows."""
        subjects = self.layout.subject[rows]
        subjects = subjects[self.is_own[subjects]]
        ids = self.cohort.ids[np.unique(self.subjects[subjects])]
        return self._mention(len(ids if self.is_wide else subjects), "row", ids)

    def name_subjects(self, mask: Array) -> Mention:
        """'3 subjects (ids 7, 31, 40)'."""
        ids = self.cohort.ids[np.sort(self.subjects[mask & self.is_own])]
        return self._mention(len(ids), "subject", ids)

    def _mention(self, count: int, noun: str, ids: pd.Index) -> Mention:
        is_whole = self.usage.is_own is None  # new data are whole in each partition
        return replace(mention(count, noun, ids, "ids" if self.id else "index"), is_whole=is_whole)

    def supplied_lag(self, name: str) -> SuppliedLag | None:
        """What a column of the data is the lag of, if it is one. Terms read the column as it stands in either case.

        A column that is named like a lag of another, as A_lag and L_lag2 are, is taken at its word. It need not match
        the rows before: it may know of a time before entry, or of a visit that has no row, or be rescaled. It is an
        ordinary covariate only if it cannot be that lag, because

        - it is fixed within every subject while the earlier value is not, as a delay from diagnosis to treatment is; or
        - it has more values than the treatment could have left in it.

        All the partitions of a Dask frame are made to agree on the answer.
        """
        if ("lag", name) not in self._cache:
            named = as_lag(name, self.names - {name}) if name in self.names else None
            self._cache["lag", name] = named and self._read_lag(name, *named)
            if named:
                must_agree((name, self._cache["lag", name]))
        lag: SuppliedLag | None = self._cache["lag", name]
        return lag

    def supplied_lags(self, columns: Collection[str]) -> dict[str, SuppliedLag]:
        """The data's own lags of these columns, by name."""
        candidates = sorted(name for name in self.names if as_lag(name, columns))
        return {name: lag for name in candidates if (lag := self.supplied_lag(name))}

    @property
    def names_without_lags(self) -> frozenset[str]:
        """Among these names, `uses` takes the data's own lag of a treatment for a use of the treatment."""
        return self.names.difference(self.supplied_lags(self.decided))

    def _read_lag(self, name: str, of: str, steps: int) -> SuppliedLag | None:
        lag, current, layout = self.if_readable(name), self.if_readable(of), self.layout
        treatment = self.treatments.get(of)
        if lag is None or current is None or (treatment and has_too_many_values(lag, treatment)):
            return None
        if self.is_wide:
            return SuppliedLag(of, steps, is_redundant=False)
        if treatment and equals_built_in(lag, self.column(of), steps, treatment, layout):
            return SuppliedLag(of, steps, is_redundant=True)
        is_too_late = layout.step + steps >= layout.spread(layout.lengths)  # no row looks back to these
        earlier = replace(current, gaps={of: current.missing(layout.n_rows) | is_too_late})
        if self.is_constant(name) and self.varying(earlier).any():
            return None
        return SuppliedLag(of, steps, is_redundant=False)

    def is_constant(self, name: str) -> bool:
        """Whether a column is fixed within every subject. One that cannot be read is not."""
        if ("constant", name) not in self._cache:
            is_readable = self.if_readable(name, slice(0, 1)) is not None
            self._cache["constant", name] = is_readable and (
                self.is_baseline(name) or not self.varying(self.raw(name)).any()
            )
        return bool(self._cache["constant", name])

    def varying(self, value: Value) -> Array:
        """The subjects within whom a value changes. Gaps do not count."""
        layout, data = self.layout, value.sortable
        if not value.gaps:
            return layout.reduce(np.logical_or, data != layout.spread(data[layout.at[0]]))
        known = ~value.missing(layout.n_rows)
        first = layout.offsets[layout.first_step(known) % layout.lengths] + np.arange(layout.n_subjects)
        return layout.reduce(np.logical_or, known & (data != layout.spread(data[first])))


def _narrowed(values: Array) -> Array:
    if values.dtype.kind != "i" or values.dtype.itemsize <= 2 or len(values) < BUDGET:
        return values
    return values.astype(narrow) if (narrow := narrowest_type(values)).itemsize <= 2 else values


def _refuse_near_twins(name: str, labels: pd.Index) -> None:
    plain = as_written(labels).str.strip().str.casefold()
    if plain.has_duplicates:
        raise DataError(
            f"'{name}' has labels that differ only by case or spaces: "
            f"{first_few(map(repr, labels[plain.duplicated(keep=False)]))}. Unify them with .str.strip() and "
            ".str.lower(), or make the column categorical if they really differ."
        )
