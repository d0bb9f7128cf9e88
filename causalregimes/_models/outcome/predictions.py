"""What an outcome regression predicts, at the treatment that was taken."""

from collections.abc import Mapping

import numpy as np

from causalregimes._core.arrays import Array, numbers
from causalregimes._inference.newton import Root
from causalregimes._inference.regression import expit
from causalregimes._models.matrix import Submodel
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.fitted import Predicted, Q
from causalregimes._models.predictions import LEARNT, Predictor, linear_predictor
from causalregimes._panel.view import View

_AFTER_OUTCOME = "This regression reads the row's own outcome, and serves only the fit. Call predict() without newdata."


def outcome_predictor(roots: Mapping[Regression, Root], submodel: Submodel, is_logistic: bool) -> Predictor:
    """`roots` holds the fit at each of the times that share the submodel."""
    first, root = next(iter(roots.items()))
    position = [other.part for other in first.stage.submodels].index(submodel.part)
    view, design = first.stage.views(())[position], first.stage.matrices[position].design
    layout, rows = view.panel.layout, numbers(submodel.part.rows)
    rows = rows[np.isin(layout.step[rows], [regression.node.step for regression in roots])]

    def fitted() -> Array:
        values = np.full(layout.n_rows, np.nan)
        for regression, of_step in roots.items():
            unknown = np.full(regression.node.size, np.nan)  # after an event there is nothing to predict
            values[regression.node.rows] = Q(regression, of_step, unknown, is_logistic)()
        return values[rows]

    def on(new: View) -> Array:
        if isinstance(root, Predicted):
            return root.at((), new.size)
        link = linear_predictor(design, submodel.conditioner, root.params[submodel.params], new)
        return expit(link) if is_logistic else link

    refusal = LEARNT if isinstance(root, Predicted) and not root.is_constant else _AFTER_OUTCOME * bool(view.extras)
    return Predictor(submodel.part, view.panel, design.scope, "mean outcome", rows, fitted, refusal or on, [design])
