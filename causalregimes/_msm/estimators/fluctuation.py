"""The fluctuation of TMLE: a weighted regression on the structural model's terms, with Q as its offset."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._inference.blocks import Block, Blocks, conditioned, conditioner_of, held, summed
from causalregimes._inference.newton import NoSolution, Root, invert
from causalregimes._inference.regression import linear_equations, logistic_equations, solve_linear, solve_logistic
from causalregimes._msm.estimators.sandwich import independent_terms

Coding = dict[int, Array]
"""For each regime, the loading that takes its x to the terms of the fluctuation."""


class Fluctuation(NamedTuple):
    """At one horizon and run. `loadings` take each regime's x to the coordinates of the `root`."""

    root: Root
    loadings: Coding


def codings_of(loadings: Mapping[int, Array]) -> list[Coding]:
    """Each regime's loading in the independent terms as written. If those are saturated in the regimes, a coding
    comes first in which each has its own coefficients, since that keeps their equations apart in the sandwich."""
    written, ends = np.hstack(list(loadings.values())), np.cumsum([loading.shape[1] for loading in loadings.values()])
    written = written[independent_terms(written)]
    codings = [np.eye(ends[-1]), written] if len(written) == ends[-1] and len(loadings) > 1 else [written]
    return [dict(zip(loadings, np.split(coding, ends[:-1], axis=1), strict=True)) for coding in codings]


def fluctuate(
    followers: Callable[[Coding], Iterator[Block]], codings: list[Coding], is_logistic: bool, budget: int, purpose: str
) -> Fluctuation | None:
    """Where the followers do not tell all the terms apart, it is the terms as written that are dropped."""
    for loadings in codings:
        blocks = held(partial(followers, loadings), budget)
        if next(iter(blocks()), None) is None:
            return None
        if (conditioner := conditioner_of(blocks)).kept.all():
            break
    if not (width := len(conditioner.transform)):
        return None
    try:
        root = _solved(held(conditioned(blocks, conditioner), budget), width, is_logistic)
    except NoSolution:
        raise EstimationError(
            f"The fluctuation of {purpose} did not converge. "
            "Use truncate=, fewer terms in the structural model, or method='dr'."
        ) from None
    return Fluctuation(root, {regime: conditioner(loading) for regime, loading in loadings.items()}) if root else None


def _solved(blocks: Blocks, width: int, is_logistic: bool) -> Root | None:
    if not is_logistic:
        return solve_linear(summed(linear_equations, blocks), width)
    with np.errstate(over="ignore"):
        score, information = summed(logistic_equations, blocks)(start := np.zeros(width))
    # After a separated regression the score is 0 already, and following it further would lead to infinity.
    if np.abs(score).max() < 1e-10 * sum(block.weights.sum() for block in blocks()):
        return None
    step = invert(information) @ score
    return solve_logistic(blocks, start, step if np.abs(step).max() < 0.5 else None)
