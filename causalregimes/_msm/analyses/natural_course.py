"""Sets lives simulated under the fitted treatment model beside the data, as a check on the g-formula's models."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.gformula.forward import Lives, Simulator, Starts, natural_policy
from causalregimes._models.probability.model import probability_models
from causalregimes._models.probability.propensity import Propensities
from causalregimes._models.probability.targets import censoring_targets, treatment_targets
from causalregimes._msm.model import Model
from causalregimes._panel.treatment import Treatment
from causalregimes._regimes.interventions import Stabilised
from causalregimes._regimes.weights.followers import NextRow
from causalregimes._regimes.weights.product import RatioProduct
from causalregimes._regimes.weights.regimes import effective_size, moments
from causalregimes._results.few_events import Risks, is_at_edge
from causalregimes._results.scales import LOGIT


def natural_course(model: Model, simulator: Simulator, sample: Sample, z: float) -> pd.DataFrame:
    if model.request.estimand:
        raise OptionError(
            "The natural course checks the models in the whole cohort, to which they are fitted whatever the "
            "population. Call it on a fit without estimand= and trim=."
        )
    likelihood, sampling, nodes = simulator.likelihood, simulator.sampling, model.nodes
    follow_up, panel, layout = likelihood.follow_up, likelihood.follow_up.panel, nodes.layout
    treatment = [m.fit(sampling) for m in probability_models(treatment_targets(nodes), panel, model.scope)]
    likelihood.check_simulated(e for fit in treatment for e in fit.model.part.clause.inputs())
    targets = [target for target in censoring_targets(nodes) if target.placed.clause.has_model]
    causes = Propensities.fit(list(probability_models(targets, panel, model.scope)), sampling, None)
    uncensored = RatioProduct(NextRow(model.entries), nodes, [Stabilised(Propensities(), causes)])
    before, _, after = uncensored.around_treatment(0)
    variables = [v for name, v in likelihood.variables.items() if name not in panel.late]
    times, steps = panel.common_times("Simulation"), range(follow_up.n_steps)

    def job(lives: Lives, _: slice) -> tuple[Array, Array]:
        """Weighted sums: of the outcome at each horizon, and of each variable among those at risk."""
        life_weights, outcomes, at_risk = sampling[lives.origins], [], [sampling[lives.origins]]
        for _horizon in lives.until(follow_up.measured):
            outcomes.append(life_weights @ lives.value)
            at_risk.append(life_weights * lives.survival)
        alive = np.array([at_risk[min(k, len(at_risk) - 1)] for k in steps])
        features = [feature for v in variables for feature in _features(v, lives.columns[v.name]).values()]
        return np.array(outcomes), np.einsum("vkn,kn->vk", np.array([alive * 0 + 1, *features]), alive)

    starts = Starts.at_first(np.arange(layout.n_subjects), follow_up.n_steps - 1)
    outcomes, sums = (
        np.sum(part, axis=0) for part in zip(*simulator.in_batches(starts, natural_policy(treatment), job), strict=True)
    )
    observed = {
        name: feature for v in variables for name, feature in _features(v, v.coded(panel.raw(v.name)).data).items()
    }

    def mean(values: Array, weights: Array, step: int) -> tuple[float, Array]:
        return _mean(values[layout.at[step]], weights[layout.at[step]], sampling)

    def row(name: str, step: int, estimate: tuple[float, Array], simulated: float, is_share: bool) -> tuple[Any, ...]:
        value, error = estimate[0], np.linalg.norm(sample.shares(estimate[1][None]))
        limits = value - z * error, value + z * error
        if is_share:
            at_risk = after[layout.at[step]] * sampling[: layout.sizes[step]]
            share = Risks(np.array([value]), np.array([error]), np.full((2, 1), effective_size(moments(at_risk))))
            is_edge = is_at_edge(share.values)
            limits = tuple((share.limits(z) if is_edge else LOGIT.limits(share.values, z * share.errors))[:, 0])
        return name, times[step], value, simulated, *limits

    rows = []
    for i, (name, feature) in enumerate(observed.items(), 1):
        is_share = bool(np.isin(feature[~np.isnan(feature)], (0, 1)).all())
        rows += [row(name, k, mean(feature, before, k), sums[i, k] / sums[0, k], is_share) for k in steps]
    name = ("risk of " if follow_up.is_event else "") + model.request.formula.response.arguments[0].text
    means: Iterable[tuple[float, Array]] = (mean(follow_up.values, after, k) for k in steps)
    if follow_up.is_event:
        ending = follow_up.values + (0 if follow_up.competing is None else follow_up.competing)
        means = _aalen_johansen(means, (mean(ending, after, k) for k in steps))
    simulated = dict(zip(follow_up.measured, outcomes / sums[0, 0], strict=True))
    rows += [
        row(name, k, estimate, simulated[k], follow_up.is_binary) for k, estimate in enumerate(means) if k in simulated
    ]
    columns = ["variable", panel.time, "observed", "simulated", "conf_low", "conf_high"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def _aalen_johansen(
    hazards: Iterable[tuple[float, Array]], endings: Iterable[tuple[float, Array]]
) -> Iterator[tuple[float, Array]]:
    """The risk so far, from the hazards of the event and of any event. Each comes with its influence."""
    risk, survival, on_risk, on_survival = 0.0, 1.0, np.zeros(1), np.zeros(1)
    for (hazard, on_hazard), (ending, on_ending) in zip(hazards, endings, strict=True):
        risk, on_risk = risk + survival * hazard, on_risk + on_survival * hazard + survival * on_hazard
        survival, on_survival = survival * (1 - ending), on_survival * (1 - ending) - survival * on_ending
        yield risk, on_risk


def _features(variable: Treatment, values: Array) -> dict[str, Array]:
    """A variable's numbers, or an indicator for each of its labels."""
    if variable.coding and variable.coding.is_factor:
        return {f"{variable.name} = {label}": values == code for code, label in enumerate(variable.coding.labels)}
    return {variable.name: values}


def _mean(values: Array, weights: Array, sampling: Array) -> tuple[float, Array]:
    """Over one time's rows, with each subject's influence on it. That holds the censoring weights fixed."""
    weights, values, influence = weights * ~np.isnan(values), np.nan_to_num(values * 1.0), np.zeros(len(sampling))
    if not (size := weights @ sampling[: len(values)]):
        return np.nan, influence
    mean = (weights * values) @ sampling[: len(values)] / size
    influence[: len(values)] = weights * (values - mean) / size
    return float(mean), influence
