"""The outcome: clauses as one regression for each run of nodes, with its terms under any setting of the treatments."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy

from causalregimes._core.arrays import Array, Rows, length, rows_where
from causalregimes._core.caching import cached_method, cached_property
from causalregimes._core.errors import EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope, reads_current
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import expression_from
from causalregimes._formula.values import Value
from causalregimes._inference.staggered import widened
from causalregimes._inference.structured.implicit import Identity
from causalregimes._models.matrix import ModelMatrix, Submodel, width_of
from causalregimes._models.report import note_aliased
from causalregimes._panel.coverage import LATE, Part, Placed, disjoint_masks, parts_of, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.nodes import OTHER, Dose, Kind, Node, Nodes, Run, Setting
from causalregimes._panel.spans import Span, spans_of
from causalregimes._panel.view import View

_OUTCOME = "the outcome of the row"
"""The name under which a regression's terms read it."""


@dataclass(eq=False)
class Stage:
    """Regressions that share their parameters: those of one time, or of several if it is pooled or by steps ahead.

    `views` gives each submodel's rows under a setting, and `matrices` their terms.
    """

    span: Span
    views: Callable[[Setting], Sequence[View]]
    submodels: list[Submodel] = field(default_factory=list)
    matrices: list[ModelMatrix] = field(default_factory=list)
    _made: dict[Setting, tuple[Array, Array]] = field(default_factory=dict)

    def add(self, part: Part, view: View, used: Array, scope: Scope, names: list[str] | None = None) -> None:
        """A submodel that is fitted on the `used` rows of the view."""
        assert part.clause.terms is not None
        self.matrices.append(
            matrix := ModelMatrix(part.clause.terms, scope, part.purpose, view, used, takes_offsets=True)
        )
        n_rows, start = int((used & view.panel.owns(view.rows)).sum()), width_of(self.submodels)
        self.submodels.append(Submodel(part, names or matrix.design.names, matrix.conditioner, n_rows, start))

    def loading(self, step: int) -> Array:
        if any(m.structure for m in self.matrices) and not self.is_factored:
            return Identity(width_of(self.submodels)).as_array()
        loadings = [matrix.loading(step) for matrix in self.matrices]
        return scipy.linalg.block_diag(*loadings) if loadings[1:] else loadings[0]

    @property
    def purpose(self) -> str:
        return self.submodels[0].part.purpose

    @property
    def is_held(self) -> Array:
        """Marks the parameters that belong to offsets."""
        return np.concatenate([matrix.is_held for matrix in self.matrices])

    @property
    def is_pooled(self) -> bool:
        return len(self.span.steps) > 1

    @property
    def is_factored(self) -> bool:
        """Whether its loading differs among the steps."""
        return any(matrix.is_factored for matrix in self.matrices)

    def under(self, setting: Setting) -> tuple[Array, Array]:
        """On the span's rows: x, and where a prediction rests on a dropped term. Only the latest doses are kept."""
        if (made := self._made.get(setting)) is None:
            views = self.views(setting)
            parts = [
                matrix.on(view) if setting else (matrix.take_x(), np.zeros(view.size, bool))
                for matrix, view in zip(self.matrices, views, strict=True)
            ]
            made = parts[0] if len(parts) == 1 and views[0].size == self.span.size else self._joined(parts, views)
            kept = {key: made for key, made in self._made.items() if not any(isinstance(level, Dose) for level in key)}
            self._made = {**kept, setting: made}
        return made

    def _joined(self, parts: Sequence[tuple[Array, Array]], views: Sequence[View]) -> tuple[Array, Array]:
        """Each submodel's features are 0 on the rows of the others."""
        features, unknown = [], np.zeros(self.span.size, bool)
        for view, (x, beyond) in zip(views, parts, strict=True):
            rows = self.span.local(view.rows)
            features.append(widened(x, rows, self.span.size))
            unknown[rows] = beyond
        return np.vstack(features), unknown


@dataclass(frozen=True, eq=False)
class Regression:
    """Q at one run of nodes, with the terms `loading @ x()`. It is fitted on the subjects whose response is `seen`."""

    run: Run
    stage: Stage
    loading: Array
    seen: Array

    @property
    def node(self) -> Node:
        return self.run[0]

    @cached_property
    def counts(self) -> Array:
        """`seen` as numbers, which multiply faster."""
        return self.seen * 1.0

    @cached_property
    def _rows(self) -> Rows:
        return self.stage.span.local(self.node.rows)

    def x(self, setting: Setting = ()) -> Array:
        x = self.stage.under(setting)[0]
        return x[:, self._rows] if self.stage.is_pooled else x

    def unknown(self, setting: Setting) -> Array:
        unknown = self.stage.under(setting)[1][self._rows]
        return unknown if self.node.settled is None else unknown & ~self.node.settled


class OutcomeModel:
    """Regimes that divide a row into the same runs share their regressions' terms."""

    def __init__(self, formula: Formula, nodes: Nodes, follow_up: FollowUp, scope: Scope, findings: Findings) -> None:
        self.formula, self.nodes, self.follow_up, self.scope, self.findings = formula, nodes, follow_up, scope, findings
        self.panel, self.regressions = follow_up.panel, dict[Run, Regression]()

    def until(self, horizon: int, runs: Sequence[Run]) -> list[Regression]:
        if any(run not in self.regressions for run in runs if run[0].first_outcome <= horizon):
            self._add([run for run in runs if run[0].first_outcome < self.follow_up.n_steps])
        return [self.regressions[run] for run in runs if run[0].first_outcome <= horizon]

    def _add(self, runs: list[Run]) -> None:
        by_place: dict[int, dict[int, Run]] = {}
        for run in runs:
            by_place.setdefault(run[0].slot, {})[run[0].step] = run
        before: dict[int, Run] = {}
        for by_step in by_place.values():
            if by_step[0] in self.regressions:
                pass
            elif by_step[0][0].settled is not None:
                stages = {stage: self._after_outcome(stage) for stage in self._stages(before, by_step)}
                for step, run in by_step.items():
                    stage = stages[self.regressions[before[step]].stage]
                    self.regressions[run] = Regression(run, stage, stage.loading(step), self._stayers[run[0].rows])
            else:
                self.regressions |= {regression.run: regression for regression in self._before_outcome(by_step)}
            before = by_step
        is_pooled = any(clause.is_pooled for clause in self.formula.labelled("outcome"))
        for run in runs if len(by_place) > 1 and is_pooled else ():
            if (stage := self.regressions[run].stage).is_pooled:
                why = (
                    "a loss after the outcome"
                    if any(r[0].settled is not None for r in runs)
                    else "several regressions in a row"
                )
                raise stage.submodels[0].part.clause.place.error(
                    f"With {why}, the outcome model is fitted by time. Remove 'pooled'."
                )

    def _stages(self, runs: dict[int, Run], steps: Iterable[int]) -> list[Stage]:
        return list(dict.fromkeys(self.regressions[runs[step]].stage for step in steps))

    @cached_property
    def _stayers(self) -> Array:
        """The rows whose subjects could have left after the outcome, and did not."""
        assert self.nodes.censoring.left is not None
        return ~self.nodes.censoring.left & self.follow_up.goes_on

    def _placed(self, run: Run) -> list[Placed]:
        """The clauses without the terms that read a later treatment of the row."""
        names, placed = list(self.panel.joint_treatments), []
        later = names[run[-1].slot + 1 :]
        tags = (
            (" and ".join(names[node.slot] if node.kind is Kind.TREATMENT else "loss" for node in run),)
            if names
            else ()
        )
        for item in place(self.formula.labelled("outcome"), self.panel):
            clause, terms = item.clause, item.clause.terms
            assert terms is not None
            if read := [n for n in later if clause.condition and reads_current(clause.condition, n, self.panel.names)]:
                raise clause.place.error(f"Under this regime the condition cannot read '{read[0]}'. Make it a term.")
            if later:
                terms = terms.keeping(
                    lambda factor: not any(reads_current(factor, name, self.panel.names) for name in later)
                )
            placed.append(replace(item, clause=replace(clause, terms=terms), tags=(*item.tags, *tags)))
        return placed

    def _before_outcome(self, runs: dict[int, Run]) -> Iterator[Regression]:
        panel, layout, placed = self.panel, self.nodes.layout, self._placed(runs[0])
        needed, is_conditional = layout.step < self.follow_up.n_steps, any(item.clause.condition for item in placed)
        seen = ~self.nodes.censoring.lost if runs[0][-1].kind is Kind.LOSS else np.ones(layout.n_rows, bool)
        settings = _Settings(self.nodes, runs[0], placed, self.scope, needed)
        masks = settings.masks(())
        parts = [part for item in placed for part in parts_of(item, masks[item], panel, by_time=True)]
        for span, members in spans_of(parts, layout):
            stage = Stage(span, partial(settings.views, span, members, is_conditional))
            for part in members:
                stage.add(part, View(panel, part.rows), seen[part.rows], self.scope)
                note_aliased(part, stage.submodels[-1].aliased, self.findings)
            for step in span.steps:
                yield Regression(runs[step], stage, stage.loading(step), seen[layout.at[step]])
            stage.under(())

    def _after_outcome(self, before: Stage) -> Stage:
        """The regression of a loss that follows its row's outcome. It takes the terms of the one `before`.

        Those who leave had no event on that row, so one regression among the rest would count too many events. This
        one is fitted among those who stay, and predicts for all who could have.
        """
        views, has_outcome = before.views, not self.follow_up.is_event
        stage = Stage(before.span, partial(_with_outcome, views, self.follow_up.values) if has_outcome else views)
        for submodel, view in zip(before.submodels, stage.views(()), strict=True):
            clause, names = submodel.part.clause, submodel.names
            if has_outcome and clause.terms:  # who leaves may depend on the outcome just seen
                terms = (*clause.terms.terms, (expression_from(f"`{_OUTCOME}`"),))
                clause = replace(clause, terms=replace(clause.terms, terms=terms))
                names = [*names, self.formula.response.arguments[0].text]
            placed = replace(submodel.part.placed, clause=clause)
            part = replace(submodel.part, placed=placed, tags=(*submodel.part.tags, LATE))
            stage.add(part, view, self._stayers[view.rows], self.scope, names)
        stage.under(())
        return stage


def _with_outcome(views: Callable[[Setting], Sequence[View]], outcome: Array, setting: Setting) -> list[View]:
    return [replace(view, extras={_OUTCOME: Value(outcome[view.rows])}) for view in views(setting)]


def _setting(decisions: Decisions, level: int) -> Array:
    if level == OTHER:
        return np.where(decisions.indicators[0], decisions.setting(1), decisions.setting(0))
    return decisions.setting(level)


class _Settings:
    """The treatments, and the rows of each clause, under a setting of runs like `run`."""

    def __init__(self, nodes: Nodes, run: Run, placed: list[Placed], scope: Scope, needed: Array) -> None:
        self.nodes, self.run, self.placed, self.scope, self.needed = nodes, run, placed, scope, needed
        self._of_level: dict[tuple[int, int], Array] = {}

    def _values(self, setting: Setting) -> dict[str, Array]:
        values: dict[str, Array] = {}
        for node, level in zip(self.run, setting, strict=False):
            if level is not None:
                decisions = self.nodes.by_treatment[node.slot]
                if isinstance(level, int) and (node.slot, level) not in self._of_level:
                    self._of_level[node.slot, level] = _setting(decisions, level)
                treatment = level.values if isinstance(level, Dose) else self._of_level[node.slot, level]
                values |= dict.fromkeys(decisions.panel.treatment_columns, treatment)
        return values

    @cached_method(lambda masks: sum(map(len, masks.values())) // 8, lambda self: self.nodes.layout.budget)
    def masks(self, setting: Setting) -> dict[Placed, Array]:
        panel = self.nodes.decisions.panel
        masks = disjoint_masks(self.placed, panel, self.scope, self.needed, setting=self._values(setting))
        refuse_uncovered(self.placed, masks, self.needed, panel)
        return dict(zip(self.placed, masks, strict=True))

    def views(self, span: Span, parts: list[Part], is_conditional: bool, setting: Setting) -> list[View]:
        rows, values = [part.rows for part in parts], self._values(setting)
        if is_conditional and setting:
            within = [span.rows if part.step is None else span.layout.at[part.step] for part in parts]
            rows = [
                rows_where(self.masks(setting)[part.placed][candidates], candidates.start)
                for part, candidates in zip(parts, within, strict=True)
            ]
            if sum(map(length, rows)) < span.size:
                raise EstimationError(
                    f"No uncensored row is left to fit part of {parts[0].purpose}. Widen its condition."
                )
        return [
            View(self.nodes.decisions.panel, at, setting={name: v[at] for name, v in values.items()}) for at in rows
        ]
