"""Where a function of one number that is costly, and nearly a straight line, crosses 0."""

from collections.abc import Callable

import numpy as np
import scipy

from causalregimes._core.errors import EstimationError

_FARTHEST = 50


def root_between(function: Callable[[float], float], a: float, b: float, tolerance: float) -> float:
    """By Brent's method. SciPy leaves its function in a cycle, which would keep a fit alive, so ours is an argument."""
    return float(scipy.optimize.brentq(lambda x, f: f(x), a, b, args=(function,), xtol=tolerance, maxiter=300))


def crossing(function: Callable[[float], float], unit: float, guess: float = 0) -> float:
    """The crossing that is met on the way from 0, or NaN. The function may fail far out, or be infinite there.

    `unit` is a number of ordinary size, and `guess` one near the answer, if any is known.
    """

    def bounded(value: float) -> float:
        return float(np.clip(function(value), -1e30, 1e30))

    if (start := bounded(0.0)) == 0:
        return 0.0
    near, far, has_turned = 0.0, guess if guess and np.isfinite(guess) else unit / 20, False
    for _ in range(60):
        try:
            at_far = bounded(far)
            if at_far * start <= 0:
                return root_between(bounded, near, far, 1e-9 * unit)
        except EstimationError:
            far = (near + far) / 2
            continue
        share = at_far / start
        if share >= 1 and not near and not has_turned:
            far, has_turned = -far, True
        elif abs(far) > _FARTHEST * unit or abs(far - near) < 1e-6 * unit:
            break
        else:  # a little beyond where a straight line would cross
            near, far = far, far * (min(1.1 / (1 - share), 8) if share < 1 else 4)
    return np.nan
