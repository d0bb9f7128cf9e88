"""A fitted outcome regression, Q, as a function of the treatment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from causalregimes._core.arrays import Array, crossed
from causalregimes._core.caching import cached_property
from causalregimes._inference.newton import Root
from causalregimes._inference.regression import expit
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.mixture import AS_OBSERVED, Mixture, times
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

    def _initial_link(self, setting: Setting) -> Array:
        if not isinstance(self.root, Predicted):
            return self.root.params @ self.regression.loading @ self.regression.x(setting)
        means = self.root.at(setting, self.regression.node.size)
        return scipy.special.logit(means) if self.is_logistic else means

    def link(self, mixture: Mixture = AS_OBSERVED) -> Array:
        """The mean of Q on the scale of its link."""
        link = mixture.mean(self._initial_link)
        if self.fluctuation:
            root, loading, x = self.fluctuation
            return link + np.dot(root.params @ loading, x)  # @ is slow for a single feature
        return link

    @property
    def _is_given(self) -> bool:
        return isinstance(self.root, Predicted) and not self.fluctuation

    def _settled(self, mean: Array) -> Array:
        node = self.regression.node
        return mean if node.settled is None else np.where(node.settled, self.outcome[: node.size], mean)

    def _from_link(self, mixture: Mixture) -> Array:
        return self._settled(expit(self.link(mixture)) if self.is_logistic else self.link(mixture))

    def __call__(self, setting: Setting = ()) -> Array:
        if setting not in self._means:
            if isinstance(self.root, Predicted) and self._is_given:
                self._means[setting] = self._settled(self.root.at(setting, self.regression.node.size))
            else:
                self._means[setting] = self._from_link(Mixture({setting: None}))
        return self._means[setting]

    def mean(self, mixture: Mixture) -> Array:
        """Where each subject has one setting, the link is inverted once for all the settings."""
        if mixture.is_certain and len(mixture.shares) > 1 and not self._is_given:
            return self._from_link(mixture)
        return mixture.mean(self)

    @property
    def settings(self) -> list[Setting]:
        """Those under which it has been asked for so far, and the treatment as observed."""
        return list(dict.fromkeys([(), *self._means]))


class Prediction:
    """The mean of Q under a regime, which is v_t, or Q at the treatment observed."""

    def __init__(self, q: Q, mixture: Mixture = AS_OBSERVED) -> None:
        self.q, self.mixture = q, mixture

    @cached_property
    def value(self) -> Array:
        return self.q.mean(self.mixture)

    def _slopes(self, weights: Array) -> tuple[dict[Setting, Array], Array]:
        """The weights times the value's slope in the link under each setting, and the sum of those."""
        q, shares, settled = self.q, self.mixture.shares, self.q.regression.node.settled
        weights = weights if settled is None else weights * ~settled

        def weighted(mean: Array) -> Array:
            return weights * (mean - mean * mean) if q.is_logistic else weights

        if self.mixture.is_certain:
            whole = weighted(self.value)
            return {setting: times(whole, share) for setting, share in shares.items()}, whole
        slopes = {setting: times(weighted(q(setting)), share) for setting, share in shares.items()}
        return slopes, reduce(np.add, slopes.values())

    def slopes_in_terms(self, weights: Array | None = None) -> list[Array]:
        """Parts that add up to each subject's derivative in the coefficients of x, times any weights."""
        if isinstance(self.q.root, Predicted):
            return []
        slopes = self._slopes(np.ones(len(self.value)) if weights is None else weights)[0]
        return [self.q.regression.x(setting) * slope for setting, slope in slopes.items()]

    def derivatives(self, x: Array, weights: Array, but: Root | None = None) -> Iterator[tuple[Root, Array]]:
        """Those of Σ x weights value, in the coefficients of the regression and of its fluctuation, `but` for one.

        The value's subjects are the first of those of x.
        """
        q, regression, size = self.q, self.q.regression, self.q.regression.node.size
        has_terms = not isinstance(q.root, Predicted) and q.root is not but
        fluctuation = q.fluctuation if q.fluctuation and q.fluctuation.root is not but else None
        if not has_terms and not fluctuation:
            return
        x, (slopes, whole) = x if size == x.shape[1] else x[:, :size], self._slopes(weights[:size])
        if has_terms:
            parts = (crossed(x * slope, regression.x(setting)) for setting, slope in slopes.items())
            yield q.root, reduce(np.add, parts) @ regression.loading.T
        if fluctuation:
            yield fluctuation.root, crossed(x, fluctuation.x * whole) @ fluctuation.loading.T
