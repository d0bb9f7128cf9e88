"""Takes each possible treatment history as a regime, with the numerator of the weights as its h."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import BUDGET, Array, Rows, rows_where
from causalregimes._core.caching import Store, cached_property
from causalregimes._core.errors import DataError, EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import together, total
from causalregimes._inference.blocks import Factored
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.structure.over_histories import History, HistoryStructure
from causalregimes._msm.structure.possible_histories import possible_histories, transitions
from causalregimes._msm.structure.working_model import ByCell, WorkingModel
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.layout import Layout
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.view import View
from causalregimes._regimes.rules.assignment import Assignment, Assignments

_FEW_FOLLOWERS, _SMALL_SHARE = 30, 0.1
_CURE = "Name the regimes that matter with regime: or regimes=, or use method='ipw', with hazard() for risk()."


class _Factor(NamedTuple):
    """One numerator model's inputs, on some rows of a history."""

    rows: Array
    x: Array
    y: Array


class _Imposed(NamedTuple):
    """A history imposed on every cell: its rows, those that could happen, each numerator's inputs, and x."""

    layout: Layout
    possible: Array
    factors: list[_Factor]
    terms: Factored


class Histories(WorkingModel):
    """As a working model, it needs to be `weighted_by` the fitted numerators."""

    _fits: Sequence[ProbabilityFit]
    _kept_h: Store[Array]

    def __init__(
        self,
        structure: HistoryStructure,
        nodes: Nodes,
        numerators: list[tuple[ProbabilityModel, list[Placed]]],
        is_weighted: bool,
        findings: Findings,
        cure: str = _CURE,
    ) -> None:
        self._cure = cure
        self.structure, self.numerators, self.decisions = structure, numerators, structure.decisions
        panel, follow_up, self._runs = structure.panel, structure.follow_up, nodes.runs
        if not all(treatment.coding for treatment in panel.treatments.values()):
            raise DataError("The treatment is continuous, so its histories cannot be listed. Use method='ipw'.")
        if (
            follow_up.kind == "end"
            and (short := follow_up.finished & (panel.layout.lengths < panel.layout.n_steps)).any()
        ):
            raise DataError(f"The histories of {panel.name_subjects(short)} are shorter than the rest. {self._cure}")
        panel.common_times("Taking treatment histories as regimes")
        self._forced = together(partial(self._forced_paths, k) for k in range(panel.layout.n_steps))
        shares = transitions(
            self.decisions,
            structure.combined.codes if structure.combined else self.decisions.codes,
            structure.lead,
            follow_up.horizons[-1] + 1,
        )
        codes, covered = possible_histories(shares, len(follow_up.horizons) > 1)
        if covered < 1:
            if is_weighted and covered < max(
                _SMALL_SHARE, _FEW_FOLLOWERS / total("the subjects", panel.owns(panel.layout.at[0]).sum)
            ):
                raise EstimationError(
                    "This method takes each history as a regime. Of the many possible treatment histories, the sum "
                    f"runs over {len(codes):,}, which {covered:.1%} take. That is too few. {self._cure}"
                )
            findings.add("sampled-histories", count=len(codes), share=covered)
        levels = [structure.treatment_at(k).levels for k in range(structure.lead, follow_up.n_steps)]
        paths = [
            tuple(step_levels[code] for step_levels, code in zip(levels, path, strict=False)) for path in codes.tolist()
        ]
        horizons = _horizons_by_history(structure, paths)
        self.paths, self._horizons = list(horizons), list(horizons.values())
        self.labels, self.n_regimes = list(map(structure.label, self.paths)), len(horizons)
        self.entries = structure.entries
        self._kept_imposed = Store[_Imposed](40 * BUDGET)

    def weighted_by(self, numerators: Propensities) -> "Histories":
        weighted = copy(self)
        weighted._fits, weighted._kept_h = numerators.fits, Store(BUDGET)
        return weighted

    def horizons(self, regime: int) -> list[int]:
        return self._horizons[regime]

    def _forced_paths(self, step: int) -> set[History]:
        """The treatments up to this step of those who have no decision at it."""
        panel = self.structure.panel
        undecided = np.flatnonzero(~self.decisions.made[panel.layout.at[step]])
        paths = set(self.structure.distinct_paths(undecided, 0, step + 1))
        if step >= self.structure.lead and len({path[:-1] for path in paths}) < len(paths):
            raise DataError(
                f"At {panel.step_name(step)}, treatment varies among rows that hold no decision, so a history "
                f"is no regime that could be imposed. {self._cure}"
            )
        return paths

    @cached_property
    def _forced_changes(self) -> list[set[History]]:
        """At each step, the level before and the level that follows without a decision; at any step, in long data."""
        changes = [{path[-2:] for path in paths} for paths in self._forced]
        if len(self.structure.panel.treatment_columns) > 1:
            return changes
        always = set().union(*changes[self.structure.lead + 1 :])
        return [
            at_step | {pair for pair in always if all(pair[0] != seen[0] for seen in at_step)} for at_step in changes
        ]

    def _is_forced(self, path: History) -> bool:
        """Whether its last level is what follows without a decision: as it did for anyone like it, if there was one."""
        seen, changes = self._forced[len(path) - 1], self._forced_changes[len(path) - 1]
        if any((*path[:-1], level) in seen for level in self.structure.panel.treatment_at(len(path) - 1).levels):
            return path in seen
        return [pair for pair in changes if pair[:-1] == path[-2:-1]] == [path[-2:]]

    def level(self, regime: int, step: int, slot: int) -> float:
        level, combined = self.paths[regime][step - self.structure.lead], self.structure.combined
        return float(combined.levels[int(level), slot]) if combined else level

    def assign(self, regime: int, *_: Propensities) -> Assignments:
        return Assignments(
            tuple(self._assign(regime, slot, decisions) for slot, decisions in enumerate(self.structure.row)),
            self._runs,
        )

    def _assign(self, regime: int, slot: int, decisions: Decisions) -> Assignment:
        panel, probabilities, lead = decisions.panel, decisions.indicators.copy(), self.structure.lead
        for k in range(lead, lead + len(self.paths[regime])):
            step, code = panel.layout.at[k], panel.treatment_at(k).levels.index(self.level(regime, k, slot))
            is_level = np.arange(len(probabilities))[:, None] == code
            probabilities[:, rows_where(decisions.made[step], step.start)] = is_level
        return Assignment(probabilities, decisions.indicators)

    @cached_property
    def _deciding(self) -> list[Placed]:
        """The first treatment's clauses, with conditions that a history can answer."""
        clauses = dict.fromkeys(placed for _, within in self.numerators for placed in within)
        return [
            p
            for p in clauses
            if p.clause.label == "treat" and p.clause.variable in self.decisions.panel.treatment_columns
        ]

    def _imposed(self, regime: int) -> _Imposed:
        return self._kept_imposed.get(
            regime, self._impose, lambda built: built.terms.x.size + sum(f.x.size for f in built.factors)
        )

    def _impose(self, regime: int) -> _Imposed:
        try:
            return self._built(regime)
        except DataError:
            if self.structure.is_taken(path := self.paths[regime]):
                raise
        # Nobody took it, and a term has no level for it, so it has no share.
        layout = Layout(np.full(len(self.structure.cells), self.structure.lead + len(path)))
        nothing = [_Factor(np.zeros(0, int), np.zeros(0), np.zeros(0))] * len(self.numerators)
        terms = self.structure.at(0, self.follow_up.horizons[0], slice(0, 0)).terms
        shape = len(self.follow_up.horizons), len(terms.x)
        empty = Factored(np.zeros((shape[0], *terms.loading.shape)), np.zeros((*shape, layout.n_subjects)))
        return _Imposed(layout, np.zeros(layout.n_rows, bool), nothing, empty)

    def _built(self, regime: int) -> _Imposed:
        structure, scope = self.structure, self.structure.scope
        panel = structure.under(self.paths[regime])
        layout = panel.layout
        taken = np.concatenate([panel.column(name, panel.rows_of(name)).data for name in panel.treatment_columns])
        decided = np.logical_or.reduce([placed.covers(panel, scope) for placed in self._deciding])
        paths, possible = taken.reshape(layout.n_steps, -1), np.ones(layout.n_rows, bool)
        for k in range(structure.lead, layout.n_steps):
            if len(idle := np.flatnonzero(~decided[layout.at[k]])):
                _, members, which = np.unique(paths[: structure.lead + 1, idle], True, True, axis=1)
                is_forced = [self._is_forced(tuple(paths[: k + 1, member])) for member in idle[members]]
                possible[layout.at[k].start + idle] = np.array(is_forced)[which.ravel()]
        possible = layout.accumulate(np.logical_and, possible)
        factors = []
        for model, within in self.numerators:
            part = model.part
            mask = part.placed.covers(panel, scope, np.logical_or.reduce([p.covers(panel, scope) for p in within]))
            rows = np.flatnonzero(mask & possible & (part.step is None or layout.step == part.step))
            delay = layout.n_subjects * model.target.nodes[0].first_outcome  # it counts from the next outcome on
            rows = rows[rows + delay < layout.n_rows]
            y = np.zeros(len(rows), np.int8)
            if len(rows) and (variable := model.variable) and variable.coding:
                y = variable.coding.codes(panel.column(variable.name, rows).data)
            factors.append(_Factor(rows + delay, model.inputs(View(panel, rows)) if len(rows) else model.x[:, :0], y))
        return _Imposed(layout, possible, factors, structure.x_on(panel))

    def _numerator(self, regime: int) -> Array:
        """The numerator of the history's weight: steps by cells."""
        layout, possible, factors, _ = self._imposed(regime)
        h = possible.astype(float)
        for fit, (rows, x, y) in zip(self._fits, factors, strict=True):
            if len(rows):
                h[rows] *= fit.model.likelihood.observed(fit.root.params, x, y)
        return layout.accumulate(np.multiply, h).reshape(layout.n_steps, -1)

    def at(self, regime: int, horizon: int, subjects: Rows) -> ByCell:
        terms = self._imposed(regime).terms.at(self.follow_up.horizons.index(horizon))
        h = self._kept_h.get(regime, self._numerator, np.size)
        return ByCell(terms, h[horizon], self.structure.cells.of[subjects])

    def differentiate_h(self, regime: int, horizon: int, subjects: Rows, slopes: Factored, into: Influence) -> None:
        (layout, _, factors, _), cells = self._imposed(regime), self.structure.cells
        by_cell = np.array([np.bincount(cells.of[subjects], slope, len(cells)) for slope in slopes.x])
        for fit, (rows, x, y) in zip(self._fits, factors, strict=True):
            if count := np.searchsorted(rows, layout.offsets[horizon + 1]):
                likelihood, given = fit.model.likelihood, (fit.root.params, x[:, :count], y[:count])
                scores = likelihood.scores(*given, likelihood.observed(*given))
                into.jacobian[:, into.places[fit]] += slopes.loading @ (
                    by_cell[:, rows[:count] % len(cells)] @ scores.T
                )


def _horizons_by_history(structure: HistoryStructure, paths: list[History]) -> dict[History, list[int]]:
    """Histories that agree so far are one regime so far, and the first of them stands for it."""
    seen: set[tuple[int, History]] = set()
    horizons, lead = {}, structure.lead
    for path in paths:
        starts = [(k, path[: max(k + 1 - lead, 0)]) for k in structure.follow_up.horizons if k < lead + len(path)]
        horizons[path] = [k for k, start in starts if (k, start) not in seen]
        seen.update(starts)
    return {path: steps for path, steps in horizons.items() if steps}
