"""The treatment-free models of a stage. Each keeps its own terms on its own rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.caching import cached_property
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope
from causalregimes._models.matrix import Submodel, positions_by_step, require_rows, width_of
from causalregimes._models.report import note_aliased
from causalregimes._models.stepwise import Stepwise, stacked, terms_of
from causalregimes._panel.coverage import Part
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.layout import Layout
from causalregimes._panel.spans import Span
from causalregimes._panel.view import View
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

    def information(self, weights: Array) -> list[Array]:
        """The blocks of `(terms * weights) @ terms.T`."""
        return [x.times(weights[rows]).cross(x) for _, rows, x in self.regressions]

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
    panel, layout = follow_up.panel, span.layout
    submodels: list[Submodel] = []
    regressions = []
    for part in parts:
        assert part.clause.terms is not None
        design = Design(part.clause.terms, scope, part.purpose)
        x = terms_of(design, View(panel, part.rows, undecided=True))
        used = follow_up.finished[layout.subjects_of(part.rows)]
        require_rows(used, part.purpose)
        submodel = Submodel(part, design.names, x.conditioner(used), int(used.sum()), width_of(submodels))
        note_aliased(part, submodel.aliased, findings)
        if spanned:
            submodel, x = _with_main_effects(submodel, x, used, layout, spanned, findings)
        submodels.append(submodel)
        regressions.append(Regression(submodel.params, span.local(part.rows), x.conditioned(submodel.conditioner)))
    return submodels, FreeTerms(regressions, span, width_of(submodels))


def constant_term(span: Span, made: Array) -> FreeTerms:
    """One constant for everyone, at every step at which a decision is `made`."""
    has_decision = np.array([made[step].any() for step in span.layout.at], float)
    x = Stepwise(has_decision[None, span.layout.step[span.rows]])
    return FreeTerms([Regression(slice(0, 1), slice(0, span.size), x)], span, 1)


def _with_main_effects(
    submodel: Submodel, x: Stepwise, used: Array, layout: Layout, blips: list[Blip], findings: Findings
) -> tuple[Submodel, Stepwise]:
    """Least squares is biased unless the treatment-free terms span the blips' effect modifiers."""
    rows, names = submodel.part.rows, list(submodel.names)
    parts = [(rows, x)]
    for blip in blips:
        parts += [(blip.part.rows, blip.written.with_features(z)) for z in blip.written.x]
        names += [f"main effect of {name}" for name in blip.effect.design.names] * len(blip.written.x)
    extended = stacked(parts, rows, layout)
    added = extended.conditioner(used).kept
    if not added[x.width :].any():
        return submodel, x
    findings.add("added-main-effects")
    added[: x.width] = True
    x = extended.mapped(np.eye(len(added))[added])
    return replace(submodel, names=list(compress(names, added)), conditioner=x.conditioner(used)), x
