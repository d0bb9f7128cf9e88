"""The loss of the transformed outcome W Y, whose mean given V is m: van der Laan and Petersen (2007), section 5.2."""

from collections.abc import Callable

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._msm.estimators.ipw import InverseProbabilityWeighting
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.model import Model
from causalregimes._msm.realistic_histories import with_listed_histories
from causalregimes._msm.weights.fitted import FittedWeights, with_weights


def transformed_losses(fits: list[MSMFit]) -> Callable[[list[MSMFit]], Array]:
    """A function of the same models' refits: each subject's loss under each, and then their total h."""
    models = [_with_regimes(with_weights(fit.weights).model) for fit in fits]

    def losses(refits: list[MSMFit]) -> Array:
        weights = [FittedWeights(model, refits[0].sampling) for model in models]
        totals = np.zeros((len(refits) + 1, len(refits[0].sampling)))
        for regime, horizon, subjects, total, _ in InverseProbabilityWeighting(weights[0]).contributions():
            transformed = np.zeros(totals.shape[1])
            transformed[subjects] = total
            designs = [model_weights.working.at(regime, horizon, slice(None)) for model_weights in weights]
            means = [f.family.mean(d.terms.predict(f.params))[d.cells] for f, d in zip(refits, designs, strict=True)]
            h = np.broadcast_to(designs[0].h, designs[0].terms.x.shape[1])[designs[0].cells]
            totals += h * np.array([*np.square(transformed - means), np.ones(len(h))])
        return totals

    return losses


def _with_regimes(model: Model) -> Model:
    """The sum runs over the regimes that a subject does not follow too, so treatment histories have to be listed."""
    request = model.request
    obstacles = {
        "a hazard": model.follow_up.kind == "hazard",
        "truncate=": request.truncation is not None,
        "estimand= or trim=": request.estimand is not None,
        "trials: or stabilize=": model.has_trials or model.request.stabilize,
        "times that differ between subjects": not model.structure.has_cells,
        "the history of a dose": request.regimes is None and not all(t.coding for t in model.panel.treatments.values()),
    }
    if name := next((name for name, applies in obstacles.items() if applies), None):
        raise OptionError(
            f"loss='transformed' needs the weight times the outcome to have the model's mean, and with {name} it has "
            "not. Use loss='weighted'."
        )
    return with_listed_histories(model, Findings(), "Use loss='weighted'.")
