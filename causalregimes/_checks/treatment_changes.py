"""Whether the treatment changes on the rows that treat: covers, and only on those."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._checks.analysis import MethodTraits
from causalregimes._core.arrays import Array
from causalregimes._core.errors import as_code, lag_as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import as_numbers
from causalregimes._formula.names import Scope, uses_of
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.panel import Panel
from causalregimes._panel.subsample import as_floats, in_order, some_of
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import View

_LEAST_EXPECTED = 12  # changes that a model must expect, for the lack of any to be no accident
_STRAY_SHARE = 0.02  # up to this share of the changes that a model expects are as good as none
_FEW_CHANGES = 0.05  # of the subjects
_FEW_VALUES = 8
_MOST_ROWS = 20_000


def check_changes(
    formula: Formula, decisions: Decisions, scope: Scope, method: MethodTraits, findings: Findings, idle_rows: Array
) -> None:
    """Finds treatment that changes without a decision, or never changes where a model expects it to.

    `idle_rows` hold no decision, although some regime means to set them.
    """
    layout = decisions.panel.layout
    # A G-test holds whatever happens between decisions.
    has_idle_rows = formula.backend != "aft" and idle_rows.any()
    is_weighted = method.uses_weights or formula.backend != "msm"
    if layout.n_steps == 1 or not (has_idle_rows or is_weighted):
        return
    before = layout.previous(decisions.taken, np.nan)
    changed = (decisions.taken > before) | (decisions.taken < before)
    if has_idle_rows:
        _check_first_rows(decisions, findings)
        _check_undecided(formula, decisions, before, changed & idle_rows, method, findings)
    if is_weighted:
        if np.isnan(before[layout.n_subjects :]).any():  # a blank between two decisions hides no change
            latest = layout.latest(~np.isnan(decisions.taken))
            before = layout.previous(np.append(decisions.taken, np.nan)[latest], np.nan)
            changed = (decisions.taken > before) | (decisions.taken < before)
        for item, mask in zip(decisions.placed, decisions.masks, strict=True):
            if not _check_never_changes(item, mask, decisions, changed, scope, findings):
                _check_absorbing(item, mask, decisions, before, changed, scope, findings)


def check_kept_treatment(clauses: Sequence[Clause], decisions: Decisions, findings: Findings) -> None:
    """Finds an outcome model that holds only the sum of a treatment which is never stopped.

    Where treatment rules out later decisions, it goes on whatever the regime. An iterated regression must then tell
    who is on it, which the sum so far does not.
    """
    panel, name = decisions.panel, decisions.panel.treatment_at(0).name
    conditions = [c for item in decisions.placed if (c := item.clause.condition)]
    is_kept = (decisions.taken[~decisions.made] > panel.treatment_at(0).reference).any()
    if panel.is_wide or panel.layout.n_steps < 3 or not is_kept or name not in columns_of(conditions, _names(panel)):
        return
    for terms in (clause.terms for clause in clauses if clause.label == "outcome" and clause.terms):
        read = {e.text for e in terms.factors if name in columns_of([e], _names(panel))} - {f"{name}_lag"}
        if read and all(re.fullmatch(rf"cum(mean)?\({re.escape(as_code(name))}(, \w+)?\)", text) for text in read):
            findings.add(
                "outcome-lacks-current-treatment", condition=conditions[0].code, terms=terms.text, treatment=name
            )


def _check_first_rows(decisions: Decisions, findings: Findings) -> None:
    """Finds a condition that leaves out the choice to start treatment.

    A condition such as 'if A_lag == 1' fails on every first row, only because of what a lag is taken to be there.
    """
    panel, first = decisions.panel, decisions.panel.layout.at[0]
    if panel.is_wide or decisions.made[first].any():
        return
    treatment, conditions = panel.treatment_at(0), [c for item in decisions.placed if (c := item.clause.condition)]
    taken = decisions.taken[first]
    if columns_of(conditions, panel.names) == {treatment.name} and np.fmin.reduce(taken) < np.fmax.reduce(taken):
        reference = treatment.coding.labels[0] if treatment.coding else 0
        findings.add(
            "first-row-without-decision",
            treatment=treatment.name,
            reference=repr(reference),
            condition=conditions[0].code,
            first_row=_first_row_condition(decisions),
            time=panel.time,
        )


def _check_undecided(
    formula: Formula, decisions: Decisions, before: Array, changed: Array, method: MethodTraits, findings: Findings
) -> None:
    """Finds treatment that changes on rows which no treat: clause covers.

    Without a decision, treatment stays as it was or is forced: alike for all who fail the condition alike.
    """
    panel, layout, idle = decisions.panel, decisions.panel.layout, ~decisions.made
    idle[: layout.at[layout.step[decisions.made.argmax()]].start if idle[0] else 0] = False
    if not (changed & idle).any() or np.nanmin(idle_treatments := decisions.taken[idle]) == np.nanmax(idle_treatments):
        return
    read = [u for u in uses_of(formula.structure[0].inputs(), panel.names) if panel.is_treatment(u.column)]
    if read and (not method.adjusts or all("baseline" in use.through for use in read)):
        return
    rows = np.flatnonzero(idle)
    rows = rows[some_of(len(rows), _MOST_ROWS)] if len(rows) > _MOST_ROWS else rows
    rows = rows[~np.isnan(decisions.taken[rows] + before[rows])]
    cells = _condition_cells(decisions, rows, before)
    level = np.empty(len(rows))
    level[cells] = decisions.taken[rows]
    is_free = np.bincount(cells, decisions.taken[rows] != level[cells]) > 0
    if not (changed_rows := rows[is_free[cells] & changed[rows]]).size:
        return
    name = panel.treatment_at(int(layout.step[changed_rows.min()])).name
    conditions = [
        {"condition": c.code} for p in decisions.placed if (c := p.clause.condition) and p.clause.variable == name
    ]
    findings.add(
        "change-without-decision",
        treatment=name,
        is_sampled=idle.sum() > _MOST_ROWS,
        rows=panel.locate(changed_rows),
        conditions=conditions,
    )


def _condition_cells(decisions: Decisions, rows: Array, before: Array) -> Array:
    """Numbers the groups of rows that share a step, the treatment before, and whatever the conditions read."""
    panel, layout = decisions.panel, decisions.panel.layout
    keys = [before[rows]] if decisions.n_levels else []
    conditions = filter(None, (item.clause.condition for item in decisions.placed))
    for column, through in uses_of(conditions, panel.names):
        if column != panel.time and (panel.is_wide or not panel.is_treatment(column)):
            values = as_floats(panel.raw(column))
            values = layout.previous(values) if "lag" in through else values
            if len(pd.unique(key := values[rows])) > _FEW_VALUES and not panel.raw(column).is_text:
                key = key > np.ma.median(np.ma.masked_invalid(values[decisions.made][:_MOST_ROWS]))
            if column != panel.treatment_at(int(layout.step[rows.max(initial=0)])).name:
                keys.append(np.asarray(key))
    cells = pd.factorize(layout.step[rows])[0]
    for key in keys:
        cells = pd.factorize(cells * (len(rows) + 1) + pd.factorize(key)[0] + 1)[0]
    return cells


def _check_never_changes(
    item: Placed, mask: Array, decisions: Decisions, changed: Array, scope: Scope, findings: Findings
) -> bool:
    """Warns of times at which the clause expects changes of treatment and nobody makes one."""
    panel, layout, clause = decisions.panel, decisions.panel.layout, item.clause
    moved = changed & mask
    steps = [k for k, rows in enumerate(layout.at) if k and not np.count_nonzero(moved[rows]) and mask[rows].any()]
    if steps and moved.any() and _follows_time(clause, panel):
        steps = _beyond_time_terms(steps, mask, moved, clause, decisions)
    if not steps:
        return False
    rows = np.concatenate([np.flatnonzero(mask[layout.at[k]]) + layout.at[k].start for k in steps])
    if is_fixed := not moved.any():
        taken = decisions.taken[mask]
        expected = len(rows) * min(np.mean(taken != taken.min()), np.mean(taken != taken.max()))
    else:  # chance may leave a few small steps without a change, but not the largest of them
        later = np.count_nonzero(mask[layout.n_subjects :]) - len(rows)
        expected = np.bincount(layout.step[rows]).max() * np.count_nonzero(moved) / later
        if _is_first_supply(steps, np.count_nonzero(moved) / later, clause, panel):
            return False
    if expected < _LEAST_EXPECTED or _is_certain(clause, View(panel, rows), scope):
        return False
    if panel.is_wide:
        case: dict[str, Any] = {"case": "stage"}
    elif is_fixed:
        case = {"case": "baseline", "first_row": _first_row_condition(decisions)}
    else:
        times = list(map(str, panel.step_labels[steps]))
        case = {"case": "times", "times": times, "axis": panel.step_labels.name, "time": panel.time}
    findings.add("treatment-never-changes", treatment=clause.variable, rows=panel.locate(rows), case=case)
    return True


def _is_first_supply(steps: list[int], rate: float, clause: Clause, panel: Panel) -> bool:
    """Nobody can stop while their first dispensing lasts. That does no harm if the model knows what they were taking,
    and so expects few of them to change in that time."""
    inputs = [*clause.inputs(), *([clause.condition] if clause.condition else [])]
    knows_treatment = not panel.is_wide and clause.variable in columns_of(inputs, _names(panel))
    return knows_treatment and steps[-1] == len(steps) and rate * len(steps) < _FEW_CHANGES


def _names(panel: Panel) -> frozenset[str]:
    """In long data the user's own A_lag reads A. In wide data A0_lag is from before the stage of A0."""
    return panel.names if panel.is_wide else panel.names_without_lags


def _follows_time(clause: Clause, panel: Panel) -> bool:
    return bool(clause.by_time) or panel.time in columns_of(list(clause.inputs()), panel.names)


def _beyond_time_terms(steps: list[int], mask: Array, moved: Array, clause: Clause, decisions: Decisions) -> list[int]:
    """Those of the steps without a change that a model which follows time cannot foresee.

    It can if all are treated alike there, or if it knows the treatment before and changes die out or go one way.
    """
    panel, layout, taken = decisions.panel, decisions.panel.layout, decisions.taken
    terms = [columns_of(term, _names(panel)) for term in (clause.terms.terms if clause.terms else ())]
    if treatment_terms := [term for term in terms if clause.variable in term]:
        if clause.by_time or any(panel.time in term for term in treatment_terms):
            return []
        if len(np.unique(layout.previous(taken)[moved])) < 2:
            return []
        steps = [k for k in steps if moved[layout.at[k].stop :].any()]
    treatments = [taken[layout.at[k]][mask[layout.at[k]]] for k in steps]
    return [
        k
        for k, x in zip(steps, treatments, strict=True)
        if min((x > x.min()).sum(), (x < x.max()).sum()) >= _LEAST_EXPECTED
    ]


def _check_absorbing(
    item: Placed, mask: Array, decisions: Decisions, before: Array, changed: Array, scope: Scope, findings: Findings
) -> None:
    """Warns of a level that next to nobody leaves, unless the model reads earlier treatment and so finds that out."""
    panel, clause, first = decisions.panel, item.clause, decisions.panel.layout.at[0]
    coding = panel.treatments[clause.variable].coding
    for label, number in zip(coding.labels, coding.numbers, strict=True) if coding else ():
        at_level = mask & (before == number)
        if (n_leaving := np.count_nonzero(at_level & changed)) >= _STRAY_SHARE * np.count_nonzero(at_level):
            continue
        earlier = panel.treatment_at((item.stage or 1) - 1).name
        # First rows count as following the reference level, so a pooled model cannot tell them from those who stay.
        is_mixed = not panel.is_wide and number == panel.treatments[earlier].reference
        is_mixed = is_mixed and not _follows_time(clause, panel)
        is_mixed = is_mixed and bool((decisions.taken[first][mask[first]] != number).any())
        terms = clause.terms.terms if clause.terms and not is_mixed else ()
        if any(_separates(term, earlier, panel) for term in terms):
            return
        rows = np.flatnonzero(at_level)
        expected = len(rows) * np.mean(decisions.taken[mask] != number)
        if expected < max(_LEAST_EXPECTED, n_leaving / _STRAY_SHARE) or _is_certain(clause, View(panel, rows), scope):
            continue
        if n_leaving and (clause.known or clause.is_adherence):
            return
        if n_leaving and _covariate_separates(clause, at_level, mask & ~at_level & ~np.isnan(before), panel):
            return
        lag = as_code(earlier) if panel.is_wide else lag_as_code(earlier)
        condition, lacking = f"{lag} != {label!r}", lag
        if not panel.is_wide and number == panel.treatments[earlier].reference:
            condition, lacking = (
                f"{condition} or {_first_row_condition(decisions)}",
                f"{lag} + I({_first_row_condition(decisions)})",
            )
        findings.add(
            "absorbing-treatment",
            earlier=earlier,
            level=repr(label),
            has_exceptions=n_leaving > 0,
            rows=panel.locate(rows),
            treatment=clause.variable,
            terms=lacking,
            condition=condition,
        )


def _covariate_separates(clause: Clause, at_level: Array, others: Array, panel: Panel) -> bool:
    """Whether a column that the clause reads sets these rows apart from most others, as a lag by any name does."""
    groups = [rows[in_order(len(rows), _MOST_ROWS)] for rows in map(np.flatnonzero, (at_level, others))]
    for name in columns_of(list(clause.inputs()), panel.names) - {panel.time, *panel.decided} if others.any() else ():
        inside, outside = (values[values == values] for values in (as_floats(panel.raw(name, rows)) for rows in groups))
        if (
            len(inside)
            and len(outside)
            and not np.quantile(inside, 0.01) <= np.median(outside) <= np.quantile(inside, 0.99)
        ):
            return True
    return False


def _separates(term: Sequence[Expression], earlier: str, panel: Panel) -> bool:
    """Whether a term can set the treated apart. A product with a covariate of both signs cannot."""
    if earlier not in columns_of(term, names := _names(panel)):
        return False
    plain = (panel.raw(e.text) for e in term if e.name in names - {earlier, panel.time})
    return not any(np.nanmin(x) < 0 < np.nanmax(x) for x in map(as_floats, plain))


def _is_certain(clause: Clause, view: View, scope: Scope) -> bool:
    """Whether known() already says that these rows hold no choice."""
    chances = [as_numbers(p, view, scope, "the treatment model") for p in clause.known]
    return bool(chances) and bool(np.isin(chances, (0, 1)).all())


def _first_row_condition(decisions: Decisions) -> str:
    panel = decisions.panel
    time, first = as_code(panel.time), panel.times[0] if panel.times else None
    return f"{time} == {first if isinstance(first, int) else f'baseline({time})'}"
