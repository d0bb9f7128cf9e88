"""The rate at which a row uses up the untreated time: exp(psi'z), or the user's own for the general model (6.1)."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._aft.structure.exposure import Exposure
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError

_REACH = 5.0
"""How far each parameter may move the log rate in the default search."""

_EXTREME, _STEP = 1e30, 1e-5
_USAGE = (
    "It is called as rate(psi, z), where psi[j] is the parameter of the j-th term of aft(), counted from 0, and z[j] "
    "is that term on each row. The default is lambda psi, z: np.exp(psi @ z)."
)


class Rate:
    """exp(psi'z). `scale` is such that psi * scale is about a log rate, whatever the units."""

    estimand = "Log of the rate at which treatment uses up the untreated lifetime; below 0, treatment prolongs life"

    def __init__(self, exposure: Exposure) -> None:
        self.scale: Array = np.abs(exposure.z).max(axis=1)
        possible = np.hstack(exposure.possible)
        is_one = len(possible) == 1
        self._possible = np.array([[possible.min(), possible.max()]]) if is_one else possible[:, patterns(possible)[1]]

    def __call__(self, psi: Array, z: Array) -> Array:
        return np.exp(psi @ z)

    def log(self, psi: Array, z: Array) -> Array:
        return psi @ z

    def slopes(self, psi: Array, z: Array) -> Array:
        """The derivative of the log rate in each parameter."""
        return z

    def slowest(self, psi: Array) -> float:
        """The slowest rate at which any treatment could use up the untreated time."""
        return float(self(psi, self._possible).min())

    def allows(self, psi: Array) -> bool:
        """Whether the rate is positive under every treatment."""
        return True

    def require(self, psi: Array, z: Array | None, cure: str) -> None:
        """Refuses a rate that is not positive at z, which by default is that of every treatment."""

    def default_bounds(self) -> Array:
        return np.outer(1 / self.scale, [-_REACH, _REACH])

    def is_exponential(self, psi: Array) -> bool:
        """Whether it is exp(psi'z), at this psi and at some others."""
        return True

    def term_limits(self, psi: Array, limits: Array) -> Array:
        """From each parameter's confidence limits, those of the log rate for a unit of its term."""
        return limits


class UserRate(Rate):
    """A function of psi and z. Where it is not positive it is kept just above 0, so that a search may pass through."""

    estimand = "Parameters of your own rate at which treatment uses up the untreated lifetime; 0 is no effect"

    def __init__(self, exposure: Exposure, function: Callable[..., Any]) -> None:
        possible = np.hstack(exposure.possible)
        self._function, self._names = function, exposure.names
        self._possible = possible[:, patterns(possible)[1]]
        self._seen = exposure.z[:, patterns(exposure.z)[1]]
        zeros = np.zeros(len(possible))
        self._require_one(zeros, self._possible, "at psi = 0, so that 0 means no effect")
        self.scale = self._scale()
        for psi in self._probes():
            self._require_one(psi, zeros[:, None], "without treatment, where z is 0")
            self._require_rowwise(psi)

    def _raw(self, psi: Array, z: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                rates = np.asarray(self._function(psi.copy(), z.copy()), dtype=float)
        except MemoryError:
            raise
        except Exception as error:
            raise OptionError(f"rate failed with {type(error).__name__}: {error}. {_USAGE}") from error
        if rates.shape not in (z.shape[1:], (1, z.shape[1])):
            raise OptionError(f"rate must return one number for each row, and not the shape {rates.shape}. {_USAGE}")
        return rates.ravel()

    def __call__(self, psi: Array, z: Array) -> Array:
        return np.fmin(np.fmax(self._raw(psi, z), 1 / _EXTREME), _EXTREME)

    def log(self, psi: Array, z: Array) -> Array:
        return np.log(self(psi, z))

    def slopes(self, psi: Array, z: Array) -> Array:
        return self._differences(psi, z, _STEP / self.scale)

    def _differences(self, psi: Array, z: Array, steps: Array) -> Array:
        return np.array([(self.log(psi + m, z) - self.log(psi - m, z)) / (2 * m.sum()) for m in np.diag(steps)])

    def _scale(self) -> Array:
        """The log rate's greatest slope under no effect. A parameter that only shapes an effect needs one to show."""
        sizes = np.abs(self._seen).max(axis=1)

        def steepest(psi: Array) -> Array:
            return np.abs(self._differences(psi, self._seen, _STEP / sizes)).max(axis=1)

        scale = steepest(0 * sizes)
        if (is_flat := scale < 1e-9 * sizes).any():
            some_effect = np.divide(0.5, scale, np.zeros(len(scale)), where=~is_flat)
            scale = np.where(is_flat, steepest(some_effect), scale)
        if (is_flat := scale < 1e-9 * sizes).any():
            j = int(is_flat.argmax())
            raise OptionError(
                f"Near no effect, rate does not change with psi[{j}], the parameter of '{self._names[j]}'. Let it move "
                "the rate both up and down from 0, or remove the term from aft()."
            )
        return scale

    def _probes(self) -> list[Array]:
        """Small effects, of both signs."""
        shares = np.linspace(0.3, 0.2, len(self.scale)) / len(self.scale)
        return list(filter(self.allows, (shares / self.scale, -shares / self.scale)))

    def _require_one(self, psi: Array, z: Array, when: str) -> None:
        rates = self._raw(psi, z)
        if (invalid := ~(np.abs(rates - 1) < 1e-9)).any():
            raise OptionError(
                f"rate must be 1 {when}. {self._example(psi, z, rates, invalid)} Return the rate and not its "
                "logarithm, as in 1 + psi[0] * z[0] or np.exp(psi[0] * z[0] / (1 + psi[1] * z[0]))."
            )

    def _require_rowwise(self, psi: Array) -> None:
        z = self._possible
        alone = [self._raw(psi, z[:, [i]])[0] for i in (0, -1)]
        if not np.allclose(alone, self._raw(psi, z)[[0, -1]], 1e-9, 0):
            raise OptionError(
                "A row's rate must depend on that row's z alone. Replace summaries such as z.max() by numbers."
            )

    def _example(self, psi: Array, z: Array, rates: Array, invalid: Array) -> str:
        at, terms = (", ".join(f"{value:.4g}" for value in values) for values in (psi, z[:, invalid.argmax()]))
        return f"It is {rates[invalid.argmax()]:.4g} at psi = [{at}] and z = [{terms}]."

    def allows(self, psi: Array) -> bool:
        return not _is_out_of_range(self._raw(psi, self._possible)).any()

    def require(self, psi: Array, z: Array | None, cure: str) -> None:
        z = self._possible if z is None else z
        if (invalid := _is_out_of_range(rates := self._raw(psi, z))).any():
            raise OptionError(f"rate must be positive and finite. {self._example(psi, z, rates, invalid)} {cure}")

    def default_bounds(self) -> Array:
        """The usual bounds, drawn in to where the rate would come near to 0 or to infinity."""
        bounds = super().default_bounds()
        for j, side in product(range(len(bounds)), range(2)):
            bounds[j, side] *= self._share_within_reach(bounds[j, side] * (np.arange(len(bounds)) == j))
        return bounds

    def _share_within_reach(self, edge: Array) -> float:
        low, high = 0.0, 1.0
        for _ in range(6):
            for share in np.linspace(low, high, 21)[1:]:
                psi = share * edge
                if np.abs(self.log(psi, self._seen)).max() > _REACH + 1e-6 or not self.allows(psi):
                    high = share
                    break
                low = share
            if low == 1:
                break
        return low

    def is_exponential(self, psi: Array) -> bool:
        z = np.hstack([np.eye(len(psi)), self._possible])
        return all(np.allclose(self.log(at, z), at @ z, 1e-9, 1e-12) for at in (psi, *self._probes()))

    def term_limits(self, psi: Array, limits: Array) -> Array:
        units = np.eye(len(psi))
        cure = "Pass newdata= with the treatments of interest."
        if self.is_exponential(psi):
            return limits
        if len(psi) > 1:
            raise OptionError(f"Under your own rate, a term has no time ratio apart from the others. {cure}")
        self.require(psi, units, cure)
        ends = np.where(np.isinf(limits[0]), psi + np.sign(limits[0]) * 0.1 / self.scale, limits[0])
        logs = np.array([self.log(at, units)[0] for at in np.linspace(ends[:1], ends[1:], 101)])
        for i in -np.flatnonzero(np.isinf(limits[0])):  # an open limit stays open
            logs[i] = np.copysign(np.inf, logs[i] - self.log(psi, units)[0])
        return np.array([[logs.min(), logs.max()]])


def _is_out_of_range(rates: Array) -> Array:
    return ~((rates > 1 / _EXTREME) & (rates < _EXTREME))


def patterns(z: Array) -> tuple[Array, Array]:
    """Each row's number among the distinct values of z, and one row with each."""
    codes = pd.factorize(z[0])[0]
    for term in z[1:]:
        term_codes, values = pd.factorize(term)
        codes = pd.factorize(codes * len(values) + term_codes)[0]
    members = np.empty(codes.max() + 1, int)
    members[codes] = np.arange(len(codes))
    return codes, members
