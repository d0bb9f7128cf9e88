"""The outcome: clauses as one regression for each run of nodes, with its terms under each level of the treatment."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from causalregimes._arrays import Array, Rows, rows_where
from causalregimes._errors import PositivityWarning
from causalregimes._formula.clauses import Formula
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope
from causalregimes._models.matrix import ModelMatrix, Submodel, width_of
from causalregimes._models.report import note_aliased
from causalregimes._notes import Notes
from causalregimes._panel.coverage import LATE, Part, disjoint_masks, parts_of, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.nodes import Kind, Node, Nodes, Run
from causalregimes._panel.outcome import FollowUp
from causalregimes._panel.spans import Span, spans_of
from causalregimes._panel.view import View


@dataclass(frozen=True, eq=False)
class Stage:
    """Regressions that share their parameters: those of one time, or of several if the model is pooled."""

    submodels: list[Submodel]
    terms: list[Callable[[], list[tuple[Rows, Array]]]]
    """For each submodel, what gives its rows and its terms as written: as observed, and then under each level."""
    is_pooled: bool

    @property
    def purpose(self) -> str:
        return self.submodels[0].part.purpose


@dataclass(frozen=True, eq=False)
class Regression:
    """Q at one run of nodes. It is fitted on the subjects whose response is `seen`.

    `loading @ x[0]` are its terms as observed, and `x[1:]` the same under each level of the treatment. `unknown` marks,
    for each level, the subjects whose prediction the data do not determine.
    """

    run: Run
    stage: Stage
    loading: Array
    x: Array
    seen: Array
    unknown: Array

    @property
    def node(self) -> Node:
        return self.run[0]


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    follow_up: FollowUp
    regressions: list[Regression]

    def until(self, horizon: int) -> list[Regression]:
        return [regression for regression in self.regressions if regression.node.first_outcome <= horizon]

    def check_determined(self, probabilities: Array, notes: Notes) -> None:
        """Warns if a regime needs a prediction that rests on a dropped term."""
        regressions, panel = self.until(self.follow_up.horizons[-1]), self.follow_up.panel
        for stage in dict.fromkeys(
            r.stage for r in regressions if (r.unknown & (probabilities[:, r.node.rows] > 0)).any()
        ):
            rows = [np.flatnonzero(r.unknown.any(axis=0)) + r.node.rows.start for r in regressions if r.stage is stage]
            notes.warn(
                f"The data do not determine the predictions of {stage.purpose} on up to "
                f"{panel.locate(np.concatenate(rows))}: no uncensored row is like them under the regime's treatment, "
                "and the term that would tell is taken as 0. Use fewer terms, or regimes that people follow.",
                PositivityWarning,
            )


def outcome_model(formula: Formula, nodes: Nodes, follow_up: FollowUp, scope: Scope, notes: Notes) -> OutcomeModel:
    decisions, panel, layout = nodes.decisions, follow_up.panel, nodes.layout
    placed, needed = place(formula.labelled("outcome"), panel), layout.step < follow_up.n_steps
    settings = [None, *map(decisions.setting, range(decisions.n_levels))]
    masks_at = [disjoint_masks(placed, panel, scope, needed, current=current) for current in settings]
    for masks in masks_at:
        refuse_uncovered(placed, masks, needed, panel)
    reach = {item: [masks[i] for masks in masks_at] for i, item in enumerate(placed)}
    parts = [p for item in placed for p in parts_of(item, np.logical_or.reduce(reach[item]), panel, by_time=True)]
    runs = [run for run in nodes.runs if run[0].first_outcome < follow_up.n_steps]
    of_treatment = {run[0].step: run for run in runs if run[0].kind is Kind.TREATMENT}
    by_step: dict[int, Regression] = {}
    for span, members in spans_of(parts, layout):
        rows_at = {part: [_within(mask, part, span) for mask in reach[part.placed]] for part in members}
        by_step |= dict(_regressions(span, rows_at, of_treatment, nodes, settings, scope, notes))
    name = formula.response.arguments[0].text
    return OutcomeModel(
        follow_up,
        [
            own if (own := by_step[run[0].step]).run is run else _after_outcome(run, own, follow_up, decisions, name)
            for run in runs
        ],
    )


def _within(mask: Array, part: Part, span: Span) -> Rows:
    rows = span.rows if part.step is None else span.layout.at[part.step]
    return rows_where(mask[rows], rows.start)


def _regressions(
    span: Span,
    parts: dict[Part, list[Rows]],
    runs: dict[int, Run],
    nodes: Nodes,
    settings: list[Array | None],
    scope: Scope,
    notes: Notes,
) -> Iterator[tuple[int, Regression]]:
    """`parts` holds each one's rows under each of the `settings` of the treatment."""
    panel, stays, stage = nodes.decisions.panel, ~nodes.censoring.lost, Stage([], [], len(span.steps) > 1)
    matrices, lines, unknown = [], [], np.zeros((len(settings) - 1, span.size), bool)
    for part, rows_at in parts.items():
        assert part.clause.terms is not None
        used, is_fixed = stays[rows_at[0]], part.clause.condition is None
        matrix = ModelMatrix(part.clause.terms, scope, part.purpose, View(panel, rows_at[0]), used, is_fixed)
        x = np.zeros((len(settings), len(matrix.x), span.size))
        x[0][:, span.local(rows_at[0])] = matrix.x
        for level, (rows, setting) in enumerate(zip(rows_at[1:], settings[1:], strict=True)):
            assert setting is not None
            x[level + 1][:, span.local(rows)], beyond = matrix.on(View(panel, rows, setting[rows]))
            unknown[level, span.local(rows)] |= beyond
        names, start = matrix.design.names, width_of(stage.submodels)
        stage.submodels.append(Submodel(part, names, matrix.conditioner, int(used.sum()), start))
        stage.terms.append(partial(_as_written, matrix.design, nodes.decisions, rows_at))
        note_aliased(part, stage.submodels[-1].aliased, notes)
        matrices.append(matrix)
        lines.append(x)
    x = lines[0] if len(lines) == 1 else np.concatenate(lines, axis=1)
    for step in span.steps:
        rows, loadings = span.layout.at[step], [matrix.loading(step) for matrix in matrices]
        loading, own = loadings[0] if len(loadings) == 1 else block_diag(*loadings), span.local(rows)
        yield step, Regression(runs[step], stage, loading, x[..., own], stays[rows], unknown[:, own])


def _as_written(design: Design, decisions: Decisions, rows_at: list[Rows]) -> list[tuple[Rows, Array]]:
    return [
        (rows, design.matrix(View(decisions.panel, rows, decisions.setting(code - 1)[rows] if code else None)))
        for code, rows in enumerate(rows_at)
    ]


def _after_outcome(run: Run, before: Regression, follow_up: FollowUp, decisions: Decisions, name: str) -> Regression:
    """The regression of a loss that follows its row's outcome, `name`. It takes the terms of the one `before`.

    Those who leave had no event on that row, so one regression among the rest would count too many events. This one
    is fitted among those who stay, and predicts for all who could have.
    """
    node, stage, lines = run[0], Stage([], [], False), []
    if before.stage.is_pooled:
        raise before.stage.submodels[0].part.clause.place.error(
            "With a loss after the outcome, the outcome model is fitted by time. Remove 'pooled'."
        )
    assert node.stays is not None and node.settled is not None
    seen, unknown, span = (
        node.stays & ~node.settled,
        np.zeros(node.size, bool),
        Span(follow_up.panel.layout, range(node.step, node.step + 1)),
    )
    for submodel, as_written in zip(before.stage.submodels, before.stage.terms, strict=True):
        (rows, x), names = as_written()[0], submodel.names
        if not follow_up.is_event:  # who leaves may depend on the outcome just seen
            x, names = np.vstack([x, follow_up.values[rows]]), [*names, name]
        part, own = replace(submodel.part, tags=(*submodel.part.tags, LATE)), span.local(rows)
        stage.submodels.append(added := Submodel.after(stage.submodels, part, names, x, seen[own]))
        stage.terms.append(partial(list, [(rows, x)]))
        lines.append(np.zeros((len(added.conditioner.transform), node.size)))
        lines[-1][:, own], unknown[own] = added.conditioner(x), added.conditioner.extrapolates(x)
    x, unknown = np.concatenate(lines), unknown & ~node.settled & decisions.indicators[:, node.rows]
    return Regression(run, stage, np.eye(len(x)), x[None], seen, unknown)
