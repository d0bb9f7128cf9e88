"""A structural model in the treatment history itself, such as cum(A) + V."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._checks.extrapolation import Reason, beyond_range
from causalregimes._core.arrays import Array, Rows, numbers
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError, as_code
from causalregimes._core.partitions import NeedsAllRows, is_partitioned, reserve, together, total, within
from causalregimes._formula.design import Design, reading_only
from causalregimes._formula.names import Scope, uses_of
from causalregimes._formula.syntax.terms import Terms
from causalregimes._formula.values import Invalid
from causalregimes._inference.blocks import Factored, pieces, with_offsets
from causalregimes._inference.staggered import staggered
from causalregimes._models.matrix import ModelMatrix
from causalregimes._msm.structure.combined import Combined
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._msm.structure.covariates import PURPOSE, Cells, baseline_columns, cells_of, people_of
from causalregimes._msm.structure.offsets import refuse_row_offsets
from causalregimes._msm.structure.working_model import ByCell, Structure
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.imposed import with_histories
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.read import new_panel
from causalregimes._panel.structure import Reading, is_wide_design
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.view import View

History = tuple[float, ...]
"""The treatment at each step from the first decision on. Earlier treatments count as covariates."""

_MOST_LISTED = 10_000


class HistoryStructure(Structure):
    def __init__(
        self, terms: Terms, conditions: Conditions, entries: Entries, row: Sequence[Decisions], scope: Scope
    ) -> None:
        self.row, decisions = row, row[0]
        self._key = reserve()
        self.panel = panel = decisions.panel
        self.decisions, self.entries, self.scope, follow_up = decisions, entries, scope, entries.follow_up
        self._uses = uses_of(terms.factors, panel.names)
        if not any(use.column in conditions.treatments or use.column in conditions.entry_lags for use in self._uses):
            name = as_code(next(iter(panel.treatment_columns)))
            term = f"cum({name})" if len(panel.treatment_columns) < panel.layout.n_steps else name
            raise terms.place.error(
                f"The structural model has no treatment, and there is no regime. Add a term such as "
                f"{term}, or a clause such as '| regime: 1'."
            )
        fixed = [factor for factor in terms.factors if factor not in entries.row_offsets]
        self.covariates = baseline_columns(fixed, panel, {*conditions.timing, *conditions.entry_lags})
        self.covariates = list(dict.fromkeys(chain(self.covariates, *conditions.entry_lags.values())))
        is_by_time = follow_up.kind != "end" and self.has_cells
        of_time = reading_only(terms, {panel.time}, panel.names)
        self.design = Design(terms, scope, PURPOSE, shared=of_time if is_by_time else (), takes_offsets=True)
        self.rows = follow_up.horizon_rows
        reading = Reading.learnt(self.design, View(panel, self.rows))
        first = np.searchsorted(self.rows, panel.layout.offsets[list(follow_up.horizons)]) * is_by_time
        self._times: Array | None = None
        """The number of the loading of each of `rows`, unless that is its horizon's."""
        if not self.has_cells and (staggering := self.design.staggered(of_time, reading.values)):
            self.design, self._times, first = staggering
        reading.design = self.design
        self._observed: Reading | Array = reading if is_wide_design(self.design, panel) else reading.features()
        """A wide model's features are made for some rows at a time."""
        self._place = np.zeros(panel.layout.n_rows, int)
        self._place[self.rows] = np.arange(len(self.rows))
        self._loadings = self.design.loadings(View(panel, self.rows[first]), reading.at(first))
        self.lead = min(int(panel.layout.step[d.made.argmax()]) for d in row)

    @property
    def n_steps(self) -> int:
        """How many treatments a whole history has. If all enter late or leave early, nobody has as many."""
        return self.follow_up.n_steps if self.has_cells else self.entries.n_times

    @cached_property
    def combined(self) -> Combined | None:
        return Combined.of(self.row) if len(self.row) > 1 else None

    def treatment_at(self, step: int) -> Treatment:
        return self.combined.treatment if self.combined else self.panel.treatment_at(step)

    def at(self, regime: int, horizon: int, subjects: Rows) -> ByCell:
        """Each subject is a cell, with the terms of their own history."""
        positions = self._place[self.follow_up.rows_at(horizon, numbers(subjects))]
        x = self._features(positions)
        if self._times is None:
            terms = Factored(self._loadings[self.follow_up.horizons.index(horizon)], x)
        else:
            terms = Factored(self._side_by_side, staggered(x, self._times[positions], len(self._loadings)))
        return ByCell(terms, 1.0, slice(None))

    def _features(self, positions: Array) -> Array:
        observed = self._observed
        return observed.features(positions) if isinstance(observed, Reading) else observed.take(positions, axis=1)

    @cached_property
    def _side_by_side(self) -> Array:
        return np.hstack(list(self._loadings))

    def matrix(self) -> Array:
        """Terms by `rows`."""
        if not self.design.shared and isinstance(self._observed, np.ndarray):
            return self._observed
        return self.design.matrix(View(self.panel, self.rows))

    @cached_property
    def structured(self) -> ModelMatrix | None:
        """The same terms, if they are wide, have an intercept, and so keep their structure in a Cox model."""
        if not is_wide_design(self.design.sharing(()), self.panel) or self.design.columns[0] or self.design.n_offsets:
            return None
        matrix = ModelMatrix(self.design.terms, self.scope, PURPOSE, View(self.panel, self.rows))
        return matrix if matrix.structure else None

    def predictor(self, params: Array) -> Array:
        """The linear predictor on each of `rows`, those with an outcome."""
        which = self._times
        if which is None:
            which = np.searchsorted(self.follow_up.horizons, self.panel.layout.step[self.rows])
        coefficients = with_offsets(params, len(self.design.columns)) @ self._loadings
        positions = np.arange(len(self.rows))
        parts = (positions[at] for at in pieces(len(positions)))
        return np.concatenate([np.einsum("rk,kr->r", coefficients[which[at]], self._features(at)) for at in parts])

    @cached_property
    def paths(self) -> Array:
        """Each subject's treatments, steps by subjects; NaN once they have left."""
        layout = self.panel.layout
        paths = np.full((layout.n_steps, layout.n_subjects), np.nan)
        for k, step in enumerate(layout.at):
            paths[k, : layout.sizes[k]] = np.nan_to_num(
                (self.combined.codes if self.combined else self.decisions.taken)[step],
                nan=self.panel.treatment_at(k).reference,
            )
        return paths

    @cached_property
    def _leading(self) -> Array:
        paths = self.paths if self.lead else np.zeros((0, self.panel.layout.n_subjects))
        return np.nan_to_num(paths[: self.lead], nan=self.panel.treatment_at(0).reference)

    @cached_property
    def cells(self) -> Cells:
        return cells_of(self.panel, self.covariates, self._leading)

    def distinct_paths(self, subjects: Array, start: int, stop: int) -> list[History]:
        """These subjects' distinct treatments over some steps, in order."""

        def in_partition() -> set[History]:
            codes = np.zeros(len(subjects), int)
            for treatments in self.paths[start:stop, subjects]:
                positions, values = pd.factorize(treatments)
                codes = pd.factorize(codes * len(values) + positions)[0]
            members = subjects[np.unique(codes, return_index=True)[1]]
            return set(map(tuple, self.paths[start:stop, members].T.tolist()))

        histories = total(
            "the histories that occur",
            in_partition,
            lambda first, second: first if len(first) > _MOST_LISTED else first | second,
        )
        if is_partitioned() and len(histories) > _MOST_LISTED:
            raise NeedsAllRows(
                f"The data hold over {_MOST_LISTED:,} treatment histories, too many to list from a Dask frame. Name "
                "those that matter, in contrast(), curves() or regimes=."
            )
        return sorted(histories)

    @cached_property
    def _reached(self) -> Array:
        """How many of each subject's treatments come before an outcome."""
        layout, follow_up = self.panel.layout, self.follow_up
        return np.minimum(layout.lengths - follow_up.censoring.lost[layout.last], follow_up.n_steps)

    def is_taken(self, path: History) -> bool:
        """Whether anyone here takes these treatments, and reaches an outcome."""
        stop = self.follow_up.n_steps if self.follow_up.kind == "end" else self.lead + len(path)
        taken = self.paths[self.lead : self.lead + len(path), self._reached >= stop]
        return bool((taken == np.array(path)[:, None]).all(axis=0).any())

    def taking(self, regime: History, among: Array) -> Iterator[Array]:
        """For each row since entry, the rows of those of the marked entries who have taken this history so far."""
        layout, follows = self.panel.layout, among.copy()
        for k, step in enumerate(layout.at[: self.lead + len(regime)]):
            if k >= self.lead:
                follows &= self.paths[k] == regime[k - self.lead]
            yield step.start + np.flatnonzero(follows[: layout.sizes[k]])

    def _require_levels(self) -> None:
        if not all(treatment.coding for treatment in self.panel.treatments.values()):
            raise OptionError(
                "The treatment is continuous, so its histories cannot be listed. Use contrast() or predict()."
            )

    @cached_property
    def regimes(self) -> list[History]:
        """The distinct histories that reach an outcome, less those that are the start of a longer one."""
        self._require_levels()
        n_steps = self.follow_up.n_steps
        lengths = range(n_steps, n_steps - 1 if self.follow_up.kind == "end" else self.lead, -1)
        with within(self._key):
            by_length = together(
                partial(self.distinct_paths, np.flatnonzero(self._reached == length), self.lead, length)
                for length in lengths
            )
        histories: list[History] = []
        starts: set[History] = set()
        for length, paths in zip(lengths, by_length, strict=True):
            starts = {path[: length - self.lead] for path in starts}
            new = [path for path in paths if path not in starts]
            histories, starts = histories + new, starts | set(new)
        return histories

    @cached_property
    def _people(self) -> pd.DataFrame:
        return people_of(self.panel, self.covariates, self.cells.members)

    def people(self) -> pd.DataFrame:
        columns = [*self.covariates, *(self.panel.treatment_columns if self.lead else ())]
        return people_of(self.panel, columns, cells_of(self.panel, columns).members)

    def index(self) -> pd.DataFrame:
        return pd.DataFrame({"history": list(map(self.label, self.regimes))})

    def label(self, regime: History) -> str:
        return ",".join(self._levels(regime))

    def _levels(self, regime: History) -> list[str]:
        levels = [self.treatment_at(self.lead + k).label(number) for k, number in enumerate(regime)]
        return [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]

    def resolve(self, regime: Any) -> History:
        steps = range(self.lead, self.n_steps)
        if (
            isinstance(regime, str)
            and "," in regime
            and regime in (known := {self.label(path): path for path in self.regimes})
        ):
            return known[regime]
        try:
            named = self.combined.labels_of(regime, len(steps)) if self.combined else regime
            levels = [named] * len(steps) if np.ndim(named) == 0 else list(named)
            if len(levels) != len(steps):
                raise OptionError(f"Name a history by one level for all times, or by a list of {len(steps)} levels.")
            return tuple(self.treatment_at(k).number(level) for k, level in zip(steps, levels, strict=True))
        except OptionError:
            raise
        except (Invalid, TypeError, ValueError) as error:
            raise OptionError(f"{regime!r} is not a treatment history: {error}") from None

    def beyond_data(self, regime: History) -> Reason | None:
        is_of_levels = all(number in self.treatment_at(self.lead + k).levels for k, number in enumerate(regime))
        if not (is_of_levels and all(treatment.coding for treatment in self.panel.treatments.values())):
            names = [self.panel.treatment_at(self.lead + k).name for k in range(len(regime))]
            taken = self.decisions.taken
            doses = {name: np.array(regime)[np.array(names) == name] for name in names}
            return next(
                filter(None, (beyond_range(n, given, taken[self.panel.rows_of(n)]) for n, given in doses.items())), None
            )
        paths, changes = self.paths[self.lead :], list(dict.fromkeys(pairwise(regime)))
        counts = total(
            "the changes of treatment",
            lambda: {(a, b): np.sum((paths[:-1] == a) & (paths[1:] == b)) for a, b in changes},
        )
        for k, change in enumerate(pairwise(regime)):
            if not counts[change]:
                before, after = self._levels(regime)[k : k + 2]
                return {"case": "change", "before": before, "after": after}
        if self.panel.times is None or self.combined or self.panel.usage.has_trials:
            return None
        takers = total(
            "the takers of each level", lambda: np.array([np.sum(paths[k] == a) for k, a in enumerate(regime)])
        )
        for k, level in enumerate(self._levels(regime)):
            if not takers[k] and len(self.treatment_at(self.lead + k).levels) > 2:
                return {"case": "level", "level": level, "stage": self.panel.step_name(self.lead + k)}
        return None

    def under(self, regime: History, people: pd.DataFrame | None = None) -> Panel:
        """A panel in which each cell, or each row of `people`, is a subject who takes these treatments."""
        refuse_row_offsets(self.entries)
        panel = self.panel
        if people is None:
            people, leading = self._people, self._leading[:, self.cells.members]
        else:
            given = new_panel(people, panel, [*self.covariates, *(panel.treatment_columns if self.lead else ())])
            leading = np.array([given.column(name).data for name in panel.treatment_columns for _ in range(self.lead)])
            people = given.frame[self.covariates]
        if any(use.column == panel.time for use in self._uses) and not panel.calendar:
            panel.common_times("A structural model that uses time")
        imposed = np.repeat(np.array(regime)[:, None], len(people), axis=1)
        if self.combined:
            return with_histories(panel, people, self.combined.levels[imposed.astype(int)])
        return with_histories(panel, people, np.vstack([leading.reshape(self.lead, len(people)), imposed]))

    def x(self, regime: History, people: pd.DataFrame | None = None) -> Factored:
        return self.x_on(self.under(regime, people))

    def x_on(self, panel: Panel) -> Factored:
        steps = [step for step in self.follow_up.horizons if step < panel.layout.n_steps]
        loadings = self._loadings[: len(steps)]
        if not self.has_cells:  # unlike the data's, this panel's subjects share their times
            steps = list(range(panel.layout.n_steps))
            loadings = self.design.loadings(View(panel, panel.layout.offsets[:-1]))
        x = self.design.features(View(panel, np.concatenate([numbers(panel.layout.at[step]) for step in steps])))
        return Factored(loadings, x.reshape(len(x), len(steps), -1).swapaxes(0, 1))

    def x_as_given(self, data: Any) -> tuple[Array, pd.Index]:
        columns = sorted({use.column for use in self._uses})
        is_long = any(use.through for use in self._uses)
        panel = new_panel(data, self.panel, columns, long=is_long)
        if self.follow_up.kind != "end":
            return self.design.matrix(View(panel, np.argsort(panel.source))), panel.frame.index
        n_steps = self.panel.layout.lengths[self.follow_up.finished].min()
        if panel.id and (short := panel.layout.lengths < n_steps).any():
            self.panel.usage.warn("history-length", subjects=panel.name_subjects(short), is_short=True, length=n_steps)
        if panel.id and (long := panel.layout.lengths > (most := self.panel.layout.n_steps)).any():
            self.panel.usage.warn("history-length", subjects=panel.name_subjects(long), is_short=False, length=most)
        x = self.design.matrix(View(panel, panel.layout.last))
        return x[:, panel.by_id], panel.ids[panel.by_id]
