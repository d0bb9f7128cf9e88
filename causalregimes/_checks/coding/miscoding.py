"""Values that are not what they seem: codes for missing values, and numbers or dates that are stored as text."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.findings.finding import Finding
from causalregimes._formula.names import HISTORY
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.text import MANY, misread, stand_for_gaps
from causalregimes._formula.values import Value
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of

_NINES = [10**digits - 1 for digits in range(2, 10)]
_INNER_CODES = [-9, *_NINES, *(-code for code in _NINES)]
_NEAR_NINES = [code for nines in _NINES for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7)]
_NEAR_NINES += [code for nines in _NINES[1:] for code in (nines - 3, nines - 4, nines // 9 * 6, nines // 9 * 5)]
_INTEGER_LIMITS = [255, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31]  # of the integer types
_HIGH_CODES = [7, 8, 9, *_NEAR_NINES, *_INTEGER_LIMITS, *(nines + part for nines in _NINES[:4] for part in (0.9, 0.99))]
_LOW_CODES = [-1, -2, -3, *(-code for code in _HIGH_CODES), 99, 999]
_SUSPECT_ENDS = frozenset(_HIGH_CODES) - {7, 8}, frozenset(_LOW_CODES)
"""The highest and the lowest values that may be codes. 7 and 8 need a 9 beside them, but for `_TWO_LEVELS_AND_CODE`."""
_TWO_LEVELS_AND_CODE = frozenset({(-1, 1), (0, 7), (0, 8), (1, 7), (1, 8)})
"""The ranges of a treatment or an outcome that has two levels and a small code."""
_EDGE_SUBJECTS = 20
"""So many subjects at the edge of a column's other values show that those end there, and have no tail."""
_ISOLATED_SUBJECTS = 8
"""So many subjects with one value, and none with the three before it, are no tail either."""
_SITE_VALUES = 30
"""Fewer distinct values than this may be those of a few sites, each shared by all of a site's subjects."""


def miscoding_findings(
    panel: Panel, lost: Array | None = None, error: CausalRegimesError | None = None
) -> Iterator[Finding]:
    """Finds the columns in use that hold codes for missing values, or numbers or dates as text.

    `lost` marks the rows without an outcome. `error` is one that ended the fit, which these may explain.
    """
    layout, usage = panel.layout, panel.usage
    rows = layout.at[0] if panel.is_wide else layout.all
    names = {*usage.read, str(panel.time)} - {str(panel.id)}
    if not error:  # a fit shows that its losses are 0 or 1, and times that all share are no codes
        names -= {e.name for e in usage.losses} | {panel.time if panel.shares_times else None}
    for name in sorted(names & panel.names):
        try:
            value = panel.as_held(name)
        except MemoryError:
            raise
        except Exception:  # each library has its own error for a type that it cannot compare
            continue
        if not (codes := missing_value_codes(name, value, panel)) and not value.is_text:
            continue
        readers = [e for e in usage.expressions if name in columns_of([e], panel.names)]
        if value.is_text and (error or any(map(_is_bare, readers))):
            least = 1 if error and name in error._read_as_numbers else MANY + 1
            if finding := misread(name, value.data.categories, least):
                yield finding.with_fields(is_factor=not error)
                continue
        codes = [code for code in codes if not _is_provided_for(code, readers)]
        if not codes:
            continue
        is_coded = np.asarray(pd.Series(panel.stored(name).data).isin(codes))
        is_final = usage.has_final_outcome and (panel.is_wide or name in columns_of(usage.outcomes, panel.names))
        if lost is not None and (is_final or name in panel.late):
            unused = lost if name in panel.late else layout.spread(lost[layout.last])[rows]
            if unused[is_coded].all():
                continue
        if name == panel.time and is_coded.sum() > layout.n_subjects / 2:  # a visit that most subjects have
            continue
        yield Finding.of(
            "missing-value-code",
            column=name,
            codes=[repr(code) if isinstance(code, str) else code for code in codes],
            rows=panel.locate(np.flatnonzero(is_coded)),
            as_code=repr(codes).replace("Timestamp(", "pd.Timestamp("),
        )


def _is_bare(expression: Expression) -> bool:
    """Whether it is a column as it stands, now or earlier."""
    names = [name for name in expression.names if name not in HISTORY]
    return expression.name is not None or (
        isinstance(expression.tree, ast.Call) and len(names) == 1 < len(expression.names)
    )


def _is_provided_for(code: Any, readers: list[Expression]) -> bool:
    """Whether the formula provides for the code: by comparing with it, or by making a category of every value."""
    tests = [node for e in readers for node in ast.walk(e.tree) if isinstance(node, ast.Compare)]
    named = [node.value for test in tests for node in ast.walk(test) if isinstance(node, ast.Constant)]
    is_factor = bool(readers) and all(e.text.startswith(("C(", "factor(", "as.factor(", "relevel(")) for e in readers)
    return is_factor or (abs(code) if isinstance(code, int | float) else code) in named


def missing_value_codes(name: str, value: Value, panel: Panel) -> list[Any]:
    if value.is_text:
        return [code for code in stand_for_gaps(value.data.categories).tolist() if (value.data == code).any()]
    data = np.asarray(value.data)
    if data.dtype.kind == "M":
        ends = np.fmin.reduce(data), np.fmax.reduce(data)
        return [pd.Timestamp(end) for end in ends if str(end).startswith(("1900-01-01", "2999", "9999"))]
    if data.dtype.kind not in "iuf":
        return []
    low, high = np.fmin.reduce(data).item(), np.fmax.reduce(data).item()

    def is_treatment_or_outcome() -> bool:
        return panel.is_treatment(name) or name in columns_of(panel.usage.outcomes, panel.names)

    if (
        (low, high) in _TWO_LEVELS_AND_CODE
        and is_treatment_or_outcome()
        and (code := _code_beside_two_levels(data, low, high))
    ):
        return [code]
    if low >= 0 and high < 8.9:
        return []

    def count_subjects(rows: Array) -> int:
        """Subjects are counted, since each may repeat a value on many rows."""
        return int(np.count_nonzero(np.bincount(panel.layout.subject[: len(data)][rows])))

    def may_be_shared() -> bool:
        return not is_treatment_or_outcome() and (panel.is_wide or panel.is_constant(name))

    within = [code for code in _INNER_CODES if low <= code <= high] if low <= -9 or high >= 99 else []
    suspects = [code for code in within if _is_heaped(data, count_subjects, code, code in (low, high), may_be_shared)]
    for end, codes, suspect_ends in zip((high, low), (_HIGH_CODES, _LOW_CODES), _SUSPECT_ENDS, strict=True):
        if round(end, 3) in suspect_ends and not _counts_up_to(data, end, codes):
            stored = np.concatenate([codes, np.array(codes, np.float32)])  # the user's column may be of either size
            suspects += _codes_beyond_gap(
                data, count_subjects, stored, min(_EDGE_SUBJECTS, panel.layout.n_subjects / 2), may_be_shared
            )
    return sorted(set(suspects))


def _code_beside_two_levels(data: Array, low: float, high: float) -> float | None:
    """The one other value of a yes-or-no column. It may be a third level, unless it is much rarer than both."""
    code, first = (low, 0) if low < 0 else (high, low)
    coded, *levels = (np.count_nonzero(data == value) for value in (code, first, first + 1))
    is_all = coded + sum(levels) == np.count_nonzero(data == data)
    return code if is_all and min(levels) >= _EDGE_SUBJECTS and coded < min(levels) / (2 if code > 0 else 5) else None


def _counts_up_to(data: Array, end: float, codes: list[Any]) -> bool:
    """Whether a few rows show whole numbers that lead up to this end, as visits do to 9. It spares a search of all."""
    sample, inwards = data[:: len(data) // 1_000 + 1], -np.sign(codes[0])
    while np.count_nonzero(sample == (end := end + inwards)):
        if end not in codes:
            return data.dtype.kind != "f" or not np.count_nonzero(sample % 1 > 0)
    return False


def _is_heaped(
    data: Array, count_subjects: Callable[[Array], int], code: int, is_end: bool, may_be_shared: Callable[[], bool]
) -> bool:
    """Whether far more subjects have this value than have the whole numbers beside it, or the nearest values."""
    if (rows := np.count_nonzero(data == code)) < 5 or rows < 2 * np.count_nonzero(data == code - 1):
        return False
    count, *beside = (count_subjects(data == code + step) for step in (0, -2, -1, 1, 2))
    if count <= (8 if is_end else 3) * max(beside) + 4:  # a ceiling piles up a whole tail
        return False
    values = pd.unique(data)
    nearest = values[np.argsort(np.abs(values.astype(float) - code))[1:5]]
    others = [count_subjects(data == value) for value in nearest[np.isfinite(nearest)]]
    distance = np.abs(nearest.astype(float) - code).min(initial=np.inf)
    if len(others) < 2 or count <= 3 * max(others) + 4 or (len(values) <= 12 and distance < 8):
        return False
    if len(values) >= _SITE_VALUES or distance >= 20 or not may_be_shared():
        return True
    # One site may be far larger than the next. Sites' values are few, or leave holes among the commonest.
    middle = np.sort(values[(values >= np.nanquantile(data, 0.2)) & (values <= np.nanquantile(data, 0.8))])
    has_holes = distance < 8 and len(middle) > 2 and np.ptp(np.diff(middle.astype(float))) > 0
    return len(values) > 5 and (not has_holes or count > 6 * max(others) + 4)


def _codes_beyond_gap(
    data: Array,
    count_subjects: Callable[[Array], int],
    codes: Array,
    edge_subjects: float,
    may_be_shared: Callable[[], bool],
) -> list[Any]:
    """The codes at one end of a column that a wide gap parts from a crowd of other values."""
    values = pd.unique(data)
    values = np.sort(values[np.isfinite(values)])[:: -int(np.sign(codes[0]))]

    def is_site(cut: int, share: float) -> bool:
        """Whether one of the first values has at least this share of the subjects that the others have on average."""
        if len(values) >= _SITE_VALUES or not may_be_shared():
            return False
        counts = [count_subjects(data == value) for value in values]
        return bool(max(counts[:cut]) > share * np.mean(counts[cut:]))

    def is_real_minus_one() -> bool:
        """Among whole numbers, 0 may be absent by chance: in a thin tail, or where sites leave other holes too."""
        if values[1] == 1 and not (values % 1).any():
            count, first, second, third = (count_subjects(data == value) for value in (-1, 1, 2, 3))
            if count * first < 6 or (count <= 3 and 2 * first < second + third and len(values) > 6):
                return True
        has_holes = 1 <= np.median(np.diff(values[1:6])) <= 2 and values[5] > 5 and values[1] < 8
        return is_site(1, 0.08 if has_holes else 0.2)

    if values[0] in (-1, -9) and len(values) > 5 and values[1] > 0 and not (values[0] == -1 and is_real_minus_one()):
        return [values[0].item()]
    for cut in range(1, min(int(np.argmin((values[:_SITE_VALUES, None] == codes).any(axis=1))), len(values) - 2) + 1):
        gap, *steps = np.abs(np.diff(values[cut - 1 :].astype(float)))
        if gap <= 2.5 * max(steps[:8]):
            continue
        count, relative_gap = count_subjects(np.isin(data, values[:cut])), gap / np.median(steps)
        # The fewer the values that could have filled the gap, the likelier is a code by chance. So the crowd must then
        # be nearer, and a site's value, which has as many subjects as any other, must not pass for a code.
        near = count_subjects(np.abs(data - float(values[cut])) <= gap * min(0.99, relative_gap / 64))
        is_scale = max(steps) == min(steps) and (len(steps) > 8 or min(values[cut], values[-1]) in (0, 1))
        is_scale = is_scale and (
            len(steps) > 1 or steps[0] == 1 or relative_gap > 8
        )  # any two values are evenly spaced
        is_nines = set(f"{values[0]:g}") <= set("-9.")
        if is_scale and relative_gap >= 4 and cut == 1 and len(steps) >= 4:  # sites seldom fill five levels in a row
            is_level, near = False, max(near, _EDGE_SUBJECTS * (count >= _ISOLATED_SUBJECTS))
        elif is_scale:  # a few sites' small numbers may make a shorter one, the more often the narrower the gap
            is_level = relative_gap <= 8 and is_site(cut, relative_gap / 10 if relative_gap > 4 and cut == 1 else 0.2)
        else:
            share = (0.15 if gap > 8 else 0.08) * is_nines
            is_level = relative_gap < 64 and len(values) < _SITE_VALUES and (count > near / 4 or is_site(cut, share))
        if near >= edge_subjects and not is_level and (count > 1 or is_nines):
            return [value.item() for value in values[:cut]]
    return []
