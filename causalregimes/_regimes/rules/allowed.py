"""The options that are open to each subject: van der Laan and Petersen (2007), section 1.3."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows, rows_where
from causalregimes._core.errors import DataError
from causalregimes._formula.evaluate import as_mask
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._formula.values import Coding, Invalid, Value
from causalregimes._panel.coverage import disjoint_masks, place
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.view import View


class Allowed:
    """On a row that no allowed: clause covers, every level is open."""

    def __init__(self, clauses: Sequence[Clause], decisions: Decisions, scope: Scope) -> None:
        self.decisions, self.scope, self.panel = decisions, scope, decisions.panel
        self.placed = place(clauses, self.panel)

    def options(
        self,
        extras: Mapping[str, Value],
        fitted: Callable[[int], Array] | None,
        label: str,
        state: Callable[[object], State],
    ) -> Array:
        """Which levels are allowed on each row. `fitted(0)` gives the propensities, and `fitted(1)` the numerator's."""
        panel, made = self.panel, self.decisions.made
        is_allowed = np.ones_like(self.decisions.indicators)
        for name in panel.treatment_columns:
            is_open, span = self.decisions.open_levels(name), panel.rows_of(name)
            is_allowed[:, span] = np.pad(is_open, (0, len(is_allowed) - len(is_open)))[:, None] | ~made[span]
        masks = disjoint_masks(self.placed, panel, self.scope, made, undecided=True, extras=extras)
        for item, mask in zip(self.placed, masks, strict=True):
            coding, rows = panel.treatment_at(item.stage or 0).coding, rows_where(mask)
            assert coding is not None and item.clause.rule is not None
            scope = {**self.scope, **(_learnt(fitted, rows, coding) if fitted else {})}
            for code, level in enumerate(coding.numbers) if mask.any() else ():
                view = View(panel, rows, current=level, extras=extras)
                is_allowed[code, rows] &= as_mask(item.clause.rule, view, scope, item.purpose, state((item, code)))
        if (stuck := ~is_allowed.max(axis=0)).any():
            raise DataError(
                f"For {label}, no treatment is allowed on {panel.locate(stuck)}, first at "
                f"{View(panel, panel.layout.all).when(stuck)}. Loosen allowed:, so that some level is always open."
            )
        return is_allowed

    def limited_without_decision(self, extras: Mapping[str, Value]) -> Array:
        """The rows that hold no decision, on which a stated set allows the level taken and refuses another."""
        panel, idle = self.panel, ~self.decisions.made
        is_allowed = np.ones_like(self.decisions.indicators)
        try:
            masks = disjoint_masks(self.placed, panel, self.scope, idle, extras=extras)
            for item, mask in zip(self.placed, masks, strict=True):
                assert item.clause.rule is not None
                for code, level in enumerate(panel.treatment_at(item.stage or 0).levels) if mask.any() else ():
                    view = View(panel, rows_where(mask), current=level, extras=extras)
                    is_allowed[code, mask] = as_mask(item.clause.rule, view, self.scope, item.purpose, {})
        except DataError:  # what allowed: reads need not be recorded where nothing is decided
            return np.zeros_like(idle)
        return (is_allowed & self.decisions.indicators).max(axis=0) & ~is_allowed.min(axis=0)


def _learnt(fitted: Callable[[int], Array], rows: Rows, coding: Coding) -> dict[str, Callable[[pd.Series], Array]]:
    def pick(probabilities: Array, levels: pd.Series) -> Array:
        if not isinstance(levels, pd.Series):
            raise Invalid("prob() and ratio() take the treatment itself, as in prob(A) > 0.05.")
        return probabilities[coding.code(levels.iloc[0]), rows]

    return {
        "prob": lambda levels: pick(fitted(0), levels),
        "ratio": lambda levels: pick(fitted(1), levels) / np.maximum(pick(fitted(0), levels), 1e-300),
    }
