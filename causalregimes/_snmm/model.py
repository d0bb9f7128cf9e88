"""Prepares a structural nested mean model: everything that does not depend on the subjects' weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalregimes._checks.analysis import Prepared
from causalregimes._core.arrays import Array, numbers
from causalregimes._core.caching import cached_property
from causalregimes._core.findings.finding import Findings
from causalregimes._fitting.capabilities.methods import SNMM
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._formula.syntax.terms import Terms
from causalregimes._inference.families import Family
from causalregimes._models.effects import Doses, Levels
from causalregimes._models.learning import features_among
from causalregimes._models.matrix import Submodel
from causalregimes._models.probability.model import ProbabilityModel, probability_models
from causalregimes._models.probability.targets import censoring_targets, treatment_targets
from causalregimes._models.stepwise import Stepwise, stacked
from causalregimes._panel.coverage import Part, disjoint_masks, parts_of, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions, read_decisions
from causalregimes._panel.follow_up.outcome import FollowUp, read_follow_up
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.panel import Panel
from causalregimes._panel.spans import Span, spans_of
from causalregimes._panel.view import View
from causalregimes._snmm.structure.blips import Blip, read_blips
from causalregimes._snmm.structure.s_function import SFunctions, with_s
from causalregimes._snmm.structure.treatment_free import FreeTerms, constant_term, read_free_terms

METHODS = {method.name: method.title for method in SNMM.methods}


@dataclass(frozen=True)
class SNMMRequest:
    formula: Formula
    optimal: bool
    maximize: bool
    method: str
    piecewise: bool
    doses: Doses | None
    family: Family
    s: SFunctions | None

    @property
    def is_log(self) -> bool:
        return self.family.link_name == "log"

    @property
    def sign(self) -> int:
        return 1 if self.maximize else -1

    @property
    def regret_sign(self) -> int:
        """The sign, or 0 if regrets are taken against the reference treatment."""
        return self.sign if self.optimal else 0

    @property
    def is_least_squares(self) -> bool:
        return self.method in ("dwols", "qlearning")

    @property
    def is_coupled(self) -> bool:
        """Whether each stage's equations hold the earlier stages' regrets too."""
        return self.piecewise or self.method == "imor"


@dataclass(frozen=True, eq=False)
class BlipStage(Span):
    """Blips and treatment-free models that are solved together. Its parameters are the blips', then the rest.

    `observed` holds the blips' terms as observed, on the span's rows. No two blips are at the same step, so they share
    their features.
    """

    blips: list[Blip]
    free: list[Submodel]
    free_terms: FreeTerms
    observed: Stepwise
    offset: Array | float = 0.0
    """A learner's treatment-free mean on each row, on the scale of the blips, which the treatment-free terms add to."""

    @cached_property
    def places(self) -> list[tuple[Blip, slice]]:
        """Each blip, and the place of its parameters."""
        ends = np.cumsum([blip.width for blip in self.blips]).tolist()
        return [(blip, slice(end - blip.width, end)) for blip, end in zip(self.blips, ends, strict=True)]

    @property
    def n_psi(self) -> int:
        return self.places[-1][1].stop

    @cached_property
    def s(self) -> Stepwise:
        """The z_k of g-estimation's S."""
        return stacked([(blip.part.rows, blip.s) for blip in self.blips], self.rows, self.layout)

    @cached_property
    def s_observed(self) -> Stepwise:
        if all(blip.s_observed is blip.observed for blip in self.blips):
            return self.observed
        return stacked([(blip.part.rows, blip.s_observed) for blip in self.blips], self.rows, self.layout)

    @property
    def label(self) -> str:
        return ", ".join(blip.label for blip in self.blips)


@dataclass(frozen=True, eq=False)
class SNMMProblem:
    request: SNMMRequest
    follow_up: FollowUp
    nodes: Nodes
    scope: Scope
    treatment: list[ProbabilityModel]
    censoring: list[ProbabilityModel]
    stages: list[BlipStage]

    @property
    def panel(self) -> Panel:
        return self.follow_up.panel

    @property
    def decisions(self) -> Decisions:
        return self.nodes.decisions

    @property
    def lost_rows(self) -> Array:
        return self.follow_up.censoring.lost

    @cached_property
    def outcome(self) -> Array:
        return self.follow_up.outcome(self.panel.layout.n_steps - 1)

    def for_checks(self) -> Prepared:
        return Prepared(self.follow_up, [self.decisions])

    @property
    def blips(self) -> list[Blip]:
        return [blip for stage in self.stages for blip in stage.blips]

    def free_features(self, submodel: Submodel) -> Callable[[Array], pd.DataFrame]:
        """A function that gives a treatment-free model's terms, as written, on the rows of a mask."""
        assert submodel.part.clause.terms is not None
        design = Design(submodel.part.clause.terms, self.scope, submodel.part.purpose)
        view = View(self.panel, submodel.part.rows, undecided=True)
        design.learn(lambda _: view)
        return features_among(design, view)


def prepare(request: SNMMRequest, scope: Scope, panel: Panel, findings: Findings) -> SNMMProblem:
    follow_up = read_follow_up(request.formula, panel, scope, findings)
    panel, layout = follow_up.panel, follow_up.panel.layout
    decisions = read_decisions(request.formula, panel, scope)
    nodes = Nodes([decisions], follow_up.censoring, follow_up)
    blips = read_blips(request.formula, decisions, follow_up.finished, scope, request.doses)
    if request.s:
        blips = with_s(blips, request.s, request.formula, decisions, follow_up.finished, scope, findings)
    treatment = (
        [] if request.method == "qlearning" else list(probability_models(treatment_targets(nodes), panel, scope))
    )
    _match_levels(request, blips, treatment, findings)
    causes = list(probability_models(censoring_targets(nodes), panel, scope))
    parts = [*(blip.part for blip in blips), *_free_parts(request, decisions, scope)]
    spans = spans_of(parts, layout)
    if request.is_coupled:
        spans = [(Span(layout, range(spans[0][0].steps.start, spans[-1][0].steps.stop)), parts)]
    stages, blip_of = [], {blip.part: blip for blip in blips}
    for span, members in spans:
        stage_blips = [blip_of[part] for part in members if part in blip_of]
        free = [part for part in members if part.clause.label == "outcome"]
        stages.append(_stage(request, span, stage_blips, free, follow_up, decisions, scope, findings))
    return SNMMProblem(request, follow_up, nodes, scope, treatment, causes, stages)


def _match_levels(request: SNMMRequest, blips: list[Blip], models: list[ProbabilityModel], findings: Findings) -> None:
    """An optimal rule may give any of a blip's levels on any of its rows, and dWOLS compares them all there."""
    for blip in blips:
        effect, coding = blip.effect, blip.effect.treatment.coding
        if not (coding and isinstance(effect.options, Levels)) or len(coding.labels) == 2:
            continue
        if effect.reference != effect.treatment.reference:
            findings.add("blip-reference", stage=blip.label, level=coding.labels[coding.code(effect.reference)])
        for model in models if request.optimal or request.method == "dwols" else ():
            if np.isin(numbers(model.part.rows), numbers(blip.part.rows), kind="table").any():
                model.needed_levels = effect.options.is_open | model.needed_levels


def _free_parts(request: SNMMRequest, decisions: Decisions, scope: Scope) -> list[Part]:
    panel, clauses = decisions.panel, request.formula.labelled("outcome")
    if not clauses and request.is_least_squares:
        blip = request.formula.structure[0]
        by_time = bool(blip.by_time) or len(request.formula.structure) > 1
        clauses = (Clause("outcome", blip.place, terms=Terms(((),), blip.place), by_time=by_time),)
    if not clauses or request.method == "imor":
        return []
    placed = place(clauses, panel)
    masks = disjoint_masks(placed, panel, scope, decisions.made, undecided=True)
    refuse_uncovered(placed, masks, decisions.made, panel)
    return [part for item, mask in zip(placed, masks, strict=True) for part in parts_of(item, mask, panel, True)]


def _stage(
    request: SNMMRequest,
    span: Span,
    blips: list[Blip],
    parts: list[Part],
    follow_up: FollowUp,
    decisions: Decisions,
    scope: Scope,
    findings: Findings,
) -> BlipStage:
    submodels, terms = read_free_terms(
        parts, span, blips if request.is_least_squares else [], follow_up, scope, findings
    )
    if request.method == "imor":
        terms = constant_term(span, decisions.made)
    observed = stacked([(blip.part.rows, blip.observed) for blip in blips], span.rows, span.layout)
    return BlipStage(span.layout, span.steps, blips, submodels, terms, observed)
