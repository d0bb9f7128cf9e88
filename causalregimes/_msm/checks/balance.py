"""What the test of balance needs of a marginal structural model."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from causalregimes._core.arrays import Array
from causalregimes._models.balance.check import WeightModels
from causalregimes._models.balance.groups import Grouping
from causalregimes._models.balance.omitted import omitted_covariates
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._msm.model import Model
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.trials import Trials
from causalregimes._regimes.adherence import Adherence


def weight_models_of(weights: FittedWeights, solve: Callable[[Model], Array]) -> WeightModels:
    """`solve` gives a model's coefficients. Under reduce=, the propensity score is a covariate, and is not tested."""
    model, request, entries = weights.model, weights.model.request, weights.model.entries

    def of_design(fitted: ProbabilityModel) -> Iterator[Grouping]:
        if isinstance(entries, Trials) and (condition := request.formula.labelled("trials")[0].rule):
            yield Grouping("eligibility", condition.code, lambda rows: entries.eligible[rows.rows] * 1)
        if isinstance(target := fitted.target, Adherence):
            yield Grouping("rule", weights.reported.labels[target.regime], lambda rows: target.assigned[rows.rows])
        if not request.uses_outcome_model:
            yield from omitted_covariates(request.formula, fitted)

    def estimate(replaced: Mapping[ProbabilityModel, ProbabilityModel]) -> Array:
        denominators, numerators = ([replaced.get(m, m) for m in ms] for ms in (model.denominators, model.numerators))
        return solve(replace(model, denominators=denominators, numerators=numerators))

    fits = weights.propensities.fits if request.uses_weights and not request.reduce else []
    used = entries.covered if fits and isinstance(entries, Trials) else None
    if fits and weights.population and weights.population.estimand.trim:
        used = weights.population.rows_within(weights.population.is_kept)
    return WeightModels(fits, estimate, True, weights.numerators.fits, used, of_design)
