"""The rows on which a treatment is decided, and what was decided."""

from dataclasses import dataclass, replace

import numpy as np

from causalregimes._core.arrays import Array, rows_where
from causalregimes._core.caching import cached_property
from causalregimes._formula.evaluate import complete
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._panel.coverage import Placed, disjoint_masks, place
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View


@dataclass(frozen=True, eq=False)
class Decisions:
    """`masks` holds the rows of each treat: clause, and `made` all of them.

    `taken` is each row's treatment as a number. It may be NaN where no decision is made. For simulated
    lives, `model` holds the real decisions.
    """

    panel: Panel
    placed: list[Placed]
    masks: list[Array]
    made: Array
    taken: Array
    model: "Decisions | None" = None

    @property
    def n_levels(self) -> int:
        return max(
            len(treatment.levels)
            for name, treatment in self.panel.treatments.items()
            if name in self.panel.treatment_columns
        )

    @cached_property
    def codes(self) -> Array:
        """The position of each row's level; 0 where there is none."""
        codes = np.zeros(len(self.taken), np.int8)
        for name, treatment in self.panel.treatments.items():
            if treatment.coding and name in self.panel.treatment_columns:
                rows = self.panel.rows_of(name)
                codes[rows] = np.maximum(treatment.coding.codes(self.taken[rows]), 0)
        return codes

    @cached_property
    def indicators(self) -> Array:
        """For each level, the rows that took it."""
        return self.codes == np.arange(self.n_levels, dtype=np.int8)[:, None]

    @cached_property
    def _open(self) -> dict[str, Array]:
        spans = {
            name: (self.panel.rows_of(name), len(self.panel.treatments[name].levels))
            for name in self.panel.treatment_columns
        }
        return {
            name: (self.indicators[:count, rows] & self.made[rows]).max(axis=1) for name, (rows, count) in spans.items()
        }

    def open_levels(self, treatment: str) -> Array:
        """Which levels anyone was given by a decision. A stage that gave only one rules none out."""
        is_open = (self.model or self)._open[treatment]
        return np.ones_like(is_open) if is_open.sum() < 2 else is_open

    def setting(self, code: int, only_open: bool = False) -> Array:
        """A `View.current` for all rows that puts every decision at this level, where its stage has one."""
        current = np.full(len(self.taken), np.nan)
        for name in self.panel.treatment_columns:
            if code < len(levels := self.panel.treatments[name].levels) and (not only_open or self._open[name][code]):
                current[self.panel.rows_of(name)] = levels[code]
        current[~self.made] = np.nan
        return current


def read_decisions(formula: Formula, panel: Panel, scope: Scope) -> Decisions:
    """Those on the treatment in focus."""
    placed = place(
        [clause for clause in formula.labelled("treat") if clause.variable in panel.treatment_columns], panel
    )
    if panel.joint_treatments:
        placed = [replace(item, tags=tuple(dict.fromkeys((*panel.treatment_columns, *item.tags)))) for item in placed]
    masks = disjoint_masks(placed, panel, scope, undecided=True)
    for item, mask in zip(placed, masks, strict=True):
        if item.clause.condition and not mask.any():
            raise item.clause.condition.error("This condition holds on no row. Change it, or remove the clause.")
        view = View(panel, rows_where(mask))
        complete(view.column(item.clause.variable), view, item.purpose)
    stages = [panel.column(name, panel.rows_of(name)).data for name in panel.treatment_columns]
    taken = stages[0] if len(stages) == 1 else np.concatenate(stages)
    return Decisions(panel, placed, masks, np.logical_or.reduce(masks), taken)
