"""For g-computation over treatment histories: each observed one is a regime, and the numerator is its h."""

from typing import NamedTuple

import numpy as np

from causalregimes._arrays import Array, Recomputed, rows_where
from causalregimes._backends.msm.over_histories import HistoryStructure
from causalregimes._errors import DataError, EstimationError
from causalregimes._nuisance.probability import ProbabilityModel
from causalregimes._panel.coverage import Placed
from causalregimes._panel.view import View
from causalregimes._regimes.assignment import Assigner
from causalregimes._regimes.weights import Weights

MAX_HISTORIES = 1_024
_CURE = "Use method='ipw', or name the regimes that matter with regime: or regimes=."


class _Factor(NamedTuple):
    """One numerator model's inputs along a history, and the cell of each."""

    cells: Array
    x: Array
    y: Array


class HistoryAssigner(Assigner):
    def __init__(self, structure: HistoryStructure, numerators: list[tuple[ProbabilityModel, list[Placed]]]) -> None:
        decisions, panel = structure.decisions, structure.panel
        if (short := structure.finished & (panel.layout.lengths < panel.layout.n_steps)).any():
            raise DataError(f"The histories of {panel.name_subjects(short)} are shorter than the rest. {_CURE}")
        panel.common_times("Taking treatment histories as regimes")
        if len(structure.regimes) > MAX_HISTORIES:
            raise EstimationError(
                f"There are {len(structure.regimes):,} distinct treatment histories, and this method fits "
                f"outcome models for each; the limit is {MAX_HISTORIES:,}. {_CURE}"
            )
        super().__init__(decisions, structure.finished, list(map(structure.label, structure.regimes)))
        self.structure, self.numerators = structure, numerators
        self._forced = [self._forced_paths(k) for k in range(panel.layout.n_steps)]
        self._factors = Recomputed(self._build, lambda built: sum(f.x.size for f in built[1]) // 8)

    def _forced_paths(self, step: int) -> set[tuple[float, ...]]:
        """The treatments up to this step of those who have no decision at it."""
        panel = self.structure.panel
        undecided = np.flatnonzero(~self.decisions.made[panel.layout.at[step]])
        paths = set(map(tuple, np.unique(self.structure.paths[: step + 1, undecided].T, axis=0).tolist()))
        if step >= self.structure.lead and len({path[:-1] for path in paths}) < len(paths):
            raise DataError(
                f"At {panel.step_name(step)}, treatment varies among rows that hold no decision, so a history "
                f"is no regime that could be imposed. {_CURE}"
            )
        return paths

    def _chances(self, regime: int) -> Array:
        panel, chances = self.structure.panel, self.decisions.indicators.copy()
        for k, level in enumerate(self.structure.regimes[regime], self.structure.lead):
            step, code = panel.layout.at[k], panel.treatment_at(k).levels.index(level)
            chances[:, rows_where(self.decisions.made[step], step.start)] = np.arange(len(chances))[:, None] == code
        return chances

    def _build(self, regime: int) -> tuple[Array, list[_Factor]]:
        """The cells for which the history is possible, and each numerator's inputs."""
        structure, scope = self.structure, self.structure.scope
        panel = structure.under(structure.regimes[regime])
        layout = panel.layout
        taken = np.concatenate([panel.column(name, panel.rows_of(name)).data for name in panel.stages])
        decided = np.logical_or.reduce([placed.covers(panel, scope) for placed in self.decisions.placed])
        paths, possible = taken.reshape(layout.n_steps, -1), np.ones(layout.n_subjects, bool)
        for k in range(structure.lead, layout.n_steps):
            if len(idle := np.flatnonzero(~decided[layout.at[k]])):
                distinct, which = np.unique(paths[: k + 1, idle].T, axis=0, return_inverse=True)
                possible[idle] &= np.array([tuple(path) in self._forced[k] for path in distinct.tolist()])[
                    which.ravel()
                ]
        factors = []
        for model, within in self.numerators:
            part = model.part
            mask = part.placed.covers(panel, scope, np.logical_or.reduce([p.covers(panel, scope) for p in within]))
            rows = np.flatnonzero(mask & possible[layout.subject] & (part.step is None or layout.step == part.step))
            coding = panel.treatment_at(part.step or 0).coding
            y = coding.codes(taken[rows]) if coding and model.target.is_treatment else np.zeros(len(rows), np.int8)
            x = model.inputs(View(panel, rows)) if len(rows) else model.x[:, :0]
            factors.append(_Factor(layout.subject[rows], x, y))
        return possible, factors

    def h(self, regime: int, weights: Weights) -> Array:
        possible, factors = self._factors(regime)
        h = possible.astype(float)
        for fit, (cells, x, y) in zip(weights.numerators, factors, strict=True):
            np.multiply.at(h, cells, fit.model.likelihood.observed(fit.root.params, x, y))
        return h

    def h_slopes(self, regime: int, weights: Weights, on_log_h: Array) -> list[Array]:
        """Slopes in each numerator's parameters, given those in the logarithm of each cell's h."""
        slopes = []
        for fit, (cells, x, y) in zip(weights.numerators, self._factors(regime)[1], strict=True):
            likelihood, params = fit.model.likelihood, fit.root.params
            slopes.append(on_log_h[:, cells] @ likelihood.scores(params, x, y, likelihood.observed(params, x, y)).T)
        return slopes
