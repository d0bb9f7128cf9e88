"""A fitted outcome regression, Q, as a function of the treatment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from causalregimes._core.arrays import Array
from causalregimes._inference.newton import Root
from causalregimes._inference.regression import expit
from causalregimes._models.outcome.design import Regression
from causalregimes._panel.nodes import Setting


@dataclass(frozen=True, eq=False)
class Predicted(Root):
    """In place of coefficients: Q under each setting. It is a learner's, or one number for everyone."""

    means: Mapping[Setting, Array] | float

    @classmethod
    def of(cls, means: Mapping[Setting, Array] | float) -> "Predicted":
        return cls(np.zeros(0), np.zeros((0, 0)), 0, means)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.means, float)

    def at(self, setting: Setting, size: int) -> Array:
        return np.full(size, self.means) if isinstance(self.means, float) else self.means[setting]


class Linear(NamedTuple):
    """The linear predictor `root.params @ loading @ x`."""

    root: Root
    loading: Array
    x: Array


class Q:
    """A fitted regression as a function of the treatment. `outcome` is each subject's, if it is already settled."""

    def __init__(
        self, regression: Regression, root: Root, outcome: Array, is_logistic: bool, fluctuation: Linear | None = None
    ) -> None:
        self.regression, self.root, self.outcome, self.is_logistic = regression, root, outcome, is_logistic
        self.is_constant = isinstance(root, Predicted) and root.is_constant
        self.fluctuation = None if self.is_constant else fluctuation
        self._means: dict[Setting, Array] = {}

    def fluctuated(self, fluctuation: Linear | None) -> "Q":
        return Q(self.regression, self.root, self.outcome, self.is_logistic, fluctuation)

    def predictors(self, setting: Setting = ()) -> list[Linear]:
        """The parts of the linear predictor that have coefficients."""
        regression = (
            []
            if isinstance(self.root, Predicted)
            else [Linear(self.root, self.regression.loading, self.regression.x(setting))]
        )
        return [*regression, *filter(None, [self.fluctuation])]

    def link(self, setting: Setting = ()) -> Array:
        """Q on the scale of its link."""
        parts = [root.params @ loading @ x for root, loading, x in self.predictors(setting)]
        if isinstance(self.root, Predicted):
            means = self.root.at(setting, self.regression.node.size)
            parts.append(logit(means) if self.is_logistic else means)
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]

    def __call__(self, setting: Setting = ()) -> Array:
        if setting not in self._means:
            node = self.regression.node
            if isinstance(self.root, Predicted) and not self.fluctuation:
                mean = self.root.at(setting, node.size)
            else:
                mean = expit(self.link(setting)) if self.is_logistic else self.link(setting)
            self._means[setting] = (
                mean if node.settled is None else np.where(node.settled, self.outcome[: node.size], mean)
            )
        return self._means[setting]

    @property
    def settings(self) -> list[Setting]:
        """Those under which it has been asked for so far, and the treatment as observed."""
        return list(dict.fromkeys([(), *self._means]))

    def gradient(self, setting: Setting = ()) -> Array:
        """In the coefficients of each of the `predictors`' x, one below the other."""
        features = [predictor.x for predictor in self.predictors(setting)]
        x = features[0] if len(features) == 1 else np.vstack([np.zeros((0, self.regression.node.size)), *features])
        return x * ((mean := self(setting)) - mean * mean) if self.is_logistic else x
