"""Finds columns that were computed from the current treatment. No regime can set them, and no model may know them.

The evidence comes from pairs of subjects who share their treatment history up to a decision. A covariate differs
within such pairs whatever is then decided. A function of the treatment differs only as the treatment does.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalregimes._checks.by_arm import defined_by_arm
from causalregimes._checks.rule_inputs import mentioned_names, quick_uses, rules_in, steps_that_read, with_stages
from causalregimes._core.arrays import Array
from causalregimes._core.errors import as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._panel.coverage import PURPOSES
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.subsample import as_floats, rows_of, some_of
from causalregimes._panel.usage import columns_of

_MOST_SUBJECTS, _MOST_STEPS, _MOST_COLUMNS = 600, 6, 200
_LEAST_SUBJECTS = 15  # subjects on each side of the pairs that differ

_Readers = dict[str, dict[int | None, str]]
"""Each column that is read as it is now, with the stages at which it is, and the first model that reads it."""


def check_treatment_derived(
    formula: Formula, clauses: Sequence[Clause], decisions: Decisions, options: Mapping[str, Any], findings: Findings
) -> None:
    """Finds a column that was computed from the current treatment, and is read as a covariate.

    `clauses` are those that the method uses, and `options` holds regimes= and grid=.
    """
    panel = decisions.panel
    rules = list(rules_in(options["regimes"], panel))
    readers = _readers(formula, clauses, [(rule, k) for rule, k in rules if not callable(rule)], decisions)
    for function, stage in ((rule, k) for rule, k in rules if callable(rule)):
        # A function may shift such a column to the past, so it is tried, but only once it mentions one.
        words = sorted(panel.names.intersection(mentioned_names(function)) - {panel.time, panel.id})
        named = [name for name in words if not panel.is_treatment(name) and panel.if_readable(name, slice(0, 1))]
        for name, _ in _treatment_derived({name: {None: "regime"} for name in named}, decisions):
            for k in steps_that_read(function, name, panel, options["grid"], _MOST_STEPS):
                if stage in (None, k):
                    readers.setdefault(name, {}).setdefault(k if panel.is_wide else None, "regime")
    terms = dict(_treatment_derived(readers, decisions))
    steps = [k for k, rows in enumerate(panel.layout.at[:_MOST_STEPS]) if np.count_nonzero(decisions.made[rows])]
    read_at = {
        k: [name for name, stages in readers.items() if k in stages or None in stages]
        for k in (steps if panel.is_wide else steps[:1])
    }
    for name, term in (dict.fromkeys(defined_by_arm(list(readers), read_at, decisions), "") | terms).items():
        if not _sets_the_options(name, clauses, decisions):
            _report(name, readers[name], term, formula, decisions, findings)


def _sets_the_options(name: str, clauses: Sequence[Clause], decisions: Decisions) -> bool:
    """Whether a column of treat: only parts several levels in two, as response does where a trial randomises again.

    A regime that asks for a level across the divide is found by the check of positivity.
    """
    panel = decisions.panel
    readers = [c for c in clauses if c.label == "treat" and name in columns_of(list(c.inputs()), panel.names)]
    if not readers or len(panel.treatments[readers[0].variable].levels) < 3:
        return False
    rows = panel.rows_of(readers[0].variable)
    x, taken = (values[rows][decisions.made[rows]] for values in (as_floats(panel.raw(name)), decisions.taken))
    return len(np.unique(x)) == 2 and not np.intersect1d(taken[x == x[0]], taken[x != x[0]]).size


def _treatment_derived(readers: _Readers, decisions: Decisions) -> Iterator[tuple[str, str]]:
    """The columns that are functions of the treatment, each with its term if that is known."""
    if not (names := _suspects(list(readers), decisions)):
        return
    pairs = _Pairs.of(decisions)
    x = np.array([as_floats(decisions.panel.raw(name, pairs.rows.ravel())) for name in names])
    x = x.reshape(len(names), *pairs.rows.shape)
    signs = _signs(x[:, 0], x[:, 1])
    for column_signs, name in zip(signs, names, strict=True) if decisions.panel.is_wide else ():
        column_signs *= np.array(
            [k in readers[name] or None in readers[name] for k in range(len(decisions.panel.treatment_columns))]
        )[pairs.step]
    differs = np.abs(signs)
    count = differs.sum(axis=1)
    follows = (np.abs(signs @ pairs.orders.T) == count[:, None]).any(axis=1)
    follows |= (differs @ pairs.is_same_treatment == 0) & (4 * pairs.is_same_treatment.sum() > count)
    vanishes = (differs @ (pairs.is_untreated_before & pairs.arms).T == 0).any(axis=1) & (
        differs @ pairs.is_untreated_before >= _LEAST_SUBJECTS
    )
    for j in np.flatnonzero((count >= _LEAST_SUBJECTS) & (follows | vanishes | pairs.is_signed)):
        if follows[j] and pairs.have_enough_subjects(signs[j]):
            term: str | None = _equivalent_term(x[j], pairs, decisions)
        else:
            terms = (
                _product_term(x[j], signs[j] * pairs.is_untreated_before, pairs, arm, names, decisions)
                for arm in (0, 1)
            )
            term = next((term for term in terms if term is not None), None)
        if term is not None:
            yield names[j], term


def _suspects(names: list[str], decisions: Decisions) -> list[str]:
    """Clears nearly every covariate at once: it differs among those who are never treated, and among the treated."""
    panel = decisions.panel
    if not names or panel.treatment_at(0).reference:
        return names
    never = panel.layout.reduce(np.logical_and, decisions.taken == 0).nonzero()[0][:_MOST_SUBJECTS]
    if not len(never):
        return names
    is_treated = decisions.taken > 0
    is_treated = panel.layout.reduce(np.logical_and, is_treated) if panel.is_wide else is_treated
    treated = is_treated.nonzero()[0][:_MOST_SUBJECTS]

    def differs(name: str, rows: Array) -> bool:
        x = panel.raw(name, rows).data
        if len({value for value in x[:8].tolist() if value == value}) > 1:
            return True
        return bool(len(x) and np.count_nonzero((x != x[0]) & (x == x)))

    return [name for name in names if not (differs(name, never) and differs(name, treated))]


def _readers(
    formula: Formula, clauses: Sequence[Clause], rules: Sequence[tuple[Any, int | None]], decisions: Decisions
) -> _Readers:
    panel = decisions.panel
    groups: dict[str, list[Clause]] = {}
    for clause in clauses:
        if clause.label not in ("censor", "allowed") and (
            clause.label != "numer" or clause.variable in panel.treatment_columns
        ):
            groups.setdefault(clause.label, []).append(clause)
    if formula.backend != "aft":  # there the treatment taken may follow from the one assigned
        groups["blip" if formula.backend == "snmm" else "msm"] = list(formula.structure)
    past = {"lag", "filled lag", *(() if decisions.made[: panel.layout.n_subjects].any() else ["baseline"])}
    inputs: list[tuple[Any, int | None, str]] = []
    for label, group in groups.items():
        is_staged = len(panel.treatment_columns) > 1 and label in ("outcome", "treat", "regime", "blip")
        staged = with_stages(group, panel) if is_staged else [(clause, None) for clause in group]
        inputs += [(clause.inputs(), stage, label) for clause, stage in staged]
    readers: _Readers = {}
    known = {*panel.decided, panel.taken, panel.time, panel.id}
    for expressions, stage, label in [*inputs, *(([rule], k, "regime") for rule, k in rules)]:
        for column, through in sorted(quick_uses(expressions, panel.names)):
            if column not in known and past.isdisjoint(through):
                readers.setdefault(column, {}).setdefault(stage, label)
    return readers


def _signs(a: Array, b: Array) -> Array:
    return np.subtract(a > b, a < b, dtype=float)


@dataclass(frozen=True, eq=False)
class _Pairs:
    """`rows`, `subjects` and `taken` start with an axis for the two sides, as each of the `summaries` does.

    `orders` tells which side has more of each summary. `arms` marks first the pairs of which neither is treated now,
    and then those of which both are.
    """

    rows: Array
    subjects: Array
    step: Array
    summaries: Array
    orders: Array
    is_same_treatment: Array
    is_untreated_before: Array
    arms: Array
    taken: Array
    is_signed: bool
    """Whether a product with the treatment would not vanish for enough untreated subjects."""

    @classmethod
    def of(cls, decisions: Decisions) -> "_Pairs":
        panel, layout = decisions.panel, decisions.panel.layout
        reference = panel.treatment_at(0).reference
        steps = np.array([k for k, rows in enumerate(layout.at) if decisions.made[rows].any()][:_MOST_STEPS])
        subjects = _sampled_subjects(decisions, reference, int(steps[-1]))
        rows, exists = rows_of(layout, subjects)
        taken = decisions.taken[rows]
        exists &= taken == taken
        dose = np.where(exists, taken - reference, 0.0)
        signatures = (
            dose * np.sqrt(np.arange(2, layout.n_steps + 2) + np.pi)[:, None]
        )  # sums that no two histories share
        past = np.zeros_like(signatures)
        np.cumsum(signatures[:-1], axis=0, out=past[1:])
        past = np.where(exists & decisions.made[rows], past, np.nan)[steps]
        order = np.argsort(past, axis=1, kind="stable")
        past = np.sort(past, axis=1)
        step_index, at = np.nonzero(past[:, 1:] == past[:, :-1])
        sides, step = np.array([order[step_index, at], order[step_index, at + 1]]), steps[step_index]
        cells = step * len(subjects) + sides
        now, total = dose.take(cells), dose.sum(axis=0)
        whole_study = np.array([total, total / np.maximum(exists.sum(axis=0), 1), taken[-1]]).take(sides, axis=1)
        next_dose = np.vstack([dose[1:], np.zeros(len(subjects))]).take(cells)
        summaries = np.concatenate([[now, np.abs(now), next_dose], whole_study])
        orders, untreated = _signs(summaries[:, 0], summaries[:, 1]), (now[0] == 0) & (now[1] == 0)
        is_signed = reference != 0 or np.count_nonzero(untreated) < _LEAST_SUBJECTS
        is_untreated_before, is_same_treatment, arms = (
            past[step_index, at] == 0,
            orders[0] == 0,
            np.array([untreated, (now != 0).all(axis=0)]),
        )
        return cls(
            rows.take(cells),
            sides,
            step,
            summaries,
            orders,
            is_same_treatment,
            is_untreated_before,
            arms,
            now + reference,
            bool(is_signed),
        )

    def have_enough_subjects(self, signs: Array) -> bool:
        """One odd subject makes a pair differ at every step, so it is subjects that count."""
        first, second = self.subjects[:, signs != 0]
        is_higher = signs[signs != 0] > 0
        sides = np.where(is_higher, first, second), np.where(is_higher, second, first)
        return min(len(np.unique(side)) for side in sides) >= _LEAST_SUBJECTS


def _sampled_subjects(decisions: Decisions, reference: float, last_step: int) -> Array:
    """In large data, as many who are treated by that step as who are not, so that a rare treatment shows."""
    layout = decisions.panel.layout
    if layout.n_subjects <= _MOST_SUBJECTS:
        return some_of(layout.n_subjects, _MOST_SUBJECTS)
    rows = slice(0, layout.at[last_step].stop)
    is_treated = layout.totals(decisions.taken[rows] != reference, rows) > 0
    groups = np.flatnonzero(is_treated), np.flatnonzero(~is_treated)
    chosen = np.concatenate([group[some_of(len(group), _MOST_SUBJECTS // 2)] for group in groups])
    return chosen[some_of(len(chosen), _MOST_SUBJECTS)]


def _product_term(
    x: Array, signs: Array, pairs: _Pairs, arm: int, names: Sequence[str], decisions: Decisions
) -> str | None:
    """The term that x is, if it is something times A, or for `arm` 1 times 1 - A. Empty if that is no column."""
    panel = decisions.panel
    is_first = pairs.is_untreated_before & np.isfinite(x).all(axis=0)
    vanishes = np.count_nonzero(alike := pairs.arms[arm] & is_first) >= _LEAST_SUBJECTS and not signs[alike].any()
    # A covariate that forces treatment vanishes in one arm too, but is no product with another column.
    others = [name for name, dtype in panel.frame.dtypes.items() if dtype.kind in "biuf"] if vanishes else []
    x, rows, taken = x[:, is_first], pairs.rows[:, is_first], pairs.taken[:, is_first]
    records, taken = panel.source[rows], taken == 0 if arm else taken
    for name in dict.fromkeys([*names, *(n for n in others[:_MOST_COLUMNS] if not panel.is_treatment(n))]):
        if name in names:
            other = as_floats(panel.raw(name, rows.ravel())).reshape(rows.shape)
        elif (series := panel.frame[name]).ndim == 1:
            other = series.iloc[records.ravel()].to_numpy(float, na_value=np.nan).reshape(rows.shape)
        else:
            continue
        is_product = (np.abs(taken * other - x) <= 1e-6 * np.abs(x)).all()
        if is_product and np.count_nonzero(other != x) >= _LEAST_SUBJECTS and pairs.have_enough_subjects(signs):
            coding = panel.treatment_at(0).coding
            label = coding.labels[0] if coding and coding.is_text else 0
            return f"I(({{A}} == {label!r}) * {as_code(name)})" if arm else "{A}:" + as_code(name)
    split = is_first & ~pairs.arms.any(axis=0)
    return "" if vanishes and pairs.have_enough_subjects(signs) and np.abs(signs[split]).mean() > 0.98 else None


def _equivalent_term(x: Array, pairs: _Pairs, decisions: Decisions) -> str:
    """The term that x is, if it is a usual one."""
    layout = decisions.panel.layout
    total = layout.accumulate(np.add, np.nan_to_num(decisions.taken))[pairs.rows]
    terms = {"{A}": pairs.taken}
    if not decisions.panel.is_wide:
        terms |= {"cum({A})": total, "I(cum({A}) > 0)": total > 0, "cummean({A})": total / (pairs.step + 1)}
    return next((term for term, values in terms.items() if np.allclose(x, values)), "")


def _report(
    column: str, readers: dict[int | None, str], term: str, formula: Formula, decisions: Decisions, findings: Findings
) -> None:
    """`term` is one that gives the column, with {A} for the treatment, if any is known to."""
    panel = decisions.panel
    stage, label = next(iter(readers.items()))
    name = (
        "the treatments" if stage is None and len(panel.treatment_columns) > 1 else panel.treatment_at(stage or 0).name
    )
    replacement = {"case": "stages" if panel.is_wide else "usual"}
    if term and name in panel.treatment_columns and len(readers) == 1:
        replacement = {"case": "term", "term": term.replace("{A}", as_code(name))}
    findings.add(
        "treatment-derived-column",
        case="covariate" if label in ("outcome", "competing", "msm") and formula.backend == "msm" else "history",
        column=column,
        model=PURPOSES.get(label, "the structural model"),
        treatment=name,
        replacement=replacement,
        is_structural=label == "msm",
        is_long=not panel.is_wide,
    )
