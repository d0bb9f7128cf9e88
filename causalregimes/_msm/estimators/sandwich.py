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
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import BUDGET, Array, Cache
from causalregimes._core.caching import Store
from causalregimes._core.partitions import add, total
from causalregimes._inference.blocks import Factored
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.newton import Root, invert
from causalregimes._inference.regression import bounded_inverse
from causalregimes._models.influence import Influence
from causalregimes._models.outcome.fitted import Prediction
from causalregimes._models.probability.model import Score
from causalregimes._msm.estimators.standardisation import CohortMeans, Instrument, Key
from causalregimes._panel.nodes import Run
from causalregimes._regimes.regime import Regime
from causalregimes._regimes.weights.runs import RunSlopes

STRUCTURAL = Root(np.zeros(0), np.zeros((0, 0)), 0)
"""Stands for the equations whose influence is wanted."""
_KEPT = 40 * BUDGET
"""How many numbers of the terms are kept from the first pass for the second."""


class Term(NamedTuple):
    """`loading @ x * weight * residual`, in the equations that `root` solves.

    The residual is `later`, which is under the regime, less `fitted`. `run` is that of the W_t in the weight, if any.
    If there is an `augmentation`, it takes the regime's place.
    """

    root: Root
    loading: Array
    x: Array
    weight: Array | float
    residual: Array | float
    later: Prediction | None
    fitted: Prediction | None = None
    run: Run | None = None
    augmentation: Regime | None = None


class _Summand(NamedTuple):
    """What the second pass needs of a term, which is `loading @ x * values`.

    `moves` holds its residual's derivatives in fitted probability models, each for some subjects with their weights.
    """

    root: Root
    loading: Array
    x: Array
    values: Array | float
    run: Run | None
    moves: list[tuple[slice, Array, list[Score]]]


def independent_terms(loading: Array) -> Array:
    """Marks the terms that are neither 0 nor a combination of those before them."""
    used = np.asarray(loading.any(axis=1))
    if used.sum() > 1:
        used[used] = Conditioner.of(loading[used]).kept
    return used


def narrow(instrument: Instrument, regimes: Sequence[int], horizon: int) -> tuple[Array, Callable[[int], Factored]]:
    """As few equations as span these regimes' instruments: one for each independent term, or for each feature.

    Returns the matrix that takes those back to all the terms, and each regime's instrument in them.
    """
    instruments = Cache(lambda regime: instrument(regime, horizon), lambda factored: factored.x.size, BUDGET)
    loadings = [instruments(regime).loading for regime in regimes]
    back, ends = np.hstack(loadings), np.cumsum([loading.shape[1] for loading in loadings])
    inner = np.eye(ends[-1])
    if ends[-1] > 1 and (used := independent_terms(back)).sum() < ends[-1]:
        inner = back[used] / np.linalg.norm(back[used], axis=1, keepdims=True)
        back = np.linalg.lstsq(inner.T, back.T, rcond=None)[0].T
    by_regime = dict(zip(regimes, np.split(inner, ends[:-1], axis=1), strict=True))
    return back, lambda regime: Factored(by_regime[regime], instruments(regime).x)


def add_influence(
    horizon: int,
    regimes: Sequence[int],
    terms_of: Callable[[Key], Iterable[Term]],
    source: CohortMeans,
    into: Influence,
    slopes: Mapping[Root, Array] | None = None,
) -> None:
    """The influence on the structural terms, plus any `slopes` times some coefficients. Terms come in order of time."""
    jacobian: dict[Root, dict[Root, Array]] = defaultdict(dict)
    solved_at: dict[Root, tuple[int, int, bool]] = {}
    pooled: set[Root] = set()
    kept = Store[list[_Summand]](_KEPT)

    def summands(regime: int) -> list[_Summand]:
        return [_summand(term, regime, source) for term in terms_of((regime, horizon))]

    def first_pass(regime: int) -> list[_Summand]:
        terms = list(terms_of((regime, horizon)))
        _add_blocks(terms, source.weights.sampling, jacobian)
        for term in terms:
            if term.fitted and term.root is not STRUCTURAL:
                node = term.fitted.q.regression.run[-1]
                solved_at[term.root] = node.step, node.slot, term.run is None
                pooled.update([term.root] if term.fitted.q.regression.stage.is_pooled else [])
        return [_summand(term, regime, source) for term in terms]

    for regime in regimes:
        kept.get(regime, first_pass, _size)
    places = [(root, other) for root, blocks in jacobian.items() for other in blocks]
    for (root, other), block in zip(
        places,
        total("the Jacobian of the outcome regressions", lambda: [jacobian[a][b] for a, b in places]),
        strict=True,
    ):
        jacobian[root][other] = block

    multipliers, slope = {STRUCTURAL: np.eye(len(into.terms))}, add(jacobian[STRUCTURAL], dict(slopes or {}))
    for root in sorted(solved_at, key=solved_at.__getitem__):
        inverse = root.inverse
        if (own_block := jacobian[root].pop(root, None)) is not None:
            inverse = (bounded_inverse if root.likely_separated and root not in pooled else invert)(-own_block)
        multipliers[root] = slope[root] @ inverse if root in slope else np.zeros((len(into.terms), len(root.params)))
        for other, block in jacobian[root].items():
            slope[other] = slope.get(other, 0) + multipliers[root] @ block

    for regime in reversed(regimes):
        _add_subjects((regime, horizon), kept.get(regime, summands, _size), multipliers, source, into)


def _size(summands: list[_Summand]) -> int:
    return sum(np.size(s.values) + sum(score.values.size for *_, some in s.moves for score in some) for s in summands)


def _summand(term: Term, regime: int, source: CohortMeans) -> _Summand:
    """A residual moves with a regime that consults a model, and with an outcome that fitted models correct."""
    size, later, moves = term.x.shape[1], term.later.q if term.later else None, []
    followed = later.regression.node.size if later else 0
    if term.fitted and (on_outcome := source.weights.outcome_scores):  # where no row follows, v_{t+1} is the outcome
        last = slice(followed, size)
        moves.append((last, [score._replace(values=score.values[:, last]) for score in on_outcome]))
    if later and (scores := (term.augmentation or source.regime(regime)).expect_scores(later.regression.run, later)):
        moves.append((slice(followed), scores))
    weighted = [(at, (term.weight * source.weights.sampling[:size])[at], scores) for at, scores in moves]
    return _Summand(term.root, term.loading, term.x, term.weight * term.residual, term.run, weighted)


def _add_blocks(terms: list[Term], sampling: Array, jacobian: dict[Root, dict[Root, Array]]) -> None:
    """Each equation's derivative in the coefficients of the others, and in its own if their inverse was not kept."""
    for term in terms:
        weights, blocks = term.weight * sampling[: term.x.shape[1]], jacobian[term.root]
        known = term.root if len(term.root.inverse) else None
        for root, slope in term.later.derivatives(term.x, weights, known) if term.later else ():
            blocks[root] = blocks.get(root, 0) + term.loading @ slope
        for root, slope in term.fitted.derivatives(term.x, weights, known) if term.fitted else ():
            blocks[root] = blocks.get(root, 0) - term.loading @ slope


def _add_subjects(
    key: Key, terms: list[_Summand], multipliers: Mapping[Root, Array], source: CohortMeans, into: Influence
) -> None:
    """Works in only those equations that the regime's terms reach, which are few if the model is saturated."""
    loadings = [multipliers[term.root] @ term.loading for term in terms]
    reached = np.asarray(np.hstack([into.terms[:, :0], *loadings]).any(axis=1))
    if reached.all():
        _add_terms(key, terms, loadings, source, into)
    elif reached.any():
        few = into.narrow(int(reached.sum()))
        _add_terms(key, terms, [loading[reached] for loading in loadings], source, few)
        into.add(np.eye(len(reached))[:, reached], few)


def _add_terms(key: Key, terms: list[_Summand], loadings: list[Array], source: CohortMeans, into: Influence) -> None:
    """A term moves with its subject's weight, with the W_t and h in it, and with its residual."""
    weights, sampling = source.weights, source.weights.sampling
    on_h = np.zeros_like(into.terms) if weights.numerators.fits else None
    through_weights = RunSlopes(source.through_runs(key[0]), into) if any(term.run for term in terms) else None
    for term, loading in zip(reversed(terms), reversed(loadings), strict=True):
        size = term.x.shape[1]
        contribution = np.dot(loading, term.x) if len(term.x) == 1 else loading @ term.x  # @ is slow for one feature
        for at, weight, scores in term.moves:
            into.add_slopes(contribution[:, at] * weight, scores)
        contribution *= term.values
        if term.root is not STRUCTURAL:
            into.terms[:, :size] += contribution
        if term.run and through_weights:
            contribution *= sampling[:size]
            through_weights.add(term.run, contribution)
            if term.root is not STRUCTURAL and on_h is not None:
                on_h[:, :size] += contribution
    if through_weights:
        through_weights.finish()
    if on_h is not None and on_h.any():
        weights.working.differentiate_h(*key, slice(None), Factored(np.eye(len(on_h)), on_h), into)
