"""Measures from after a start or stop of treatment, which a treatment model would take for its cause."""

from collections import Counter
from functools import partial
from numbers import Number
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._registry.rows.build import PersonTime
from causalregimes._registry.rows.records import Drug, Measurements
from causalregimes._registry.rows.tallies import tally
from causalregimes._registry.timing.limits import FEW

_SHIFT = 0.1  # in standard deviations, the usual limit for the imbalance of a confounder
_Z = 3.5
_UNSEEN = 0.2
_MOST_LABELS = 50


def check_measure(
    made: PersonTime, table: Measurements, name: str, treatment: Drug, may_warn: bool, findings: Findings
) -> dict[str, int]:
    """Compares the value that such a row reads with the one that was known at the change."""
    sums = tally("the measures after a change", partial(_sums, made, table, name, treatment))
    return _judged(sums, name, treatment, may_warn, findings)


def check_history(made: PersonTime, name: str, treatment: Drug, may_warn: bool, findings: Findings) -> dict[str, int]:
    """The same for a column of `records`, which is a measure of 0 or 1 that is never missing."""
    sums = tally("the records after a change", partial(_history_sums, made, name, treatment))
    return _judged(sums, name, treatment, may_warn, findings)


def _judged(sums: dict[str, Any], name: str, treatment: Drug, may_warn: bool, findings: Findings) -> dict[str, int]:
    n_starts, n_stops = sums["start"]["changes"], sums["stop"]["changes"]
    size, total, squares = sums["moments"]
    spread = np.sqrt(max(squares / size - (total / size) ** 2, 0)) if size else 0.0
    # A stop counts among all changes, since a few stops move an estimate little however they are modelled.
    for change, among in (("start", n_starts), ("stop", n_starts + n_stops)) if may_warn else ():
        part = sums[change]
        shifts = [(*part["numbers"], spread), *((net, moved, 0.5) for net, moved in part["labels"].values())]
        differs = any(abs(net) > max(_SHIFT * scale * among, _Z * np.sqrt(moved)) for net, moved, scale in shifts)
        if differs or part["unseen"] >= max(FEW, _UNSEEN * among):
            findings.add(
                "measured-after-treatment",
                measure=name,
                treatment=str(treatment),
                column=treatment.column,
                change=change,
                differs=differs,
                count=part["late"],
                changes=part["changes"],
            )
            break
    late = sums["start"]["late"] + sums["stop"]["late"]
    return {f"{treatment}: starts and stops that precede their row's {name}": late}


def _sums(made: PersonTime, table: Measurements, name: str, treatment: Drug) -> dict[str, Any]:
    changes, values, labels = made.changes[treatment], table.values[name], table.labels.get(name)
    read, earlier = made.measures[name][changes.row], made.at_changes[name][treatment]
    is_after = (read >= 0) & made.follow_up.grid.clock.is_before(changes.time, np.append(table.time, np.nan)[read])
    numbers = values if labels is None else _numbers(values, labels)
    finite = numbers[np.isfinite(numbers)]
    sums: dict[str, Any] = {"moments": (len(finite), finite.sum(), finite @ finite)}
    for change, chosen in (("start", changes.is_start), ("stop", ~changes.is_start)):
        paired = chosen & is_after & (earlier >= 0)
        after, before = read[paired], earlier[paired]
        are_numbers = np.isfinite(numbers[after]) & np.isfinite(numbers[before])
        steps = numbers[after[are_numbers]] - numbers[before[are_numbers]]
        sums[change] = {
            "changes": int(chosen.sum()),
            "late": int((chosen & is_after).sum()),
            "unseen": int((chosen & is_after & (earlier < 0)).sum()),
            "numbers": (steps.sum(), steps @ steps),
            "labels": {}
            if labels is None
            else _flows(values[after[~are_numbers]], values[before[~are_numbers]], labels),
        }
    return sums


def _history_sums(made: PersonTime, name: str, treatment: Drug) -> dict[str, Any]:
    changes, column = made.changes[treatment], made.histories[name].column
    shifts = column[changes.row] - made.histories[name].at_changes[treatment]
    sums: dict[str, Any] = {"moments": (len(column), column.sum(), column.sum())}
    for change, steps in (("start", shifts[changes.is_start]), ("stop", shifts[~changes.is_start])):
        late, numbers = int((steps > 0).sum()), (steps.sum(), steps @ steps)
        sums[change] = {"changes": len(steps), "late": late, "unseen": 0, "numbers": numbers, "labels": {}}
    return sums


def _numbers(codes: Array, labels: Array) -> Array:
    """The values that are numbers, with NaN for the rest."""
    if labels.dtype.kind not in "biuf":
        labels = np.array([label if isinstance(label, Number | np.bool_) else np.nan for label in labels], float)
    return np.asarray(np.append(labels, np.nan)[np.nan_to_num(codes, nan=-1).astype(np.int64)])


def _flows(after: Array, before: Array, labels: Array) -> dict[Any, tuple[int, int]]:
    """For the labels that change most, the net gain and the number of moves to or from each."""
    gained, left = (Counter(codes[after != before].astype(np.int64).tolist()) for codes in (after, before))
    return {labels[code]: (gained[code] - left[code], n) for code, n in (gained + left).most_common(_MOST_LABELS)}
