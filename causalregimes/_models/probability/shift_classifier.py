"""The density ratio of a shifted dose, as the odds from classifying shifted against observed rows.

Díaz, Williams, Hoffman and Schenck (2023), section 5.4.
"""

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, numbers
from causalregimes._models.learning import CrossFitting, features_of
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._panel.nodes import Dose
from causalregimes._panel.view import View

_GREATEST = 0.999


class ShiftClassifier:
    """Gives the ratio on a model's rows. It is trained once for each regime."""

    def __init__(self, model: ProbabilityModel, cross: CrossFitting) -> None:
        assert model.matrix is not None
        design, self.model, self.cross = model.matrix.design, model, cross
        self.terms = features_of(design.names, design.matrix(View(model.panel, model.part.rows)))
        self._odds: dict[Dose, Array] = {}

    def __call__(self, dose: Dose) -> Array:
        if dose not in self._odds:
            shifted = dose.values[self.model.part.rows]
            (folds,) = self.cross.run(lambda _, fold: self._held_out(shifted, fold), 1, "density ratios")
            self._odds[dose] = np.where((shifted == self.model.y).all(), 1.0, np.sum(folds, axis=0))
        return self._odds[dose]

    def _held_out(self, shifted: Array, fold: int) -> Array:
        part, subjects, odds = self.model.part, numbers(self.model.subjects), np.zeros(len(shifted))
        if (held := self.cross.fold[subjects] == fold).any():
            observed, moved = (self.terms.assign(**{part.clause.variable: dose}) for dose in (self.model.y, shifted))
            train = self.cross.training(subjects, fold, part.purpose)
            x = pd.concat([observed[train], moved[train]], ignore_index=True)
            is_shifted = np.repeat([0, 1], train.sum())
            predict = self.cross.probabilities("treat", part.purpose, x, is_shifted, np.tile(subjects[train], 2), 2)
            p = np.minimum(predict(observed[held])[1], _GREATEST)
            odds[held] = p / (1 - p)
        return odds
