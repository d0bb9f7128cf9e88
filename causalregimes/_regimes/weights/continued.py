"""The numerator of a stabilised risk, on the rows that a follower would have had but for their event.

A risk's numerator must be the same for everyone with the same covariates. If it stopped at an event, those with an
event would keep the larger weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._inference.blocks import Factored
from causalregimes._inference.staggered import widened
from causalregimes._inference.structured.matrix import sums_by
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel, is_structured
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.imposed import continued
from causalregimes._panel.trials import TrialView
from causalregimes._panel.view import View
from causalregimes._regimes.rules.evaluation import Rules
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.rules.trials import TrialRules
from causalregimes._regimes.weights.factors import Factor
from causalregimes._regimes.weights.followers import Followers
from causalregimes._regimes.weights.product import RatioProduct


class Continuation:
    """A copy of each follower with an event, who goes on to the last time under a regime that is fixed in advance.

    A subject's trials share one copy, unless the rule depends on the trial. It does not depend on any fitted model.
    """

    def __init__(
        self, product: RatioProduct, rules: JointRules, numerators: Sequence[tuple[ProbabilityModel, list[Placed]]]
    ) -> None:
        self.entries = entries = product.next_row.entries
        real, self._n_rows, is_resting = entries.panel, product.next_row.n_rows, np.zeros(len(entries.rows), bool)
        for step in product.steps(entries.measured[-1]):
            is_resting[step.followers.entries[step.followers.rows >= self._n_rows]] = True
        resting, self._copy = np.flatnonzero(is_resting), np.zeros(len(is_resting), int)
        self.factors: list[tuple[Array, Array, Array]] = []
        """For each numerator model: the rows from which it counts, and its inputs and response."""
        if not len(resting):
            return
        _, first, which = np.unique(resting if product.trial_rules else entries.subjects[resting], True, True)
        self.panel, order = continued(real, entries.subjects[resting[first]])
        self._copy[resting], copied = np.argsort(order)[which], resting[first][order]
        self._starts, self._lengths = (
            real.layout.step[entries.rows[copied]],
            real.layout.lengths[entries.subjects[copied]],
        )
        self._treat(product, rules)
        self.factors = [self._inputs(model, within) for model, within in numerators]

    def _treat(self, product: RatioProduct, rules: JointRules) -> None:
        """A treatment without a decision stays as it was."""
        columns = {
            name: replace(column := self.panel.column(name), data=column.data.copy()) for name in self.panel.decided
        }
        for name, value in columns.items():
            self.panel = self.panel.with_column(name, value)
        layout = self.panel.layout
        for step in range(self._lengths.min(), layout.n_steps):
            copies = np.flatnonzero(self._lengths[: layout.sizes[step]] <= step)
            is_now = np.zeros(layout.n_rows, bool)
            is_now[layout.offsets[step] + copies] = True
            for slot, (name, value) in enumerate(columns.items()):
                value.data[layout.offsets[step] + copies] = value.data[layout.offsets[step - 1] + copies]
                real, panel = rules.parts[slot], self.panel.focused(name)
                masks = [placed.covers(panel, real.scope, is_now) for placed in real.decisions.placed]
                decisions = replace(
                    real.decisions,
                    panel=panel,
                    masks=masks,
                    made=np.logical_or.reduce(masks),
                    taken=value.data,
                    model=real.decisions,
                )
                for rows, probabilities in self._assigned(
                    product.regime, product.trial_rules.get(slot, real), decisions, step
                ):
                    value.data[rows] = np.array(panel.treatment_at(0).levels) @ probabilities

    def _assigned(self, regime: int, real: Rules, decisions: Decisions, step: int) -> Iterator[tuple[Array, Array]]:
        rows, layout = np.flatnonzero(decisions.made), decisions.panel.layout
        if not isinstance(real, TrialRules):
            rules = Rules(real.regimes, real.rules, decisions, real.scope, real)
            yield rows, rules.probabilities(regime, None).fixed[:, rows]
            return
        copies = layout.subject[rows]
        for start in np.unique(self._starts[copies]).tolist():
            if step - start <= self.entries.measured[-1]:
                alike = np.flatnonzero(self._starts[copies] == start)
                view = TrialView(decisions.panel, rows[alike], start=layout.offsets[start] + copies[alike])
                yield from (
                    (rows[alike[covered]], assigned.fixed)
                    for covered, assigned in real.read(regime, view, step - start)
                )

    def _inputs(self, model: ProbabilityModel, within: list[Placed]) -> tuple[Array, Array, Array]:
        """A loss after the outcome counts from the next row, so that of the event's own row is among them."""
        layout, part, delay = self.panel.layout, model.part, model.target.nodes[0].first_outcome
        counts_from = layout.step + delay
        is_added = (counts_from >= layout.spread(self._lengths)) & (counts_from < layout.spread(layout.lengths))
        is_added &= part.step is None or layout.step == part.step
        covered = np.logical_or.reduce([placed.covers(self.panel, model.scope, is_added) for placed in within])
        rows = np.flatnonzero(part.placed.covers(self.panel, model.scope, covered))
        y = np.zeros(len(rows), np.int8)
        if len(rows) and (variable := model.variable) and variable.coding:
            y = variable.coding.codes(self.panel.column(variable.name, rows).data)
        x = model.inputs(View(self.panel, rows)) if len(rows) else model.x[:, :0]
        return layout.offsets[counts_from[rows]] + layout.subject[rows], x, y

    def rows_of(self, followup: int, followers: Followers) -> tuple[Array, Array]:
        """Which of the followers are past their event, and their copies' rows."""
        resting = np.flatnonzero(followers.rows >= self._n_rows)
        copies, steps = (
            self._copy[entries := followers.entries[resting]],
            self.entries.panel.layout.step[self.entries.rows[entries]],
        )
        return resting, self.panel.layout.offsets[steps + followup] + copies


class Continued(Factor):
    def __init__(self, continuation: Continuation, fits: Sequence[ProbabilityFit]) -> None:
        self._continuation, self._layout = continuation, continuation.panel.layout
        self._parts = [(fit, *inputs) for fit, inputs in zip(fits, continuation.factors, strict=True) if len(inputs[0])]
        factors = np.ones(self._layout.n_rows)
        for fit, rows, x, y in self._parts:
            factors[rows] *= fit.model.likelihood.observed(fit.root.params, x, y)
        self._products = self._layout.accumulate(np.multiply, factors)

    @cached_property
    def _scores(self) -> dict[ProbabilityFit, Array]:
        """A narrow model's are summed so far on each of the copies' rows. A wide model's stay on its own rows."""
        by_fit = {}
        for fit, rows, x, y in self._parts:
            given = fit.root.params, x, y
            by_fit[fit] = fit.model.likelihood.scores(*given, fit.model.likelihood.observed(*given))
            if not is_structured(fit):
                by_fit[fit] = self._layout.accumulate(np.add, widened(by_fit[fit], rows, self._layout.n_rows))
        return by_fit

    def at(self, followup: int, followers: Followers) -> Array:
        factors, (resting, rows) = np.ones(len(followers.rows)), self._continuation.rows_of(followup, followers)
        factors[resting] = self._products[rows]
        return factors

    def differentiate(self, followup: int, followers: Followers, slopes: Factored, into: Influence) -> None:
        resting, rows = self._continuation.rows_of(followup, followers)
        on_rows = slopes.x[:, resting]
        for fit, scored_rows, _, _ in self._parts:
            if is_structured(fit):
                crossed = self._summed_onwards(on_rows, rows)[:, scored_rows] @ self._scores[fit].T
            else:
                crossed = on_rows @ self._scores[fit][:, rows].T
            into.jacobian[:, into.places[fit]] += slopes.loading @ crossed

    def _summed_onwards(self, slopes: Array, rows: Array) -> Array:
        """In a sequence of trials, several entries share a copy's row."""
        lines = np.eye(slopes.shape[0]) @ slopes
        return self._layout.sum_onwards(sums_by(lines, np.ones(len(rows)), rows, self._layout.n_rows))
