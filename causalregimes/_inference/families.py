"""A structural model's link and variance function."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError, suggestion
from causalregimes._inference.regression import expit

_CANONICAL = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
_SYNONYMS = {
    **dict.fromkeys(("normal", "linear"), "gaussian"),
    **dict.fromkeys(("binary", "bernoulli", "logistic", "logit"), "binomial"),
}


@dataclass(frozen=True)
class Family:
    """`statsmodels_family` is the statsmodels family, unless it is one of the three with their canonical links."""

    name: str
    link_name: str
    statsmodels_family: Any = None

    @property
    def is_linear(self) -> bool:
        return self.statsmodels_family is None and self.name == "gaussian"

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest possible outcome."""
        return {"gaussian": (-np.inf, np.inf), "binomial": (0.0, 1.0)}.get(self.name, (0.0, np.inf))

    def link(self, mean: float) -> float:
        if self.statsmodels_family is not None:
            return float(self.statsmodels_family.link(np.array([mean]))[0])
        return mean if self.is_linear else float(np.log(mean / (1 - mean) if self.name == "binomial" else mean))

    def mean(self, eta: Array) -> Array:
        if self.statsmodels_family is not None:
            return self.statsmodels_family.link.inverse(eta)
        return eta if self.is_linear else expit(eta) if self.name == "binomial" else np.exp(eta)

    def slope(self, eta: Array) -> Array:
        """The derivative of the mean."""
        if self.statsmodels_family is not None:
            return self.statsmodels_family.link.inverse_deriv(eta)
        mean = self.mean(eta)
        return np.ones_like(eta) if self.is_linear else mean * (1 - mean) if self.name == "binomial" else mean

    def gain(self, eta: Array) -> Array | float:
        """What the quasi-score multiplies a residual by: slope over variance, 1 for a canonical link."""
        if self.statsmodels_family is None:
            return 1.0
        mean, (low, high) = self.mean(eta), self.bounds
        return np.where((mean > low) & (mean < high), self.slope(eta) / self.statsmodels_family.variance(mean), np.nan)

    def gain_slope(self, eta: Array) -> Array | float:
        if self.statsmodels_family is None:
            return 0.0
        step = 1e-5 * np.maximum(np.abs(eta), 1e-3)
        return (self.gain(eta + step) - self.gain(eta - step)) / (2 * step)


def read_family(family: Any) -> Family:
    if isinstance(family, str):
        if (name := _SYNONYMS.get(family.lower(), family.lower())) not in _CANONICAL:
            raise OptionError(
                f"Unknown family '{family}'.{suggestion(family, [*_CANONICAL, *_SYNONYMS])} "
                "Use 'gaussian', 'binomial', 'poisson', or a statsmodels family."
            )
        return Family(name, _CANONICAL[name])
    from statsmodels.genmod.families import Family as Base

    if isinstance(family, type) and issubclass(family, Base):
        family = family()
    if not isinstance(family, Base):
        raise OptionError(f"family must be a name such as 'binomial' or a statsmodels family, not {family!r}.")
    # A subclass has its parent's range of outcomes, but perhaps another variance or link, so its own methods are used.
    parent: Any = next(kind for kind in type(family).__mro__ if _is_stock(kind))
    name, link = (type(family) if parent is Base else parent).__name__.lower(), type(family.link).__name__.lower()
    is_canonical = parent is type(family) and _is_stock(type(family.link)) and _CANONICAL.get(name) == link
    return Family(name, link, None if is_canonical else family)


def _is_stock(kind: type) -> bool:
    return kind.__module__.startswith("statsmodels.")
