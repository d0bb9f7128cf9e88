"""The blip() terms on the rows that hold a decision."""

from dataclasses import dataclass, replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, EstimationError, as_code, counted
from causalregimes._formula.names import Scope, reads_current
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.terms import Terms
from causalregimes._inference.conditioning import Conditioner
from causalregimes._models.effects import Doses, Effect, combine, effect_design
from causalregimes._models.stepwise import Stepwise, sharing_time, written
from causalregimes._panel.coverage import Part, Placed, parts_of, place, tagged
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.panel import Panel
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.view import View


@dataclass(frozen=True, eq=False)
class Blip:
    """One stage's blip, or one that several share.

    `written` holds the z_k of its terms. `z` holds them in the solver's coordinates, and `observed` the terms under the
    treatment taken. `s` and `s_observed` do so for g-estimation's S.
    """

    part: Part
    label: str
    names: list[str]
    effect: Effect
    conditioner: Conditioner
    written: Stepwise
    z: Stepwise
    observed: Stepwise
    s: Stepwise
    s_observed: Stepwise

    @property
    def width(self) -> int:
        return len(self.names)

    def best_basis(self, psi: Array, sign: int) -> Array:
        """The basis of the best treatment on each row. With a `sign` of -1 less is better."""
        options, gains = self.effect.options, self.z.predict(sign * psi)
        return gains > 0 if len(gains) == 1 else options.basis(options.best(gains))

    def best_value(self, psi: Array, sign: int) -> Array:
        """The blip of that treatment."""
        options, gains = self.effect.options, self.z.predict(sign * psi)
        return sign * (np.maximum(gains[0], 0) if len(gains) == 1 else options.value(gains, options.best(gains)))

    def written_on(self, view: View) -> Stepwise:
        """The z_k of the terms as written, on any rows."""
        if view.panel.times is None:
            return Stepwise(self.effect.z_on(view))
        return written(self.effect.design, view, self.effect.features_on(view))


def read_blips(
    formula: Formula, decisions: Decisions, finished: Array, scope: Scope, doses: Doses | None
) -> list[Blip]:
    return [_blip(part, decisions, finished, scope, doses) for part in _parts(formula, decisions)]


def _parts(formula: Formula, decisions: Decisions) -> list[Part]:
    panel, clauses = decisions.panel, formula.structure
    if len(clauses) == 1 or len(panel.treatment_columns) > 1:
        placed = place(clauses, panel)
        return [part for item in placed for part in parts_of(item, item.covers(panel, {}, decisions.made), panel)]
    stages = list(parts_of(Placed(replace(clauses[0], by_time=True), None), decisions.made, panel))
    if len(stages) != len(clauses):
        raise clauses[-1].place.error(
            f"There are {len(clauses)} blips but {counted(len(stages), 'stage')} "
            f"({', '.join(part.tags[-1] for part in stages)}). Write one for each stage, or one for all."
        )
    return [replace(part, placed=Placed(clause, None)) for part, clause in zip(stages, clauses, strict=True)]


def _blip(part: Part, decisions: Decisions, finished: Array, scope: Scope, doses: Doses | None) -> Blip:
    panel, terms = decisions.panel, part.clause.terms
    assert terms is not None
    treatment = panel.treatment_at(part.step or 0)
    label = _label(part, panel)
    purpose = f"the blip for {label}"
    if not terms.terms:
        raise terms.place.error(f"There is no term in {purpose}. Write blip({as_code(treatment.name)}) at least.")
    require_treatment(terms, treatment.name, panel, purpose)
    used = finished[panel.layout.subjects_of(part.rows)]
    taken = decisions.taken[part.rows]
    if not used.any() or np.ptp(taken[used]) == 0:
        raise DataError(
            f"Treatment never varies at {label} among those with an outcome, so its effect cannot be estimated. "
            "Remove that stage, or exclude it by a condition on treat:."
        )
    effect, as_written = read_effect(terms, treatment, View(panel, part.rows), scope, purpose, doses)
    conditioner, z, observed = conditioned_terms(as_written, effect.options.basis(taken), used)
    if not conditioner.kept.all():
        raise EstimationError(
            f"In {purpose}, '{effect.design.names[conditioner.kept.argmin()]}' is aliased: it is always 0, or a "
            f"combination of the terms before it, on these {counted(used.sum(), 'row')}. Remove it."
        )
    names = [name if len(panel.treatment_columns) > 1 else tagged(name, part.tags) for name in effect.design.names]
    return Blip(part, label, names, effect, conditioner, as_written, z, observed, z, observed)


def read_effect(
    terms: Terms, treatment: Treatment, view: View, scope: Scope, purpose: str, doses: Doses | None = None
) -> tuple[Effect, Stepwise]:
    """The effect that these terms describe, and their z_k on the view's rows."""
    design = sharing_time(effect_design(terms, treatment, view, scope, purpose, takes_seen_levels=True), view)
    effect = Effect(design, treatment, view, doses)
    return effect, written(design, view, effect.z)


def conditioned_terms(z: Stepwise, basis: Array, used: Array) -> tuple[Conditioner, Stepwise, Stepwise]:
    """The conditioner that makes the terms under this basis orthonormal; the z_k and the terms in its coordinates."""
    observed = z.with_features(combine(z.x, basis))
    conditioner = observed.conditioner(used)
    return conditioner, z.conditioned(conditioner, observed.x), observed.conditioned(conditioner)


def require_treatment(terms: Terms, name: str, panel: Panel, purpose: str) -> None:
    for term in terms.terms:
        if not any(reads_current(factor, name, panel.names) for factor in term):
            text = ":".join(factor.code for factor in term)
            raise term[0].error(
                f"In {purpose}, the term '{text}' lacks the treatment '{name}'. "
                f"Write {as_code(name)}:{text} for an effect modifier, or move it to outcome:."
            )


def _label(part: Part, panel: Panel) -> str:
    return "every time" if part.step is None else panel.step_name(part.step)
