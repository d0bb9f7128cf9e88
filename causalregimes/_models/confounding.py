"""The outcome, corrected for unmeasured confounding: Robins (1999); Brumback and others (2004).

Let c(a, H) be how much the mean counterfactual outcome of those who take a exceeds that of those who do not. Then
Y - Σ_t c(A_t, H_t) π(1 - A_t | H_t) is free of that confounding. Here c is a value times a shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from causalregimes._checks.coding.reference_level import is_alphabetical
from causalregimes._core.arrays import Array, rows_where
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError, OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import as_numbers
from causalregimes._formula.functions import State
from causalregimes._formula.names import FOLLOWUP, TRIAL, Scope, reads_current, uses
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Coding
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel, Score, probability_models
from causalregimes._models.probability.targets import treatment_targets
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.imposed import with_codes
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.trials import TrialView
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import MissingValues, View

TREATMENT = "A"


@dataclass(frozen=True, eq=False)
class Correction:
    """The correction for each unit of bias, under fitted treatment models. `shape` is given on every row."""

    shape: Array
    fits: Sequence[ProbabilityFit]

    @cached_property
    def totals(self) -> Array:
        """What is taken from each subject's outcome."""
        layout, terms = self.fits[0].model.panel.layout, np.zeros(len(self.shape))
        for fit in self.fits:
            terms[fit.model.part.rows] = 1 - fit.observed
        return layout.totals(terms * self.shape)

    @cached_property
    def _slopes(self) -> list[Array]:
        slopes = []
        for fit in self.fits:
            model = fit.model
            on_rows = fit.observed * self.shape[model.part.rows]
            scores = (s.times(fit.by_subject(step, on_rows[model.steps[step]])) for step, s in fit.scores.items())
            slopes.append(fit.summed_by_subject(scores))
        return slopes

    def scores(self, value: float) -> list[Score]:
        """The derivative of each subject's corrected outcome in the treatment models."""
        return [
            Score(fit, value * np.eye(len(slope)), slope) for fit, slope in zip(self.fits, self._slopes, strict=True)
        ]

    def applied(self, follow_up: FollowUp, value: float) -> FollowUp:
        values = follow_up.values.copy()
        values[follow_up.panel.layout.last] -= value * self.totals * follow_up.finished
        return replace(follow_up, values=values)


@dataclass(frozen=True, eq=False)
class BiasFunction:
    """`models` are the treatment's, if the fit has none of its own. `unit` is a value large enough to matter."""

    shape: Array
    models: Sequence[ProbabilityModel]
    unit: float
    arms: Array
    """For a 0/1 outcome, its mean and that of the shape, among those who took each level at their last decision."""

    @classmethod
    def read(cls, shape: Expression, nodes: Nodes, follow_up: FollowUp, scope: Scope, has_fits: bool) -> "BiasFunction":
        require_two_levels(nodes)
        values = Shape(shape, nodes.decisions, scope).on_all_rows
        models = [] if has_fits else list(probability_models(treatment_targets(nodes), follow_up.panel, scope))
        spread = follow_up.values[follow_up.measured_rows].std() or 1.0
        unit = float(spread / np.sqrt(np.mean(values[nodes.decisions.made] ** 2)))
        return cls(values, models, unit, _arms(values, nodes.decisions, follow_up))

    def check(self, value: float, findings: Findings) -> None:
        """Had those in the other arm taken an arm's level, their risk would be that arm's less c."""
        if (np.abs(self.arms @ [1, -value] - 0.5) > 0.5).any():
            findings.add("impossible-confounding", is_ratio=False)

    def fit(self, fits: Sequence[ProbabilityFit], sampling: Array) -> Correction:
        return Correction(self.shape, [model.fit(sampling) for model in self.models] or fits)


def _arms(shape: Array, decisions: Decisions, follow_up: FollowUp) -> Array:
    layout = decisions.panel.layout
    last = layout.reduce(np.maximum, np.where(decisions.made, np.arange(layout.n_rows), -1))
    is_counted = follow_up.finished & (last >= 0) & follow_up.is_binary
    arms = (is_counted & (decisions.codes[last] == code) for code in (0, 1))
    means = [(follow_up.values[layout.last[arm]].mean(), shape[last[arm]].mean()) for arm in arms if arm.any()]
    return np.array(means).reshape(-1, 2)


def require_two_levels(nodes: Nodes) -> None:
    """It warns too if only the alphabet says which of them is the treatment."""
    panel = nodes.decisions.panel
    if panel.joint_treatments or any(len(panel.treatments[name].levels) != 2 for name in panel.treatment_columns):
        raise OptionError(
            "A sensitivity analysis needs one treatment with two levels. Group its levels or doses into two."
        )
    if name := next((name for name in panel.treatment_columns if is_alphabetical(panel, name)), None):
        off, on = cast(Coding, panel.treatments[name].coding).labels
        panel.usage.warn("alphabetical-treated-level", treated=on, untreated=off)


class Shape:
    """The user's shape=. In a sequence of trials it may read the trial, and so differ among those that share a row."""

    def __init__(self, expression: Expression, decisions: Decisions, scope: Scope) -> None:
        self.expression, self._decisions, self._scope, panel = expression, decisions, scope, decisions.panel
        _refuse_later_columns(expression, decisions)
        of_trial = {FOLLOWUP, TRIAL} - panel.names
        self._reads_trial = panel.usage.has_trials and any(
            use.column in of_trial or "baseline" in use.through
            for use in uses(expression, {*panel.names, *of_trial, TREATMENT})
        )
        self._state: State = {}
        self._coded = {name: with_codes(panel, TREATMENT, name, decisions.codes) for name in panel.treatment_columns}

    def _on(self, view: View, state: State | None = None) -> Array:
        try:
            return as_numbers(self.expression, view, self._scope, "shape=", state) if view.size else np.zeros(0)
        except MissingValues as gap:
            raise DataError(f"{gap.problem} Fill them in, or leave it out of the shape.") from None

    def on(self, rows: Array, starts: Array) -> Array:
        """On some rows with a decision, each within the follow-up that begins on the row in `starts`."""
        if not self._reads_trial:
            return np.asarray(self.on_all_rows[rows])
        (panel,) = self._coded.values()
        return self._on(TrialView(panel, rows, start=starts), self._state)

    @cached_property
    def on_all_rows(self) -> Array:
        """It is 0 on the rows without a decision."""
        made, values = self._decisions.made, np.zeros(len(self._decisions.made))
        for name, panel in self._coded.items():
            span = panel.rows_of(name)
            view = View(panel, rows_where(made[span], span.start))
            values[view.rows] = self._on(view)
        if not values.any():
            raise OptionError(
                f"shape={self.expression.text!r} is 0 on every row, so no value changes anything. Use '2*A - 1'."
            )
        return values


def _refuse_later_columns(shape: Expression, decisions: Decisions) -> None:
    panel = decisions.panel
    later = columns_of([*panel.usage.outcomes, *panel.usage.losses], panel.names) - {panel.time, TREATMENT}
    for column in sorted(later & columns_of([shape], panel.names)):
        is_loss = column in panel.usage.indicators - columns_of(panel.usage.outcomes, panel.names)
        is_of_row = not panel.usage.has_final_outcome and reads_current(shape, column, panel.names)
        if panel.is_constant(column) or is_loss or is_of_row:
            raise shape.error(f"'{column}' is not known when treatment is decided, so shape= cannot read it.", column)
    known, read = {TREATMENT}, columns_of([shape], panel.names)
    by_stage = {
        name: columns_of(
            [e for p in decisions.placed if p.clause.variable == name for e in p.clause.inputs()], panel.names
        )
        for name in panel.treatment_columns
    }
    for name in panel.treatment_columns:
        known |= {name, *by_stage[name]}
        if too_early := read.intersection(set().union(*by_stage.values())) - known:
            column = min(too_early)
            raise shape.error(
                f"shape= holds at every stage, but only a later stage's treat: clause reads '{column}', so it seems to "
                f"come after '{name}'. Keep to what is known at the first stage, or use long data.",
                column,
            )
