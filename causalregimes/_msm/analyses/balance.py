"""Standardised mean differences of the covariates at each time, before and after weighting."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows, length, numbers_at
from causalregimes._core.errors import OptionError
from causalregimes._formula.design import Design
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.names import without_offsets
from causalregimes._formula.syntax.terms import Terms
from causalregimes._inference.blocks import pieces
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._msm.analyses.diagnostics import for_each_treatment, treatment_factors
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.panel import Panel
from causalregimes._panel.structure import Reading
from causalregimes._panel.view import View

_NUMBERS_AT_ONCE = 1_000_000


class _Covariates(NamedTuple):
    """Some terms and the treatment, on the rows of one model where those terms are known. Named ones are shown."""

    fit: ProbabilityFit
    rows: Rows
    y: Array
    names: list[str | None]
    reading: Reading

    def sums(self, among: Array, weights: Array) -> Array:
        """For each line of weights on some of the rows, the sums of the terms and of their squares.

        Each term is measured from its first value.
        """
        sums, first = np.zeros((2, len(weights), len(self.names))), None
        for at in pieces(len(among), 1 + _NUMBERS_AT_ONCE // len(self.names)):
            x = self.reading.features(among[at])
            x -= (first := x[:, :1].copy() if first is None else first)
            sums[0] += weights[:, at] @ x.T
            sums[1] += weights[:, at] @ np.square(x, out=x).T
        return sums


def balance(weights: FittedWeights, covariates: Terms | None) -> pd.DataFrame:
    if weights.of_adherence:
        by_regime = {
            label: _balance(weights.of_one_regime(d), covariates, 0, [d])
            for d, label in enumerate(weights.reported.labels)
        }
        table = pd.concat(by_regime, names=["regime"])
    else:
        regimes = range(len(weights.reported.labels))
        table = for_each_treatment(weights, lambda slot: _balance(weights, covariates, slot, regimes))
    if table.empty:
        raise OptionError("The treatment model has no covariate to balance. Name some, as in balance('L + V').")
    return table


def _balance(weights: FittedWeights, covariates: Terms | None, slot: int, regimes: Sequence[int]) -> pd.DataFrame:
    """At each time the weight is the fit's own up to the time before, over the probability of the treatment taken.

    A numerator at the time itself would keep its terms unbalanced on purpose, so it is left out.
    """
    model, layout, panel = weights.model, weights.model.nodes.layout, weights.model.nodes.by_treatment[slot].panel
    factors, sampling = treatment_factors(weights.propensities, model.nodes, slot), layout.spread(weights.sampling)
    limit = weights.cap.value / (
        np.ones(layout.n_rows) if model.request.regimes else treatment_factors(weights.numerators, model.nodes, slot)
    )
    designs, table_rows = list[_Covariates](), []
    for fit in weights.propensities.of_treatment(slot).treatment:
        if (terms := covariates or fit.model.part.clause.terms) is not None:
            designs += _where_known(terms, fit, panel)
    for k, after in enumerate(_balancing_weights(weights, regimes, slot, factors, limit)):
        is_at_risk = after * sampling > 0
        for design in designs:
            if len(at_risk := np.flatnonzero(is_at_risk[design.rows])) and design.names:
                plain = sampling[rows := numbers_at(design.rows, at_risk)]
                table_rows += [(k, *row) for row in _differences(design, at_risk, plain, after[rows] * plain)]
    table = pd.DataFrame(table_rows, columns=["step", "covariate", "comparison", "before", "after"])
    return table.set_index([model.entries.step_labels[table.pop("step").astype(int)], "covariate"])


def _where_known(terms: Terms, fit: ProbabilityFit, panel: Panel) -> Iterator[_Covariates]:
    """The terms, in groups that have their missing values on the same rows."""
    rows, scope, gaps = fit.model.part.rows, fit.model.scope, {}
    terms = without_offsets(terms, scope)
    for factor in (factor for factor in terms.factors if not panel.is_baseline(factor.name or "")):
        if (is_missing := evaluate(factor, View(panel, rows, undecided=True), scope).missing(length(rows))).any():
            gaps[factor] = is_missing
    for with_gaps in dict.fromkeys(frozenset(gaps.keys() & term) for term in terms.terms):
        is_known = ~np.logical_or.reduce([np.zeros(length(rows), bool), *(gaps[factor] for factor in with_gaps)])
        if is_known.any():
            kept = terms.keeping({*(set(terms.factors) - gaps.keys()), *with_gaps}.__contains__) if gaps else terms
            design = Design(kept, scope, "balance()")
            known = rows if is_known.all() else numbers_at(rows, np.flatnonzero(is_known))
            reading = Reading.learnt(design, View(panel, known, undecided=True))
            names = [
                name if with_gaps <= {factor for factor, _ in parts} else None
                for name, parts in zip(design.names, design.parts, strict=True)
            ]
            yield _Covariates(fit, known, fit.model.y[is_known], names, reading)


def regime_weights_on(weights: FittedWeights, regime: int, followup: int, rows: Array) -> Array | float:
    """h for those on some rows, at the first of the model's times that those rows lead to."""
    entries, layout = weights.model.entries, weights.model.panel.layout
    if weights.model.request.regime_weights is None:
        return 1.0
    starts = layout.offsets[layout.step[rows] - followup] + layout.subject[rows]
    horizon = next((k for k in entries.horizons if k >= followup), entries.horizons[-1])
    terms, h, cells = weights.working.at(regime, horizon, np.searchsorted(entries.rows, starts))
    return np.broadcast_to(h, terms.x.shape[1])[cells]


def _balancing_weights(
    weights: FittedWeights, regimes: Sequence[int], slot: int, factors: Array, limit: Array
) -> Iterator[Array]:
    """At each time since entry, each row's weights summed over the regimes. A sequence of trials shares its rows among
    those times, so there the regimes advance together."""

    def capped_weights(number: int, k: int, rows: Array, before: Array) -> Array:
        is_adjusted = weights.model.request.adjusts_entry and not k
        capped = np.minimum(before if is_adjusted else before / factors[rows], limit[rows])
        return np.asarray(capped * regime_weights_on(weights, regimes[number], k, rows))

    by_regime = (weights.reported.risk_sets(regime, slot) for regime in range(len(weights.reported.labels)))
    layout, total = weights.model.nodes.layout, np.zeros(len(factors))
    if not weights.reported.has_trials:
        for number, risk_sets in enumerate(by_regime):
            for k, (rows, before, *_) in enumerate(risk_sets):
                total[rows] += capped_weights(number, k, rows, before)
        yield from (total * (layout.step == k) for k in range(layout.n_steps))
        return
    for k, together in enumerate(zip(*by_regime, strict=True)):
        total = np.zeros(len(factors))
        for number, (rows, before, *_) in enumerate(together):
            total[rows] += capped_weights(number, k, rows, before)
        yield total


def _differences(design: _Covariates, among: Array, plain: Array, weighted: Array) -> list[tuple[Any, ...]]:
    """Each level against the first, in pooled standard deviations before weighting. For a dose, its correlation."""
    variable, y = design.fit.model.variable, design.y[among]
    assert variable is not None
    labels = variable.coding.labels if variable.coding else ()
    if doses := design.fit.model.doses:
        labels, y = tuple(f"{dose:g}" for dose in doses), (y > doses[0]) * 1
    if y.min() == y.max():
        return []
    if labels:
        reference, *others = levels = np.unique(y)
        weights = np.vstack([np.ones(len(y)), (y == levels[:, None]) * plain, (y == levels[:, None]) * weighted])
        means, variances = _means_and_variances(design.sums(among, weights / weights.sum(axis=1, keepdims=True)))
        comparisons = [f"{labels[level]} vs {labels[reference]}" for level in others]
        pooled = (variances[2 : 1 + len(levels)] + variances[1]) / 2
        gaps = np.array([of_levels[1:] - of_levels[0] for of_levels in np.split(means[1:], 2)])
        spreads = np.sqrt(np.where(pooled > 0, pooled, variances[0]))
    else:
        normal = np.log(y) if variable.kind == "lognormal" else y
        marginal = np.exp(-0.5 * (normal - normal.mean()) ** 2 / normal.var())
        weights = np.array([plain, weighted * (marginal / y if variable.kind == "lognormal" else marginal)])
        weights /= weights.sum(axis=1, keepdims=True)
        deviations = y - (weights @ y)[:, None]
        means, variances = _means_and_variances(design.sums(among, np.vstack([weights, weights * deviations])))
        comparisons, gaps = ["correlation"], means[2:, None]
        spreads = np.sqrt(variances[:2] * (weights * deviations**2).sum(axis=1, keepdims=True))[:, None]
    differences = gaps / np.where(spreads > 0, spreads, np.nan)
    return [
        (name, comparison, *differences[:, level, term])
        for term, name in enumerate(design.names)
        if name and variances[0, term] > 0
        for level, comparison in enumerate(comparisons)
    ]


def _means_and_variances(moments: Array) -> tuple[Array, Array]:
    """A variance that is no more than rounding is 0."""
    means, squares = moments
    variances = squares - means**2
    return means, np.where(variances > 1e-13 * squares, variances, 0)
