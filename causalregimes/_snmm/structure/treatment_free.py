"""The treatment-free models of a stage. Each keeps its own terms on its own rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.caching import cached_property
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._models.linear_terms import LinearTerms, linear_model_predictor
from causalregimes._models.matrix import Submodel, positions_by_step, width_of
from causalregimes._models.predictions import Predictor
from causalregimes._models.report import note_aliased
from causalregimes._models.stepwise import Stepwise, stacked
from causalregimes._panel.coverage import Part
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.layout import Layout
from causalregimes._panel.panel import Panel
from causalregimes._panel.spans import Span
from causalregimes._snmm.structure.blips import Blip


class Regression(NamedTuple):
    """One model's place among the parameters, its place among the span's rows, and its terms there."""

    params: slice
    rows: Rows
    x: Stepwise


class FreeTerms:
    """A block-diagonal matrix of `width` terms by the span's rows, which is never formed."""

    def __init__(self, regressions: Sequence[Regression], span: Span, width: int) -> None:
        self.regressions, self.span, self.width = regressions, span, width

    def predict(self, params: Array) -> Array:
        """`params @ terms`."""
        values = np.zeros((*params.shape[:-1], self.span.size))
        for place, rows, x in self.regressions:
            values[..., rows] = x.predict(params[..., place])
        return values

    def predictor(
        self, submodel: Submodel, params: Array, offset: Array | float, panel: Panel, is_log: bool
    ) -> Predictor:
        """That of one of the models. The `offset` is a learner's part, on the span's rows."""
        place, rows, x = next(regression for regression in self.regressions if regression.params == submodel.params)
        learnt = offset[rows] if isinstance(offset, np.ndarray) else None
        return linear_model_predictor(submodel, x, params[place], panel, "treatment-free mean", learnt, is_log)

    def total(self, values: Array) -> Array:
        """`terms @ values.T`."""
        totals = np.zeros((self.width, *values.shape[:-1]))
        for place, rows, x in self.regressions:
            totals[place] = x.total(values[rows]) if values.ndim == 1 else x.cross(Stepwise(values[:, rows]))
        return totals

    def cross(self, other: Stepwise) -> Array:
        """`terms @ other.T`."""
        if other.loadings is None:
            return self.total(other.x)
        crossed = np.zeros((self.width, other.width))
        for terms, (at, loading) in zip(self.by_step, other.blocks(), strict=True):
            for place, rows, x in terms.regressions:
                crossed[place] += x.cross(Stepwise(other.x[:, at][:, rows])) @ loading.T
        return crossed

    def information(self, weights: Array) -> Iterator[Array]:
        """The blocks of `(terms * weights) @ terms.T`."""
        return (x.times(weights[rows]).cross(x) for _, rows, x in self.regressions)

    @cached_property
    def by_step(self) -> list["FreeTerms"]:
        """The same terms on the rows of each step."""
        layout, first = self.span.layout, self.span.rows.start
        regressions: dict[int, list[Regression]] = {step: [] for step in self.span.steps}
        for place, rows, x in self.regressions:
            positions = positions_by_step(_shifted(rows, first), layout)
            for (step, at), terms in zip(positions.items(), x.split(positions.values()), strict=True):
                within = _shifted(at, rows.start) if isinstance(rows, slice) else rows[at]
                regressions[step].append(Regression(place, _shifted(within, first - layout.at[step].start), terms))
        return [FreeTerms(found, Span(layout, range(k, k + 1)), self.width) for k, found in regressions.items()]


def _shifted(rows: Rows, by: int) -> Rows:
    return slice(rows.start + by, rows.stop + by) if isinstance(rows, slice) else rows + by


def read_free_terms(
    parts: list[Part], span: Span, spanned: list[Blip], follow_up: FollowUp, scope: Scope, findings: Findings
) -> tuple[list[Submodel], FreeTerms]:
    """The models get the main effects of the `spanned` blips' terms, if they lack them."""
    submodels: list[Submodel] = []
    regressions = []
    for part in parts:
        terms = LinearTerms.of(part, follow_up.panel, scope, follow_up.finished, width_of(submodels))
        note_aliased(part, terms.submodel.aliased, findings)
        if spanned:
            terms = _with_main_effects(terms, span.layout, spanned, findings)
        submodels.append(terms.submodel)
        regressions.append(Regression(terms.submodel.params, span.local(part.rows), terms.x))
    return submodels, FreeTerms(regressions, span, width_of(submodels))


def constant_term(span: Span, made: Array) -> FreeTerms:
    """One constant for everyone, at every step at which a decision is `made`."""
    has_decision = np.array([made[step].any() for step in span.layout.at], float)
    x = Stepwise(has_decision[None, span.layout.step[span.rows]])
    return FreeTerms([Regression(slice(0, 1), slice(0, span.size), x)], span, 1)


def _with_main_effects(terms: LinearTerms, layout: Layout, blips: list[Blip], findings: Findings) -> LinearTerms:
    """Least squares is biased unless the treatment-free terms span the blips' effect modifiers."""
    parts = [(blip.part.rows, blip.written.with_features(z)) for blip in blips for z in blip.written.x]
    names = [f"main effect of {name}" for blip in blips for name in blip.effect.design.names * len(blip.written.x)]
    extended = terms.extended(stacked(parts, terms.submodel.part.rows, layout), names)
    if extended is not terms:
        findings.add("added-main-effects")
    return extended
