"""Sets lives simulated under the fitted treatment model beside the data, as a check on the g-formula's models."""

import numpy as np
import pandas as pd

from causalregimes._arrays import Array
from causalregimes._models.forward import Lives, Simulator, Starts, natural_policy
from causalregimes._models.probability import censoring_targets, own_models, treatment_targets
from causalregimes._models.propensity import Propensities
from causalregimes._msm.model import Model
from causalregimes._panel.treatment import Treatment
from causalregimes._regimes.interventions import Stabilised
from causalregimes._regimes.weights import RegimeWeights


def natural_course(model: Model, simulator: Simulator) -> pd.DataFrame:
    likelihood, sampling, nodes = simulator.likelihood, simulator.sampling, model.nodes
    follow_up, panel, layout = likelihood.follow_up, likelihood.follow_up.panel, nodes.layout
    treatment = [m.fit(sampling) for m in own_models(treatment_targets(nodes), panel, model.scope)]
    likelihood.check_simulated(e for fit in treatment for e in fit.model.part.clause.inputs())
    targets = [target for target in censoring_targets(nodes) if target.placed.clause.has_model]
    causes = Propensities.fit(list(own_models(targets, panel, model.scope)), sampling, None)
    uncensored = RegimeWeights([], lambda _: Stabilised(Propensities(), causes), nodes, follow_up)
    before, _, after = uncensored.around_treatment(0) * layout.spread(sampling)
    variables = [v for name, v in likelihood.variables.items() if name not in panel.late]
    times, steps = panel.common_times("Simulation"), range(follow_up.n_steps)

    def job(lives: Lives, _: slice) -> tuple[Array, Array]:
        """Weighted sums: of the outcome at each horizon, and of each variable among those at risk."""
        own, outcomes, at_risk = sampling[lives.origins], [], [sampling[lives.origins]]
        for _horizon in lives.until(follow_up.measured):
            outcomes.append(own @ lives.value)
            at_risk.append(own * lives.survival)
        alive = np.array([at_risk[min(k, len(at_risk) - 1)] for k in steps])
        lines = [line for v in variables for line in _lines(v, lives.columns[v.name]).values()]
        return np.array(outcomes), np.einsum("vkn,kn->vk", np.array([alive * 0 + 1, *lines]), alive)

    starts = Starts.at_first(np.arange(layout.n_subjects), follow_up.n_steps - 1)
    outcomes, sums = (
        np.sum(part, axis=0) for part in zip(*simulator.in_batches(starts, natural_policy(treatment), job), strict=True)
    )
    observed = {name: line for v in variables for name, line in _lines(v, v.coded(panel.raw(v.name)).data).items()}
    rows = [
        (name, times[k], _mean(line[layout.at[k]], before[layout.at[k]]), sums[i, k] / sums[0, k])
        for i, (name, line) in enumerate(observed.items(), 1)
        for k in steps
    ]
    name = model.request.formula.response.arguments[0].text
    means = np.array([_mean(follow_up.values[layout.at[k]], after[layout.at[k]]) for k in steps])
    if follow_up.is_event:  # Aalen-Johansen
        competing = 0 if follow_up.competing is None else follow_up.competing
        ending = [_mean((follow_up.values + competing)[layout.at[k]], after[layout.at[k]]) for k in steps]
        name, means = f"risk of {name}", np.cumsum(means * np.cumprod(1 - np.array([0, *ending[:-1]])))
    rows += [
        (name, times[k], means[k], total / sums[0, 0]) for k, total in zip(follow_up.measured, outcomes, strict=True)
    ]
    return pd.DataFrame(rows, columns=["variable", panel.time, "observed", "simulated"]).set_index(
        ["variable", panel.time]
    )


def _lines(variable: Treatment, values: Array) -> dict[str, Array]:
    """A variable's numbers, or an indicator for each of its labels."""
    if variable.coding and variable.coding.is_factor:
        return {f"{variable.name} = {label}": values == code for code, label in enumerate(variable.coding.labels)}
    return {variable.name: values}


def _mean(values: Array, weights: Array) -> float:
    known = ~np.isnan(values)
    return float(np.average(values[known], weights=weights[known])) if weights[known].any() else np.nan
