"""Checks on a structural model that has few events: fitted risks of 0 or 1, and risk curves that fall."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import compress
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import alone, anywhere, total
from causalregimes._inference.blocks import Block, Blocks, Factored, pieces
from causalregimes._inference.families import Family
from causalregimes._msm.effective_sizes import EffectiveSizes
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._results.few_events import NO_RISK

_SLIGHT_FALL = 1e-6


def check_separation(
    blocks: Blocks, family: Family, params: Array, names: Sequence[str], indicators: Sequence[str], findings: Findings
) -> None:
    """The terms that diverge are those that the rows with a mean inside its range leave undetermined.

    If it takes a time's indicator to make any of them diverge, the cause is only a time without events.
    """

    def grams() -> Array:
        sums, (low, high) = np.zeros((2, len(names), len(names))), family.bounds
        for loading, x, _, weights, _ in blocks():
            means, is_used = family.mean(Factored(loading, x).predict(params)), weights != 0
            is_inside = is_used & (means > low + NO_RISK) & (means < high - NO_RISK)
            free = loading[: len(names)]
            sums += free @ np.array([(x * rows) @ x.T for rows in (is_used, is_inside)]) @ free.T
        return sums

    everyone, inside = total("the terms of the means inside their range", grams)
    sizes = np.sqrt(np.where(np.diag(everyone) > 0, np.diag(everyone), 1))  # an empty subgroup's terms are 0
    inside /= np.outer(sizes, sizes)
    diverging, is_other = list(compress(names, _undetermined(inside))), ~np.isin(names, indicators)
    if diverging and not _undetermined(inside[np.ix_(is_other, is_other)]).any():
        findings.add("time-without-events", terms=diverging)
    else:
        findings.add("structural-separation", diverging=diverging and {"terms": diverging})


def _undetermined(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    return np.asarray(np.linalg.norm(vectors[:, values < 1e-11], axis=1) > 1e-4)


def check_range(
    blocks: Blocks, family: Family, params: Array, sizes: Callable[[], EffectiveSizes], findings: Findings
) -> None:
    """Finds fitted risks outside [0, 1], which a link other than the binomial family's allows."""
    is_far = _beyond_range(blocks, lambda block: family.mean(Factored(block.loading, block.x).predict(params)), sizes)
    if is_far is not None:
        findings.add("risk-out-of-range", is_minor=not is_far)


def check_clipped_risks(blocks: Blocks, sizes: Callable[[], EffectiveSizes], findings: Findings) -> None:
    """For doubly robust risks that had to be moved into their range."""
    is_far = _beyond_range(blocks, lambda block: block.y / np.where(block.weights > 0, block.weights, np.inf), sizes)
    findings.add("mean-out-of-range", is_minor=not is_far, is_far=bool(is_far))


def _beyond_range(blocks: Blocks, means: Callable[[Block], Array], sizes: Callable[[], EffectiveSizes]) -> bool | None:
    """Whether some risk or hazard lies beyond 0 or 1 by more than one follower's event would move it, or by over 0.1.
    It is None if all lie within their range."""
    if not anywhere("whether a risk is out of range", lambda: any(_excess(means(block)).any() for block in blocks())):
        return None
    effective = sizes()

    def is_far(block: Block) -> bool:
        outside = np.flatnonzero(excess := _excess(means(block)))
        at_risk = effective.at(block.x[:, outside].T @ block.loading.T)
        return bool((excess[outside] * np.maximum(at_risk, 10) > 1).any())

    return anywhere("whether a risk is far out of range", lambda: any(map(is_far, blocks())))


def _excess(risks: Array) -> Array:
    return np.maximum(np.abs(risks - 0.5) - 0.5 - 1e-6, 0)


def note_falling_curves(weights: FittedWeights, family: Family, params: Array, findings: Findings) -> None:
    """The curves are those that curves() gives by default."""
    model, structure = weights.model, weights.model.structure
    is_hazard, coding = model.follow_up.kind == "hazard", model.panel.treatment_at(0).coding
    is_rising = model.is_cox or (is_hazard and family.bounds[0] == 0)
    if is_rising or not model.follow_up.is_event or not model.entries.shares_times:
        return
    regimes: dict[str, Any] = {}
    if isinstance(structure, RegimeStructure):
        regimes = {structure.label(regime): regime for regime in structure.regimes}
    elif coding and len(model.panel.treatments) == 1:
        regimes = {f"{level} throughout": structure.resolve(level) for level in coding.labels}
    counts: Array = np.ones(1)
    if len(structure.cells) > 1:
        counts = np.bincount(structure.cells.of, weights.entry_sampling * weights.shares)

    def summed_risks(regime: Any) -> tuple[Array, float]:
        try:
            (loading, x), sums = structure.x(regime), np.zeros(1)
        except CausalRegimesError:  # the terms have no value under a history that nobody takes, so there is no curve
            return np.zeros(1), counts.sum()
        for at in pieces(len(counts)):
            means = family.mean(Factored(loading, x[..., at]).predict(params))
            sums = sums + (1 - np.cumprod(1 - means, axis=0) if is_hazard else means) @ counts[at]
        return sums, counts.sum()

    with alone() if len(counts) == 1 else nullcontext():
        curves = total("the risk curves", lambda: list(map(summed_risks, regimes.values())))
    falls = [np.max(np.maximum.accumulate(sums) - sums) / count for sums, count in curves]
    if falling := [label for label, fall in zip(regimes, falls, strict=True) if fall > _SLIGHT_FALL]:
        findings.add("falling-risk", regimes=falling, fall=max(falls))
