"""Takes each observed treatment history as a regime, with the numerator of the weights as its h."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from causalregimes._arrays import BUDGET, Array, Cache, Rows, rows_where
from causalregimes._errors import DataError, EstimationError
from causalregimes._inference.blocks import Factored
from causalregimes._models.influence import Influence
from causalregimes._models.probability import ProbabilityFit, ProbabilityModel
from causalregimes._models.propensity import Propensities
from causalregimes._msm.over_histories import History, HistoryStructure
from causalregimes._msm.structure import ByCell, WorkingModel
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.layout import Layout
from causalregimes._panel.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View
from causalregimes._regimes.assignment import Assignment

MAX_HISTORIES = 1_024
_CURE = "Name the regimes that matter with regime: or regimes=, or use method='ipw' (not with risk())."


class _Factor(NamedTuple):
    """One numerator model's inputs, on some rows of a history."""

    rows: Array
    x: Array
    y: Array


class _Imposed(NamedTuple):
    """A history imposed on every cell: its rows, those that could happen, and each numerator's inputs."""

    layout: Layout
    possible: Array
    factors: list[_Factor]


class Histories(WorkingModel):
    """As a working model, it needs to be `weighted_by` the fitted numerators."""

    _fits: Sequence[ProbabilityFit]
    _h: Cache[Array]

    def __init__(self, structure: HistoryStructure, numerators: list[tuple[ProbabilityModel, list[Placed]]]) -> None:
        self.structure, self.numerators, self.decisions = structure, numerators, structure.decisions
        panel, follow_up = structure.panel, structure.follow_up
        if not all(treatment.coding for treatment in panel.treatments.values()):
            raise DataError("The treatment is continuous, so its histories cannot be listed. Use method='ipw'.")
        if (
            follow_up.kind == "end"
            and (short := follow_up.finished & (panel.layout.lengths < panel.layout.n_steps)).any()
        ):
            raise DataError(f"The histories of {panel.name_subjects(short)} are shorter than the rest. {_CURE}")
        panel.common_times("Taking treatment histories as regimes")
        owned = _own_horizons(structure)
        self.paths, self._owned = list(owned), list(owned.values())
        count = sum(map(len, self._owned))
        if count > MAX_HISTORIES:
            raise EstimationError(
                f"There are {count:,} distinct treatment histories, and this method takes each as a regime; "
                f"the limit is {MAX_HISTORIES:,}. {_CURE}"
            )
        self.labels = list(map(structure.label, self.paths))
        self._forced = [self._forced_paths(k) for k in range(panel.layout.n_steps)]
        self.n_regimes, self.follow_up, budget = len(self.labels), follow_up, 40 * BUDGET
        self._imposed = Cache(self._impose, lambda built: sum(f.x.size for f in built.factors), budget)
        self._x = Cache(lambda regime: structure.x(self.paths[regime]), lambda terms: terms.x.size, budget)

    def weighted_by(self, numerators: Propensities) -> "Histories":
        other = copy(self)
        other._fits, other._h = numerators.fits, Cache(other._numerator, np.size, BUDGET)
        return other

    def horizons(self, regime: int) -> list[int]:
        return self._owned[regime]

    def _forced_paths(self, step: int) -> set[tuple[float, ...]]:
        """The treatments up to this step of those who have no decision at it."""
        panel = self.structure.panel
        undecided = np.flatnonzero(~self.decisions.made[panel.layout.at[step]])
        paths = set(self.structure.distinct_paths(undecided, 0, step + 1)[0])
        if step >= self.structure.lead and len({path[:-1] for path in paths}) < len(paths):
            raise DataError(
                f"At {panel.step_name(step)}, treatment varies among rows that hold no decision, so a history "
                f"is no regime that could be imposed. {_CURE}"
            )
        return paths

    def last_step(self, regime: int, follow_up: FollowUp) -> int:
        return self._owned[regime][-1]

    def policy(self, regime: int, panel: Panel, decisions: Decisions) -> Array:
        """The probability of each level, on the last rows of simulated lives."""
        step = panel.layout.n_steps - 1
        level = self.paths[regime][step - self.structure.lead]
        return np.array(panel.treatment_at(step).levels)[:, None] == np.full(panel.layout.n_subjects, level)

    def assign(self, regime: int, *_: Propensities) -> Assignment:
        panel, probabilities = self.structure.panel, self.decisions.indicators.copy()
        for k, level in enumerate(self.paths[regime], self.structure.lead):
            step, code = panel.layout.at[k], panel.treatment_at(k).levels.index(level)
            probabilities[:, rows_where(self.decisions.made[step], step.start)] = (
                np.arange(len(probabilities))[:, None] == code
            )
        return Assignment(probabilities, self.decisions.indicators)

    def _impose(self, regime: int) -> _Imposed:
        structure, scope = self.structure, self.structure.scope
        panel = structure.under(self.paths[regime])
        layout = panel.layout
        taken = np.concatenate([panel.column(name, panel.rows_of(name)).data for name in panel.stages])
        decided = np.logical_or.reduce([placed.covers(panel, scope) for placed in self.decisions.placed])
        paths, possible = taken.reshape(layout.n_steps, -1), np.ones(layout.n_rows, bool)
        for k in range(structure.lead, layout.n_steps):
            if len(idle := np.flatnonzero(~decided[layout.at[k]])):
                _, members, which = np.unique(paths[: structure.lead + 1, idle], True, True, axis=1)
                is_forced = [tuple(paths[: k + 1, member]) in self._forced[k] for member in idle[members]]
                possible[layout.at[k].start + idle] = np.array(is_forced)[which.ravel()]
        possible, factors = layout.accumulate(np.logical_and, possible), []
        for model, within in self.numerators:
            part = model.part
            mask = part.placed.covers(panel, scope, np.logical_or.reduce([p.covers(panel, scope) for p in within]))
            rows = np.flatnonzero(mask & possible & (part.step is None or layout.step == part.step))
            delay = layout.n_subjects * model.target.nodes[0].first_outcome  # it counts from the next outcome on
            rows = rows[rows + delay < layout.n_rows]
            coding = panel.treatment_at(part.step or 0).coding
            y = coding.codes(taken[rows]) if coding and model.target.is_treatment else np.zeros(len(rows), np.int8)
            factors.append(_Factor(rows + delay, model.inputs(View(panel, rows)) if len(rows) else model.x[:, :0], y))
        return _Imposed(layout, possible, factors)

    def _numerator(self, regime: int) -> Array:
        """Steps by cells."""
        layout, possible, factors = self._imposed(regime)
        h = possible.astype(float)
        for fit, (rows, x, y) in zip(self._fits, factors, strict=True):
            if len(rows):
                h[rows] *= fit.model.likelihood.observed(fit.root.params, x, y)
        return layout.accumulate(np.multiply, h).reshape(layout.n_steps, -1)

    def at(self, regime: int, horizon: int, subjects: Rows) -> ByCell:
        terms = self._x(regime).at(self.follow_up.horizons.index(horizon))
        return ByCell(terms, self._h(regime)[horizon], self.structure.cells.of[subjects])

    def differentiate_h(self, regime: int, horizon: int, subjects: Rows, slopes: Factored, into: Influence) -> None:
        (layout, _, factors), cells = self._imposed(regime), self.structure.cells
        by_cell = np.array([np.bincount(cells.of[subjects], line, len(cells)) for line in slopes.x])
        for fit, (rows, x, y) in zip(self._fits, factors, strict=True):
            if count := np.searchsorted(rows, layout.offsets[horizon + 1]):
                likelihood, given = fit.model.likelihood, (fit.root.params, x[:, :count], y[:count])
                scores = likelihood.scores(*given, likelihood.observed(*given))
                into.jacobian[:, into.places[fit]] += slopes.loading @ (
                    by_cell[:, rows[:count] % len(cells)] @ scores.T
                )


def _own_horizons(structure: HistoryStructure) -> dict[History, list[int]]:
    """Histories that agree so far are one regime so far, and the first of them stands for it."""
    seen: set[tuple[int, History]] = set()
    owned, lead = {}, structure.lead
    for path in structure.regimes:
        starts = [(k, path[: max(k + 1 - lead, 0)]) for k in structure.follow_up.horizons if k < lead + len(path)]
        owned[path] = [k for k, start in starts if (k, start) not in seen]
        seen.update(starts)
    return {path: steps for path, steps in owned.items() if steps}
