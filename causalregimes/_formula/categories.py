"""cut() and relevel(), which make and arrange the levels of a factor as R's functions do."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import signature
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import first_few, suggestion
from causalregimes._formula.functions import State, learning
from causalregimes._formula.observed import Observed
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import AsFactor, Invalid, OutsideBreaks, Value, limit_columns, merged

_DIGITS_AS_TYPED = 8


def cut(
    text: str, arguments: Sequence[Value], options: Mapping[str, Value], state: State, is_own: Array | None
) -> Value:
    """The interval that each number lies in. A number of intervals is turned into breaks once, in `state`."""
    x, settings = _bound("cut", _intervals, arguments, options)
    data = x.numeric()
    is_undefined = np.isnan(data) & ~(is_missing := x.missing(len(data)))
    known = ~(is_missing | is_undefined)
    if np.size(count := settings["breaks"]) == 1 and np.asarray(count).dtype.kind in "iuf":
        if "breaks" not in state:
            with learning(is_own):
                used = known & np.isfinite(data) & (True if is_own is None else is_own)
                state["breaks"] = _equal_widths(Observed(data[used]), np.ravel(count)[0])
        settings["breaks"] = state["breaks"]
    codes, labels, span = _intervals(data, **settings)
    outside = OutsideBreaks(f"'{text}' covers only {span}")
    gaps = merged([x.gaps, {text: is_undefined, outside: known & (codes < 0)}])
    codes = np.where(known, codes, -1)
    if labels is None:
        return Value(np.where(codes < 0, np.nan, codes + 1.0) if gaps else codes + 1, gaps=gaps)
    which, levels = pd.factorize(pd.Index(labels))  # as in R, intervals with one label are one level
    levelled = pd.Categorical.from_codes(np.append(which, -1)[codes], levels, ordered=True)
    return Value(levelled, gaps=gaps, categorical=AsFactor(is_arranged=True))


def learns_breaks(expression: Expression, constants: Mapping[str, Any]) -> bool:
    """Whether it holds a cut() into a number of intervals. `constants` are the caller's numbers."""
    for call in ast.walk(expression.tree):
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "cut":
            for breaks in (*call.args[1:2], *(option.value for option in call.keywords if option.arg == "breaks")):
                if isinstance(breaks, ast.Constant) or getattr(breaks, "id", None) in constants:
                    return True
    return False


def _equal_widths(x: Observed, count: float) -> list[float]:
    """R's breaks, of which the outer two lie a thousandth of the range beyond it."""
    if not (2 <= count < np.inf and count == int(count)):
        raise Invalid(
            "A single number asks cut() for so many intervals, 2 or more. To split at a value, write the ends too, as "
            f"in [-Inf, {count:g}, Inf]."
        )
    limit_columns(int(count))
    size, low, high = x.extent
    if not size:
        raise Invalid("cut() has no number to find its breaks from. Give the breaks.")
    margin = ((high - low) or abs(low) or 1) / 1000
    breaks = np.linspace(*((low, high) if low < high else (low - margin, high + margin)), int(count) + 1)
    return [float(low - margin), *breaks[1:-1].tolist(), float(high + margin)]


def _intervals(
    x: Array, breaks: Any, labels: Any = None, include_lowest: Any = False, right: Any = True, dig_lab: Any = None
) -> tuple[Array, list[Any] | None, str]:
    """Each number's interval from 0, or -1; the labels, unless numbers are wanted; and the span of them all."""
    if np.ndim(breaks) != 1 or len(breaks) < 2 or np.asarray(breaks).dtype.kind not in "iuf" or np.isnan(breaks).any():
        raise Invalid("The breaks of cut() are numbers, as in [0, 50, Inf], or else the number of intervals.")
    limit_columns(len(edges := np.sort(np.asarray(breaks, float)) + 0.0) - 1)
    if (is_repeated := edges[1:] == edges[:-1]).any():
        raise Invalid(f"The break {edges[1:][is_repeated][0]:g} is there twice. Give each once.")
    if not all(isinstance(flag, Real | np.bool_) and flag in (0, 1) for flag in (include_lowest, right)):
        raise Invalid("In cut(), right= and include_lowest= are True or False.")
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    codes[codes == len(edges) - 1] = -1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    ends = _written(edges, dig_lab)
    opening, closing = "[" if include_lowest or not right else "(", "]" if include_lowest or right else ")"
    span = f"{opening}{ends[0]},{ends[-1]}{closing}"
    if labels is False:
        return codes, None, span
    if labels is None:
        labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
        labels[0] = opening + labels[0][1:]
        labels[-1] = labels[-1][:-1] + closing
    labels = [labels] if isinstance(labels, str) else labels
    if np.ndim(labels) != 1 or len(labels) != len(edges) - 1 or pd.isna(list(labels)).any():
        raise Invalid(f"These breaks make {len(edges) - 1} intervals. Give labels= a list with one for each.")
    return codes, list(labels), span


def _written(edges: Array, digits: int | None) -> list[str]:
    """Short numbers in full. Others have 3 digits, as in R, or as many more as tell them apart."""

    def rounded(digits: int) -> list[str]:
        return [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]

    if digits is None and (np.array(rounded(_DIGITS_AS_TYPED), float) == edges).all():
        return rounded(_DIGITS_AS_TYPED)
    if digits is not None and digits not in range(1, 18):
        raise Invalid("In cut(), dig_lab= is a number of digits, from 1 to 17.")
    return next(ends for ends in map(rounded, range(int(digits or 3), 18)) if len(set(ends)) == len(ends))


def relevel(arguments: Sequence[Value], options: Mapping[str, Value]) -> Value:
    """The variable as a factor whose first level will be `ref`."""
    x, settings = _bound("relevel", lambda x, ref: None, arguments, options)
    reference, so_far = np.ravel(np.array(settings["ref"], object)), x.categorical or AsFactor()
    if len(reference) != 1 or reference[0] is None:
        raise Invalid("relevel() takes one level as its reference, as in relevel(x, ref='b').")
    if x.coding and x.coding.is_text and isinstance(reference[0], Real):
        raise Invalid(f"Name the reference by its label: {first_few(map(repr, x.coding.labels))}.")
    return replace(x, categorical=replace(so_far, references=(*so_far.references, reference[0]), is_arranged=True))


def reference_first(levels: list[Any], reference: Any) -> list[Any]:
    """As in R, a number among levels of text is a position from 1, and text may spell a number."""
    is_position = isinstance(reference, Real) and all(isinstance(level, str) for level in levels)
    if is_position and reference in range(1, len(levels) + 1):
        matches = [levels[int(reference) - 1]]
    else:
        matches = [level for level in levels if level == reference or reference in _spellings(level)]
    if not matches:
        hint = suggestion(reference, map(str, levels)) if isinstance(reference, str) else ""
        raise Invalid(f"There is no level {reference!r} to be the reference.{hint} Use {first_few(map(repr, levels))}.")
    return [matches[0], *(level for level in levels if level is not matches[0])]


def _spellings(level: Any) -> tuple[str, ...]:
    if isinstance(level, bool | np.bool_):
        return str(level), str(level).upper()
    return (str(level), f"{level:.15g}") if isinstance(level, Real) else (str(level),)


def _bound(
    name: str, function: Any, arguments: Sequence[Value], options: Mapping[str, Value]
) -> tuple[Value, dict[str, Any]]:
    """The variable, and the other arguments by name. R's spellings with dots are taken too."""
    expected = signature(function)
    try:
        given = expected.bind(*arguments, **{key.replace(".", "_"): v for key, v in options.items()}).arguments
    except TypeError as error:
        raise Invalid(f"{name}() takes {', '.join(expected.parameters)}: {error}.") from None
    if not (x := given.pop("x")).per_row:
        raise Invalid(f"{name}() takes a column first.")
    if varying := [key for key, value in given.items() if value.per_row]:
        raise Invalid(f"In {name}(), {varying[0]}= must be the same on every row, so it cannot be a column.")
    return x, {key: value.data for key, value in given.items()}
