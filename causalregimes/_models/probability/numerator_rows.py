"""The rows of the numerators over treatment histories.

A numerator must not tell apart what the structural model cannot. On only the rows that meet a condition on some other
covariate, it would know that covariate, and cancel the denominator.
"""

import ast
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, rows_where
from causalregimes._core.partitions import alone, must_agree
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._formula.syntax.terms import Terms
from causalregimes._models.probability.targets import Target, censoring_targets, treatment_targets
from causalregimes._panel.clause_levels import two_values
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

MayKeep = Callable[[Expression], bool]


class NumeratorRows(NamedTuple):
    """The `targets` have only conditions that may be kept, but two kinds of the others leave confounding.

    Those that are `inherited` still choose a numerator's rows. Those that are `limiting` decide which treatments
    are possible.
    """

    targets: list[Target]
    inherited: list[Expression]
    limiting: list[Expression]


def numerator_rows(formula: Formula, nodes: Nodes, scope: Scope, may_keep: MayKeep) -> NumeratorRows:
    groups: dict[tuple[str, int | None, str], list[Target]] = {}
    for target in (*treatment_targets(nodes), *censoring_targets(nodes)):
        groups.setdefault((target.placed.clause.variable, target.placed.stage, target.placed.timing), []).append(target)
    rows = NumeratorRows([], [], [])
    for (variable, *_), group in groups.items():
        if _unkept(group, may_keep):
            written = [clause for clause in formula.labelled("numer") if clause.variable == variable]
            _Widening(group, written, nodes, scope, may_keep).add_to(rows)
        else:
            rows.targets.extend(group)
    return rows


def _unkept(targets: Iterable[Target], may_keep: MayKeep) -> list[Expression]:
    return [e for target in targets if (e := target.placed.clause.condition) and not may_keep(e)]


def kept_condition(condition: Expression, may_keep: MayKeep) -> Expression | None:
    """What the condition implies of the parts that may be kept; None if it implies nothing."""

    def implied(node: ast.expr, is_negated: bool) -> str | None:
        if may_keep(part := condition.part(node)):
            return f"not {part.operand}" if is_negated else part.code
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            return implied(node.operand, not is_negated)
        if not isinstance(node, ast.BoolOp):
            return None
        parts = [implied(value, is_negated) for value in node.values]
        return _joined(parts, "and" if isinstance(node.op, ast.And) != is_negated else "or")

    return _parsed(implied(condition.tree, False), condition)


def _joined(parts: Sequence[str | None], word: str) -> str | None:
    """None stands for what is always true."""
    texts = list(dict.fromkeys(filter(None, parts)))
    return None if not texts or (word == "or" and None in parts) else f" {word} ".join(f"({text})" for text in texts)


def _parsed(text: str | None, origin: Expression | Clause) -> Expression | None:
    return replace(expression_from(text), place=origin.place) if text else None


class _Widening:
    """Of the clauses for one treatment or one cause of loss, at one place in the row."""

    def __init__(
        self, group: list[Target], written: list[Clause], nodes: Nodes, scope: Scope, may_keep: MayKeep
    ) -> None:
        self.group, self.written, self.scope, self.may_keep = group, written, scope, may_keep
        first, panel = group[0], nodes.decisions.panel
        self.panel: Panel = panel.focused(first.placed.clause.variable) if first.is_treatment else panel
        self.covered: Array = np.logical_or.reduce([target.mask for target in group])
        self.open_rows = np.zeros_like(self.covered)
        """The rows that the clauses would cover without their conditions."""
        self.open_rows[first.placed.span(panel)] = True
        if not first.is_treatment:
            causes = [cause for cause in nodes.censoring.causes if any(cause.placed is t.placed for t in group)]
            self.open_rows &= np.logical_or.reduce([cause.open_rows for cause in causes])

    def add_to(self, rows: NumeratorRows) -> None:
        clusters = self._clusters(self.open_rows) if self._can_widen() else None
        if is_confined := clusters is None:
            clusters = self._clusters(self.covered)
        assert clusters is not None
        for members, mask in clusters:
            is_wider = bool((mask & ~self.covered).any())
            is_limited = members[0].is_treatment and (is_wider or _differ_in_levels(members))
            must_agree((len(members), is_confined, is_limited))
            rows.targets.append(self._merged(members, mask, is_tagged=len(clusters) > 1))
            if is_confined:
                rows.inherited.extend(_unkept(members, self.may_keep))
            elif is_limited:
                rows.limiting.extend(_unkept(members, self.may_keep))

    def _kept(self, target: Target) -> Clause:
        clause = target.placed.clause.keeping(self.may_keep)
        return replace(clause, condition=clause.condition and kept_condition(clause.condition, self.may_keep))

    def _can_widen(self) -> bool:
        """Not onto rows that lack what the numerator reads, nor for a dose, whose density needs a decision."""
        kept = [replace(self._kept(target), known=()) for target in self.group]
        if self._has_gaps(filter(None, (clause.condition for clause in kept)), self.open_rows):
            return False
        added = np.logical_or.reduce([mask for _, mask in self._clusters(self.open_rows)]) & ~self.covered
        if not added.any():
            return True
        read = [e for clause in self.written or kept for e in clause.inputs()]
        if variable := self.group[0].variable:
            read += filter(None, [kept[0].left])
        if (variable and not variable.coding) or self._has_gaps(read, added):
            return False
        placed = (replace(self.group[0].placed, clause=clause, state={}) for clause in self.written)
        reached = [item.covers(self.panel, self.scope, added) for item in placed]
        return not reached or bool((np.sum(reached, axis=0)[added] == 1).all())

    def _has_gaps(self, expressions: Iterable[Expression], mask: Array) -> bool:
        with alone():
            return any(evaluate(e, View(self.panel, rows_where(mask)), self.scope).gaps for e in expressions)

    def _clusters(self, within: Array) -> list[tuple[list[Target], Array]]:
        """The clauses whose kept conditions overlap share a model. Each such set comes with its rows."""
        clusters: list[tuple[list[Target], Array]] = []
        for target in self.group:
            mask = replace(target.placed, clause=self._kept(target), state={}).covers(self.panel, self.scope, within)
            touching = [cluster for cluster in clusters if (cluster[1] & mask).any()]
            clusters = [cluster for cluster in clusters if not (cluster[1] & mask).any()]
            members = [member for earlier, _ in touching for member in earlier]
            clusters.append(([*members, target], np.logical_or.reduce([mask, *(rows for _, rows in touching)])))
        return clusters

    def _merged(self, members: list[Target], mask: Array, is_tagged: bool) -> Target:
        first, kept = members[0], [self._kept(member) for member in members]
        condition = _parsed(_joined([c.condition.code if c.condition else None for c in kept], "or"), kept[0])
        clause = replace(
            kept[0],
            terms=_united([c.terms for c in kept]) or Terms(((),), kept[0].place),
            sigma=_united([c.sigma for c in kept]),
            by_time=any(c.by_time for c in kept) or None,
            condition=condition,
        )
        tags = [tag for tag in first.placed.tags if not tag.startswith("if ")]
        tags += [f"if {condition.text}"] if condition and is_tagged else []
        response = first.response if first.is_treatment else np.max([member.response for member in members], axis=0)
        placed = replace(first.placed, clause=clause, tags=tuple(tags), state={})
        return replace(first, placed=placed, mask=mask, response=response)


def _united(models: Sequence[Terms | None]) -> Terms | None:
    given = [terms for terms in models if terms]
    return replace(given[0], terms=tuple(dict.fromkeys(t for terms in given for t in terms.terms))) if given else None


def _differ_in_levels(members: list[Target]) -> bool:
    """Doses count as alike, unless some clause gives only one or two."""
    taken = [member.response[member.mask] for member in members]
    has_levels = members[0].is_open is not None
    return len({tuple(np.unique(y)) if has_levels else two_values(y) for y in taken}) > 1
