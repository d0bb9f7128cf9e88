"""How far unmeasured confounding moves each regime's mean at one time.

The corrected outcome is Y - value * S, where S sums shape * π(1 - A | H) over the decisions that the regime makes from
an entry to that time. So the corrected mean is the fit's own, less the value times the mean of S under the regime.
That mean is estimated by weighting, whatever the fit's method, since S needs a right treatment model in any case.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.blocks import Factored, conditioner_of
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.families import Family
from causalregimes._inference.progress import SILENT, Progress
from causalregimes._inference.projection import Projection
from causalregimes._models.confounding import Shape
from causalregimes._models.influence import Influence
from causalregimes._msm.estimators.equations import Contribution, Solution, cell_sums
from causalregimes._msm.estimators.ipw import InverseProbabilityWeighting
from causalregimes._msm.estimators.product_limit import ProductLimit
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.weights.fitted import FittedWeights, with_weights
from causalregimes._regimes.rules.assignment import Assignment
from causalregimes._regimes.weights.followers import Followers


def natural_rows(weights: FittedWeights, regime: int) -> Array:
    """Where a regime leaves treatment natural. There the unmeasured confounder acts as it did in the data, so nothing
    is to be corrected. A rule that depends on the trial is asked for each follow-up instead."""
    model, made = weights.model, weights.model.decisions.made
    if not model.regimes or any(rules.rules[regime] for rules in model.trial_rules):
        return np.zeros_like(made)
    assignment = weights.assignment(regime).by_treatment[0]
    if not isinstance(assignment, Assignment):
        return made
    if assignment.given_natural is None:
        return np.zeros_like(made) if assignment.released is None else assignment.released & made
    kept, brought = (
        (assignment.given_natural * levels).sum(axis=0) for levels in (assignment.taken, ~assignment.taken)
    )
    if ((brought != 0) & (brought != kept)).any():
        raise OptionError(
            f"Under {model.regimes.labels[regime]} the treatment is a change to the natural one, for which a "
            "sensitivity analysis is not built. On each row, let the regime either assign the treatment or leave it "
            "natural; or use e_value()."
        )
    return made & (brought == 0)


class _WeightedCorrection(InverseProbabilityWeighting):
    """The weighted equations at one `horizon`, with S as their outcome."""

    def __init__(self, fitted: FittedWeights, shape: Shape, horizon: int) -> None:
        super().__init__(fitted)
        self._shape, self._horizon, self._other = shape, horizon, np.zeros(self.nodes.layout.n_rows)
        for fit in fitted.propensities.treatment:
            self._other[fit.model.part.rows] = 1 - fit.observed

    def _decisions(self, regime: int, entries: Array) -> Iterator[tuple[Array, ...]]:
        """At each follow-up: the positions among some followers whose treatment the regime assigns, their rows, and
        there the term of S and its slope in log π(A | H).

        The treated are a population who all took one level at entry. So for them the probability of the other level is
        0 or 1 there, and the same holds for the untreated.
        """
        population = self.fitted.population
        layout, starts = self.nodes.layout, self.weights.entries.rows[entries]
        lengths = self.weights.entries.lengths[entries]
        is_assigned = self.nodes.decisions.made & ~natural_rows(self.fitted, regime)
        product = self.weights.product(regime)
        by_rule = product.steps(self._horizon, entries) if product.trial_rules else None
        for followup in range(self._horizon + 1):
            at = np.flatnonzero(lengths > followup)
            rows = layout.after(starts[at], followup)
            counts = is_assigned[rows]
            if by_rule and (passage := next(by_rule).passage):
                counts &= ~passage.assigned[0].is_natural
            at, rows = at[counts], rows[counts]
            shape = self._shape.on(rows, starts[at])
            if not followup and population and population.estimand.is_of_one_group:
                yield at, rows, shape * (self.nodes.decisions.codes[rows] != population.group), np.zeros(len(at))
            else:
                yield at, rows, shape * self._other[rows], shape * (self._other[rows] - 1)

    def weighted_outcomes(self, regime: int, horizon: int, followers: Followers) -> tuple[Contribution, Array | None]:
        part, is_capped = super().weighted_outcomes(regime, horizon, followers)
        sums = np.zeros(len(followers.entries))
        if horizon != self._horizon:
            return part._replace(total=sums, weight=sums), is_capped
        for at, _, terms, _ in self._decisions(regime, followers.entries):
            sums[at] += terms
        return part._replace(total=part.weight * sums), is_capped

    def differentiate(self, solution: Solution, into: Influence, progress: Progress) -> None:
        super().differentiate(solution, into, progress)
        for regime in range(self.working.n_regimes) if solution.include_nuisance else ():
            if self._horizon in self.working.horizons(regime):
                self._through_sums(regime, solution, into)

    def _through_sums(self, regime: int, solution: Solution, into: Influence) -> None:
        """S holds the fitted treatment models too. Trials share their rows, so the slopes are first summed on those."""
        layout, followers = self.nodes.layout, self._measured(self.weights.followers(regime, self._horizon))
        part = super().weighted_outcomes(regime, self._horizon, followers)[0]
        (loading, x), _ = solution.instrument(regime, self._horizon, followers.entries)
        slopes = x * (part.weight * self.fitted.entry_sampling[followers.entries])
        on_rows, narrow = np.zeros((len(x), layout.n_rows)), into.narrow(len(x))
        for at, rows, _, of_terms in self._decisions(regime, followers.entries):
            on_rows[:, rows] += slopes[:, at] * of_terms
        for fit in self.fitted.propensities.treatment:
            for step, score in fit.scores.items():
                narrow.add_slopes(on_rows[:, layout.at[step]], [score])
        into.jacobian += loading @ narrow.jacobian


class _RescaledCorrection(_WeightedCorrection, ProductLimit):
    """The same with the weights of a product-limit estimate."""


class MeanCorrection(MSMFit):
    """The linear regression of S on the structural model's terms at one time. Those that are aliased there get 0.

    The `time` is a position among the model's, and the followers must tell the means of the `regimes` there.
    """

    def __init__(self, weights: FittedWeights, shape: Shape, regimes: Sequence[Any], time: int) -> None:
        self.weights, self._asked = weights, (shape, regimes, time)
        structure, horizon = weights.model.structure, weights.model.entries.horizons[time]
        self.panel, self.sampling, self.findings = weights.model.panel, weights.sampling, Findings()
        self.family, self.names = Family("gaussian", "identity"), structure.design.names
        structure.design.refuse_offsets("A sensitivity analysis over time is not built for a model with an offset.")
        self.source, self._progress = None, SILENT
        self.estimator = (_RescaledCorrection if self.model.subgroups else _WeightedCorrection)(weights, shape, horizon)
        blocks = [b for b in cell_sums(self.estimator, weights.working, self.sampling, SILENT) if len(b.y)]
        conditioner = conditioner_of(lambda: blocks) if blocks else None
        for regime in regimes:
            if conditioner is None or not _is_determined(structure.x(regime).at(time), conditioner):
                raise EstimationError(
                    "The correction is a weighted mean over a regime's followers, and nobody follows "
                    f"{structure.label(regime)} as far as {structure.entries.horizon_name(horizon)}. Choose an earlier "
                    "time=, or use e_value()."
                )
        assert conditioner is not None
        terms = [(conditioner(block.loading) @ block.x, block) for block in blocks]
        information = sum((x * block.weights) @ x.T for x, block in terms)
        bread = conditioner.transform.T @ np.linalg.solve(information, conditioner.transform)
        self.params = bread @ sum(block.loading @ (block.x @ block.y) for block in blocks)
        self.projection = Projection(self.params, bread, False)

    def refit(self, weights: Array) -> Self:
        return type(self)(self.weights.refit(weights), *self._asked)


def _is_determined(terms: Factored, conditioner: Conditioner) -> bool:
    """Whether the prediction for some covariates rests on no dropped term."""
    misfits = np.abs(conditioner.relations @ terms.loading @ terms.x)
    return bool((misfits <= conditioner.tolerance[:, None]).all(axis=0).any())


def weights_for_risks(weights: FittedWeights) -> FittedWeights:
    """The weights of `ipw` for the means that a fit's contrasts compare. Those of a hazard model are risks."""
    model = weights.model
    is_hazard, is_weighted = model.follow_up.kind == "hazard", model.request.method == "ipw"
    if not all(clause.has_model for clause in model.request.formula.labelled("censor")):
        raise OptionError(
            "This sensitivity analysis estimates its correction by weighting, whatever the method. Fit again with "
            "terms in the censoring model, as in 'censor: C ~ L'."
        )
    if not is_weighted:
        weights = with_weights(weights)
    if is_hazard or (model.follow_up.kind == "risk" and not is_weighted):
        model = weights.model
        entries = replace(model.entries, follow_up=replace(model.follow_up, kind="risk"))
        model = replace(model, entries=entries, request=replace(model.request, normalize=True))
        return FittedWeights(model, weights.sampling, weights)
    return weights
