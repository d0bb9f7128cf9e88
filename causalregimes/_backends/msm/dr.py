"""The doubly robust estimator: Murphy et al. (2001), equation 5.7 in the form 8.2.

The residual is v_0 + the sum over t of W_t (v_{t+1} - Q_t), less m.
"""

from dataclasses import dataclass

import numpy as np

from causalregimes._arrays import Array
from causalregimes._backends.msm.estimator import Tally
from causalregimes._backends.msm.gcomp import GComputation, OutcomeTally, Prediction


@dataclass(frozen=True, eq=False)
class Corrected(Prediction):
    """For each row: W_t, whether it is truncated, and v_{t+1} - Q_t."""

    row_weights: Array
    is_capped: Array | None
    residuals: Array


class DoublyRobust(GComputation):
    def predict(self, regime: int) -> Corrected:
        plain = super().predict(regime)
        row_weights, is_capped = self.assigner.so_far(plain.chances) * self.weights.inverse, None
        if np.isfinite(self.cap):
            # Over histories it is the stabilised weight that is capped, as in weighting.
            limit = self.cap / self.weights.stabiliser if self.weights.numerators else self.cap
            row_weights, is_capped = np.minimum(row_weights, limit), row_weights >= limit
        residuals = np.concatenate([fit.residuals for fit in plain.fits])
        y = plain.y + self.problem.panel.layout.totals(row_weights * residuals)
        return Corrected(
            plain.subjects, plain.cells, 1.0, y, plain.chances, plain.fits, row_weights, is_capped, residuals
        )

    def tally(self, width: int) -> Tally:
        return _BothTally(self, width)


class _BothTally(OutcomeTally):
    def __init__(self, estimator: DoublyRobust, width: int) -> None:
        super().__init__(estimator, width)
        self.layout = estimator.problem.panel.layout
        self.on_inverse = np.zeros((width, self.layout.n_rows))
        needs_both = np.isfinite(estimator.cap) and estimator.weights.numerators
        self.on_stabiliser = np.zeros_like(self.on_inverse) if needs_both else None

    def on_residuals(self, prediction: Prediction, on_y: Array) -> Array:
        assert isinstance(prediction, Corrected)
        slopes = self.layout.spread(on_y)
        slopes *= prediction.row_weights
        free = prediction.residuals if prediction.is_capped is None else prediction.residuals * ~prediction.is_capped
        self.on_inverse += slopes * free
        if self.on_stabiliser is not None:
            self.on_stabiliser -= slopes * (prediction.residuals - free)
        return slopes

    def influence(self) -> Array | float:
        return super().influence() + self.estimator.weights.chain(self.on_inverse, self.on_stabiliser)
