"""Prepares g-estimation of a structural accelerated failure time model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalregimes._aft.structure.arms import Arms, check_as_treated, read_strata
from causalregimes._aft.structure.exposure import Exposure, Instruments, read_instruments, with_exposure
from causalregimes._aft.structure.q import QFunction
from causalregimes._aft.structure.rate import Rate, UserRate
from causalregimes._aft.structure.trial import SwitchingTrial
from causalregimes._aft.structure.untreated import UntreatedTime
from causalregimes._checks.analysis import Prepared
from causalregimes._core.arrays import Array, Rows, rows_where
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._models.linear_terms import LinearTerms
from causalregimes._models.probability.model import ProbabilityModel, probability_models
from causalregimes._models.probability.targets import censoring_targets, treatment_targets
from causalregimes._models.report import note_aliased
from causalregimes._models.stepwise import Stepwise
from causalregimes._panel.coverage import Part, disjoint_masks, parts_of, place
from causalregimes._panel.decisions import Decisions, read_decisions
from causalregimes._panel.follow_up.lifetimes import Lifetimes, read_lifetimes
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.panel import Panel
from causalregimes._results.fit import Description, EventCounts, Figures, LossCounts

TITLE = "Structural accelerated failure time model"


@dataclass(frozen=True)
class AFTRequest:
    """`recensor` is true, false or "switching"."""

    formula: Formula
    rate: Callable[..., Any] | None
    q: str | Callable[..., Any]
    bounds: Any
    recensor: bool | str
    strata: str | None


@dataclass(frozen=True, eq=False)
class AFTModel:
    """What g-estimation and maximum likelihood both start from."""

    formula: Formula
    lifetimes: Lifetimes
    exposure: Exposure
    untreated_time: UntreatedTime

    @property
    def panel(self) -> Panel:
        return self.lifetimes.panel

    @property
    def rate(self) -> Rate:
        return self.untreated_time.rate

    def describe(self, estimator: str, recensored: int | None = None) -> Description:
        """`recensored` counts the events that are artificially censored, where any may be."""
        events, lost = int(self.lifetimes.event.sum()), int(self.lifetimes.lost.sum())
        figures = Figures(EventCounts(events, recensored=recensored), LossCounts(lost) if lost else None)
        facts = {"Events": f"{events:,}"}
        if recensored is not None:
            facts["Events"] += f", of which {recensored:,} are artificially censored"
        if figures.losses:
            facts["Lost"] = str(figures.losses)
        return Description(TITLE, self.rate.estimand, estimator, facts, figures)


def read_model(
    formula: Formula,
    user_rate: Callable[..., Any] | None,
    scope: Scope,
    panel: Panel,
    findings: Findings,
    must_weight: bool,
) -> AFTModel:
    lifetimes = read_lifetimes(formula, with_exposure(formula, panel), scope, findings, must_weight)
    exposure = Exposure(formula, lifetimes.panel, scope)
    rate = Rate(exposure) if user_rate is None else UserRate(exposure, user_rate)
    return AFTModel(formula, lifetimes, exposure, UntreatedTime(exposure, lifetimes, rate))


@dataclass(frozen=True, eq=False)
class Centring:
    """One outcome: model. `rows` are its places among the rows with a decision."""

    terms: LinearTerms
    rows: Rows

    @property
    def part(self) -> Part:
        return self.terms.submodel.part

    @property
    def x(self) -> Stepwise:
        return self.terms.x


@dataclass(frozen=True, eq=False)
class AFTProblem:
    """`bounds` has a pair for each parameter. `q` is the default until a first estimate gives an optimal one."""

    request: AFTRequest
    model: AFTModel
    nodes: Nodes
    instruments: Instruments
    q: QFunction
    bounds: Array
    treatment: list[ProbabilityModel]
    censoring: list[ProbabilityModel]
    centring: list[Centring]
    strata: Array
    trial: SwitchingTrial | None

    @property
    def panel(self) -> Panel:
        return self.model.panel

    @property
    def decisions(self) -> Decisions:
        return self.nodes.decisions

    @property
    def lost_rows(self) -> Array:
        return self.model.lifetimes.censoring.lost

    def for_checks(self) -> Prepared:
        return Prepared(self.model.lifetimes, [self.decisions])


def prepare(request: AFTRequest, scope: Scope, panel: Panel, findings: Findings) -> AFTProblem:
    formula = request.formula
    must_weight = request.recensor is not False or bool(formula.labelled("censor"))
    model = read_model(formula, request.rate, scope, panel, findings, must_weight)
    panel, censoring = model.panel, model.lifetimes.censoring
    decisions = read_decisions(formula, panel, scope)
    if request.recensor is not True:
        model = _recensored(model, request.recensor, decisions, findings)
    check_as_treated(decisions, findings)
    strata = read_strata(decisions, request.strata, findings)
    nodes = Nodes([decisions], censoring)
    instruments = read_instruments(model.exposure, decisions)
    if panel.taken:
        findings.add("assigned-arm", arm=next(iter(panel.treatment_columns)), treatment=panel.taken)
    if trial := SwitchingTrial.of(decisions, model.exposure, model.lifetimes.durations, request.strata):
        trial.check_spells(model.lifetimes.durations, findings)
    causes = [cause for cause in probability_models(censoring_targets(nodes), panel, scope) if cause.y.any()]
    return AFTProblem(
        request,
        model,
        nodes,
        instruments,
        QFunction("remaining" if request.q == "optimal" else request.q, model.untreated_time, instruments, strata),
        _read_bounds(request.bounds, model),
        list(probability_models(treatment_targets(nodes), panel, scope)),
        causes,
        _centring(model, decisions, scope, findings),
        strata,
        trial,
    )


def _recensored(model: AFTModel, recensor: bool | str, decisions: Decisions, findings: Findings) -> AFTModel:
    """The model with artificial censoring only in the arms with switching, or in none."""
    arms = Arms.of(decisions, f"recensor={recensor!r}")
    is_cut = arms.with_switching(model.exposure) & bool(recensor)
    if not recensor:
        findings.add("no-recensoring")
    return replace(model, untreated_time=UntreatedTime(model.exposure, model.lifetimes, model.rate, is_cut))


def _centring(model: AFTModel, decisions: Decisions, scope: Scope, findings: Findings) -> list[Centring]:
    panel = model.panel
    centrings = []
    placed = place(model.formula.labelled("outcome"), panel)
    for item, mask in zip(placed, disjoint_masks(placed, panel, scope, decisions.made, undecided=True), strict=True):
        for part in parts_of(item, mask, panel):
            terms = LinearTerms.of(part, panel, scope, ~model.lifetimes.lost)
            is_covered = np.zeros(len(mask), bool)
            is_covered[part.rows] = True
            centrings.append(Centring(terms, rows_where(is_covered[decisions.made])))
            note_aliased(part, terms.submodel.aliased, findings)
    return centrings


def _read_bounds(bounds: Any, model: AFTModel) -> Array:
    names = model.exposure.names
    default = model.rate.default_bounds()
    if bounds is None:
        return default
    try:
        if isinstance(bounds, Mapping) and set(bounds) <= set(names):
            bounds = [bounds.get(name, usual) for name, usual in zip(names, default, strict=True)]
        limits = np.broadcast_to(np.asarray(bounds, dtype=float), default.shape)
    except (ValueError, TypeError):
        limits = np.full_like(default, np.nan)
    if not (limits[:, 0] < limits[:, 1]).all() or (np.abs(limits).max(axis=1) @ model.untreated_time.scale) > 300:
        raise OptionError(
            f"bounds={bounds!r} must be a pair (low, high), one pair for each of {', '.join(names)}, or a dict of "
            "pairs, and no wider than exp() can bear."
        )
    if len(names) == 1:  # a search for several parameters steps round the values at which the rate is not positive
        for psi in np.linspace(limits[:, 0], limits[:, 1], 21):
            model.rate.require(psi, None, "Narrow bounds=, or remove it.")
    return limits
