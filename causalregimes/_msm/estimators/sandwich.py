"""The derivatives of `gcomp`, `dr` and `tmle` by iterated regression.

All their equations are sums of one kind of term, an instrument times v_{t+1} - Q_t:

    an outcome regression      x_t (v_{t+1} - Q_t)
    a fluctuation          h x W_t (v_{t+1} - Q_t)
    the structural model   h x W_t (v_{t+1} - Q_t), for `dr`; and h x v_0

Their Jacobian is block triangular, since each equation depends only on those solved before it. So one pass over the
terms sums its blocks, a substitution gives each equation's multiplier, and a second pass sums the influence.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import BUDGET, Array, Cache
from causalregimes._core.partitions import add, total
from causalregimes._inference.blocks import Factored
from causalregimes._inference.newton import Root
from causalregimes._models.influence import Influence
from causalregimes._models.outcome.fitted import Q
from causalregimes._msm.estimators.standardisation import Instrument, Key
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.nodes import Run
from causalregimes._regimes.regime import Regime
from causalregimes._regimes.weights.runs import RunSlopes

STRUCTURAL = Root(np.zeros(0), np.zeros((0, 0)), 0)
"""Stands for the equations whose influence is wanted."""


class Term(NamedTuple):
    """`loading @ x * weight * residual`, in the equations that `root` solves.

    The residual is the mean of `later` under the regime, less `fitted`. `run` is that of the W_t in the weight, if any.
    If there is an `augmentation`, it takes the regime's place.
    """

    root: Root
    loading: Array
    x: Array
    weight: Array | float
    residual: Array | float
    later: Q | None
    fitted: Q | None = None
    run: Run | None = None
    augmentation: Regime | None = None


def narrow(instrument: Instrument, regimes: Sequence[int], horizon: int) -> tuple[Array, Callable[[int], Factored]]:
    """As few equations as span these regimes' instruments: one for each term in use, or for each of their features.

    Returns the matrix that takes those back to all the terms, and each regime's instrument in them.
    """
    instruments = Cache(lambda regime: instrument(regime, horizon), lambda factored: factored.x.size, BUDGET)
    loadings = [instruments(regime).loading for regime in regimes]
    back, ends = np.hstack(loadings), np.cumsum([loading.shape[1] for loading in loadings])
    used = back.any(axis=1)
    back, inner = (np.eye(len(back))[:, used], back[used]) if used.sum() < ends[-1] else (back, np.eye(ends[-1]))
    by_regime = dict(zip(regimes, np.split(inner, ends[:-1], axis=1), strict=True))
    return back, lambda regime: Factored(by_regime[regime], instruments(regime).x)


def add_influence(
    horizon: int,
    regimes: Sequence[int],
    terms_of: Callable[[Key], Iterable[Term]],
    weights: FittedWeights,
    into: Influence,
    slopes: Mapping[Root, Array] | None = None,
) -> None:
    """The influence on the structural terms, plus any `slopes` times some coefficients. Terms come in order of time."""
    terms = lru_cache(maxsize=1)(lambda regime: list(terms_of((regime, horizon))))
    jacobian: dict[Root, dict[Root, Array]] = defaultdict(dict)
    solved_at: dict[Root, tuple[int, int, bool]] = {}
    for regime in regimes:
        _add_blocks(terms(regime), weights.regime(regime), weights.sampling, jacobian)
        for term in terms(regime):
            if term.fitted and term.root is not STRUCTURAL:
                node = term.fitted.regression.run[-1]
                solved_at[term.root] = node.step, node.slot, term.run is None
    places = [(root, other) for root, blocks in jacobian.items() for other in blocks]
    for (root, other), block in zip(
        places,
        total("the Jacobian of the outcome regressions", lambda: [jacobian[a][b] for a, b in places]),
        strict=True,
    ):
        jacobian[root][other] = block

    multipliers, slope = {STRUCTURAL: np.eye(len(into.terms))}, add(jacobian[STRUCTURAL], dict(slopes or {}))
    for root in sorted(solved_at, key=solved_at.__getitem__):
        multipliers[root] = (
            slope[root] @ root.inverse if root in slope else np.zeros((len(into.terms), len(root.params)))
        )
        for other, block in jacobian[root].items():
            slope[other] = slope.get(other, 0) + multipliers[root] @ block

    for regime in reversed(regimes):
        _add_subjects((regime, horizon), terms(regime), multipliers, weights, into)


def _add_blocks(terms: list[Term], regime: Regime, sampling: Array, jacobian: dict[Root, dict[Root, Array]]) -> None:
    """Each equation's derivative in the coefficients of the others."""

    @lru_cache(maxsize=4)
    def gradient(q: Q, under: Regime | None) -> Array:
        return under.expect(q.regression.run, q.gradient) if under else q.gradient()

    predictors = lru_cache(maxsize=2)(Q.predictors)
    for term in terms:
        instrument, blocks = term.x * (term.weight * sampling[: term.x.shape[1]]), jacobian[term.root]
        for q, sign, under in ((term.later, 1, term.augmentation or regime), (term.fitted, -1, None)):
            if q is None or all(predictor.root is term.root for predictor in predictors(q)):
                continue
            crossed, at = sign * term.loading @ (instrument[:, : q.regression.node.size] @ gradient(q, under).T), 0
            for root, loading, x in predictors(q):
                in_root = crossed[:, at : (at := at + len(x))]
                if root is not term.root:
                    blocks[root] = blocks.get(root, 0) + in_root @ loading.T


def _add_subjects(
    key: Key, terms: list[Term], multipliers: Mapping[Root, Array], weights: FittedWeights, into: Influence
) -> None:
    """A term moves with its subject's weight, with the W_t and h in it, and with a regime that consults a model."""
    regime, sampling, on_h = weights.regime(key[0]), weights.sampling, np.zeros_like(into.terms)
    through_weights = RunSlopes(weights.through_runs(key[0]), into) if any(term.run for term in terms) else None
    for term in reversed(terms):
        size = term.x.shape[1]
        on_residual = np.dot(multipliers[term.root] @ term.loading, term.x)  # @ is slow for a single feature
        on_residual *= term.weight
        contribution = on_residual * term.residual
        if term.root is not STRUCTURAL:
            into.terms[:, :size] += contribution
        if term.run and through_weights:
            contribution *= sampling[:size]
            through_weights.add(term.run, contribution)
            if term.root is not STRUCTURAL:
                on_h[:, :size] += contribution
        if term.fitted and weights.outcome_scores:  # where no row follows, v_{t+1} is the outcome
            last = slice(term.later.regression.node.size if term.later else 0, size)
            on_outcome = (score._replace(values=score.values[:, last]) for score in weights.outcome_scores)
            into.add_slopes(on_residual[:, last] * sampling[last], on_outcome)
        if term.later and (
            scores := (term.augmentation or regime).expect_scores(term.later.regression.run, term.later)
        ):
            size = term.later.regression.node.size
            into.add_slopes(on_residual[:, :size] * sampling[:size], scores)
    if through_weights:
        through_weights.finish()
    if on_h.any():
        weights.working.differentiate_h(*key, slice(None), Factored(np.eye(len(on_h)), on_h), into)
