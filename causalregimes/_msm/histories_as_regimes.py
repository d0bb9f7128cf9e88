"""Takes each observed treatment history as a regime, with the numerator of the weights as its h."""

from typing import NamedTuple

import numpy as np

from causalregimes._arrays import Array, Recomputed, rows_where
from causalregimes._errors import DataError, EstimationError
from causalregimes._models.probability import ProbabilityModel
from causalregimes._msm.over_histories import HistoryStructure
from causalregimes._panel.coverage import Placed
from causalregimes._panel.layout import Layout
from causalregimes._panel.view import View
from causalregimes._regimes.assignment import Assignment
from causalregimes._regimes.weights import Weights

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


class Histories:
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
        self._owned = _own_horizons(structure)
        count = sum(map(len, self._owned))
        if count > MAX_HISTORIES:
            raise EstimationError(
                f"There are {count:,} distinct treatment histories, and this method takes each as a regime; "
                f"the limit is {MAX_HISTORIES:,}. {_CURE}"
            )
        self.labels = list(map(structure.label, structure.regimes))
        self._forced = [self._forced_paths(k) for k in range(panel.layout.n_steps)]
        self._imposed = Recomputed(self._impose, lambda built: sum(f.x.size for f in built.factors) // 8)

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

    def assign(self, regime: int, weights: Weights | None = None) -> Assignment:
        panel, probabilities = self.structure.panel, self.decisions.indicators.copy()
        for k, level in enumerate(self.structure.regimes[regime], self.structure.lead):
            step, code = panel.layout.at[k], panel.treatment_at(k).levels.index(level)
            probabilities[:, rows_where(self.decisions.made[step], step.start)] = (
                np.arange(len(probabilities))[:, None] == code
            )
        return Assignment(probabilities)

    def _impose(self, regime: int) -> _Imposed:
        structure, scope = self.structure, self.structure.scope
        panel = structure.under(structure.regimes[regime])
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
            delay = layout.n_subjects * model.target.is_late  # a loss after the outcome counts from the next row on
            rows = rows[rows + delay < layout.n_rows]
            coding = panel.treatment_at(part.step or 0).coding
            y = coding.codes(taken[rows]) if coding and model.target.is_treatment else np.zeros(len(rows), np.int8)
            factors.append(_Factor(rows + delay, model.inputs(View(panel, rows)) if len(rows) else model.x[:, :0], y))
        return _Imposed(layout, possible, factors)

    def h(self, regime: int, weights: Weights) -> Array:
        """Horizons by cells."""
        layout, possible, factors = self._imposed(regime)
        h = possible.astype(float)
        for fit, (rows, x, y) in zip(weights.numerators, factors, strict=True):
            h[rows] *= fit.model.likelihood.observed(fit.root.params, x, y)
        by_step = layout.accumulate(np.multiply, h).reshape(layout.n_steps, -1)
        return by_step[-1:] if self.structure.follow_up.kind == "end" else by_step

    def h_slopes(self, regime: int, weights: Weights, on_log_h: dict[int, Array]) -> list[Array]:
        """Slopes in each numerator's parameters, given those in the logarithm of each cell's h at some horizons."""
        layout, _, factors = self._imposed(regime)
        on_rows, slopes = np.zeros((len(next(iter(on_log_h.values()))), layout.n_rows)), []
        for horizon, slope in on_log_h.items():
            on_rows[:, layout.at[-1 if self.structure.follow_up.kind == "end" else horizon]] = slope
        onwards = layout.sum_onwards(on_rows)
        for fit, (rows, x, y) in zip(weights.numerators, factors, strict=True):
            likelihood, params = fit.model.likelihood, fit.root.params
            slopes.append(onwards[:, rows] @ likelihood.scores(params, x, y, likelihood.observed(params, x, y)).T)
        return slopes


def _own_horizons(structure: HistoryStructure) -> list[list[int]]:
    """Histories that agree so far are one regime so far, and the first of them stands for it."""
    if structure.follow_up.kind == "end":
        return [[0]] * len(structure.regimes)
    seen: set[tuple[int, tuple[float, ...]]] = set()
    owned = []
    for path in structure.regimes:
        starts = [(k, path[: max(k + 1 - structure.lead, 0)]) for k in range(structure.lead + len(path))]
        owned.append([k for k, start in starts if (k, start) not in seen])
        seen.update(starts)
    return owned
