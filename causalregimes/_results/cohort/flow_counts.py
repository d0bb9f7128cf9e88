"""Counts those who are left at each step from the data to the arms, and what became of each arm."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._formula.evaluate import converted, evaluate
from causalregimes._formula.operators import truth
from causalregimes._panel.view import View
from causalregimes._results.cohort.study import ASSIGNED, Study

IN_DATA, NOT_DROPPED, IN_AN_ARM = "in the data", "not dropped for missing values", "in an arm"


class FlowCounts(NamedTuple):
    """Each count is a pair: the subjects and the entries. Before the trials' criteria, every row is an entry.

    `left` has one for each of the `steps`. `by_arm` has one for each arm and line, and `parts` names the line of which
    another is a part. `patterns` counts the entries by their set of arms.
    """

    steps: list[str]
    left: list[tuple[int, int]]
    by_arm: dict[str, dict[str, tuple[int, int]]]
    parts: dict[str, str]
    person_time: dict[str, float]
    patterns: dict[int, int] | None
    has_trials: bool
    counts_rows: bool
    """Whether person-time is in rows, and not in the unit of Surv()."""


def count_flow(study: Study) -> FlowCounts:
    panel, labels, criteria = study.panel, list(study.labels), list(_criteria(study))
    trimming = [f"not trimmed (propensity score {study.trim[0]:g} to {study.trim[1]:g})"] if study.trim else []

    def count(entries: Array) -> tuple[int, int]:
        return study.count_subjects(entries), len(entries)

    def of_partition() -> tuple[Any, ...]:
        n_subjects, patterns = int(panel.is_own.sum()), study.patterns()
        n_entries = int(panel.layout.lengths @ panel.is_own) if study.has_trials else n_subjects
        left = [(n_subjects + int(np.count_nonzero(panel.cohort.lengths == 0)), n_entries), (n_subjects, n_entries)]
        for _, is_met in criteria:
            by_subject = panel.layout.reduce(np.add, is_met.astype(np.int32)) * panel.is_own
            left.append((int(np.count_nonzero(by_subject)), int(by_subject.sum())))
        left += [count(np.flatnonzero(study.is_kept & panel.owns(study.rows)))] if trimming else []
        left.append(count(np.flatnonzero(patterns)))
        by_arm, person_time, parts = {}, dict[str, float](), dict[tuple[str, str], int]()
        for arm, label in enumerate(labels):
            fates, others, time = study.endings(arm, members := study.members(arm))
            lines = {ASSIGNED: members, **fates, **{name: entries for name, (_, entries) in others.items()}}
            by_arm[label] = {name: count(entries) for name, entries in lines.items()}
            person_time |= {} if time is None else {label: time}
            parts |= {(name, whole): 1 for name, (whole, _) in others.items()}
        by_pattern = dict(
            zip(*(a.tolist() for a in np.unique(patterns[patterns > 0], return_counts=True)), strict=True)
        )
        return left, by_arm, parts, person_time, by_pattern

    left, by_arm, parts, person_time, patterns = total("the flow of subjects", of_partition)
    steps = [IN_DATA, NOT_DROPPED, *(text for text, _ in criteria), *trimming, IN_AN_ARM]
    patterns = dict(sorted(patterns.items())) if study.has_patterns else None
    formula = panel.usage.formula
    counts_rows = formula is not None and formula.response.form != "Surv"
    return FlowCounts(steps, left, by_arm, dict(list(parts)), person_time, patterns, study.has_trials, counts_rows)


def _criteria(study: Study) -> Iterator[tuple[str, Array]]:
    """Each `and` part of the trials: clause, with the rows that meet it and those before it.

    A part may be unknown on a row that a later one excludes. That row does not meet it.
    """
    panel, formula = study.panel, study.panel.usage.formula
    if not study.has_trials or formula is None or (rule := formula.labelled("trials")[0].rule) is None:
        return
    tree, view = rule.tree, View(panel, panel.layout.all, undecided=True)
    is_conjunction, is_met = isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And), np.ones(view.size, bool)
    for part in map(rule.part, getattr(tree, "values", ()) if is_conjunction else [tree]):
        value = evaluate(part, view, study.scope)
        is_met = is_met & converted(part, value, truth, view.size) & ~value.missing(view.size)
        yield part.text, is_met
