"""The terms of the regressions within blip() or aft(), in the solver's coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.newton import invert
from causalregimes._models.matrix import ModelMatrix, Submodel
from causalregimes._models.predictions import LEARNT, Predictor, linear_predictor
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._models.stepwise import Stepwise, joined, of_matrix
from causalregimes._panel.coverage import Part
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

_WITH_ADDED_TERMS = (
    "The fit added terms to this model, such as a blip's main effects or a learnt mean, and has them only for its own "
    "rows. Call predict() without newdata, or write the main effects in outcome:."
)
_ROUNDING = 1e-20
"""A share of a term's sum of squares that counts as none of it."""


class LinearTerms(NamedTuple):
    """`x` is given on the part's rows. Aliased terms are found on those that are `used`."""

    submodel: Submodel
    design: Design
    x: Stepwise
    used: Array

    @classmethod
    def of(cls, part: Part, panel: Panel, scope: Scope, is_used: Array, start: int = 0) -> "LinearTerms":
        """`is_used` marks subjects, and `start` is the place of the first parameter."""
        assert part.clause.terms is not None
        used, view = is_used[panel.layout.subjects_of(part.rows)], View(panel, part.rows, undecided=True)
        matrix = ModelMatrix(part.clause.terms, scope, part.purpose, view, used)
        submodel = Submodel(part, matrix.design.names, matrix.conditioner, int(used.sum()), start, matrix.design)
        return cls(submodel, matrix.design, of_matrix(matrix), used)

    def extended(self, more: Stepwise, names: Sequence[str]) -> "LinearTerms":
        """With those of `more` terms that these do not span already."""
        extend = _mixed if isinstance(self.x.x, np.ndarray) else _apart
        x, is_added, lines = extend(self.x, more, self.used)
        if not (count := int(is_added.sum())):
            return self
        before, width = self.submodel.conditioner, self.x.width
        transform = np.block(
            [
                [before.transform, np.zeros((width, count))],
                [lines[:, :width] @ before.transform, lines[:, width:][:, is_added]],
            ]
        )
        kept, relations = np.append(before.kept, [True] * count), np.pad(before.relations, ((0, 0), (0, count)))
        conditioner = Conditioner(transform, kept, relations, before.tolerance)
        names = [*self.submodel.names, *compress(names, is_added)]
        return self._replace(submodel=replace(self.submodel, names=names, conditioner=conditioner, design=None), x=x)


def _mixed(x: Stepwise, more: Stepwise, used: Array) -> tuple[Stepwise, Array, Array]:
    """All the terms; which of `more` are among them; and the added lines, as combinations of `x` and `more`."""
    whole = joined(x, more)
    conditioner = whole.conditioner(used)
    return whole.conditioned(conditioner), conditioner.kept[x.width :], conditioner.transform[x.width :]


def _apart(x: Stepwise, more: Stepwise, used: Array) -> tuple[Stepwise, Array, Array]:
    """The same for a structured design, which would not survive mixing. What it cannot explain goes below it."""
    left, weighted = more.predict(np.eye(more.width)), x.x * used
    inverse, explained, sizes = invert(weighted @ x.x.T), np.zeros((more.width, x.width)), np.square(left) @ used
    for _ in range(2):  # the second round takes out the rounding of the first
        coefficients = left @ weighted.T @ inverse
        left -= coefficients @ x.x
        explained += coefficients
    left[np.square(left) @ used <= _ROUNDING * sizes] = 0
    conditioner = Conditioner.of(left.compress(used, axis=1))
    lines = conditioner(np.hstack([-explained, np.eye(more.width)]))
    return Stepwise(np.vstack([x.x, conditioner(left)])), conditioner.kept, lines


def linear_model_predictor(
    submodel: Submodel,
    x: Stepwise,
    params: Array,
    panel: Panel,
    label: str,
    learnt: Array | None = None,
    is_log: bool = False,
) -> Predictor:
    """`x` holds the submodel's terms on its rows, and `learnt` what a learner adds to their linear predictor."""
    design, part = submodel.design, submodel.part
    mean: Callable[[Array], Array] = np.exp if is_log else np.asarray

    def fitted() -> Array:
        return mean(x.predict(params) + (0 if learnt is None else learnt))

    if learnt is not None or design is None:
        return Predictor(part, panel, {}, label, part.rows, fitted, _WITH_ADDED_TERMS if learnt is None else LEARNT)

    def on(view: View) -> Array:
        return mean(linear_predictor(design, submodel.conditioner, params, view))

    return Predictor(part, panel, design.scope, label, part.rows, fitted, on, [design])


def terms_of_model(model: ProbabilityModel) -> Stepwise:
    """A treatment model's inputs on its own rows."""
    if model.matrix and model.times is None and not model.sigma:
        return of_matrix(model.matrix)
    return Stepwise(model.inputs(View(model.panel, model.part.rows)))
