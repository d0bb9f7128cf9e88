"""Keeps the built-in functions of a stored expression from making something huge, as 9 ** 9 ** 9 would."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from causalregimes._formula.values import Invalid, Value

_MOST = 10_000
"""Values in a list, letters in a text, or binary digits in a whole number."""
_LONGEST_REPLACED, _WIDEST_TYPE = 200, 64
_SEQUENCES = (range, np.arange, np.linspace)
_TAKE_LABELS = ("isin", "startswith", "endswith", "strip", "replace", "map", "between", "where", "ge", "gt", "le", "lt")
_TOO_LARGE = "A loaded fit makes nothing so large, and this is no ordinary term. Compute it as a column, and fit again."


def check_arithmetic(name: str, operands: Sequence[Value]) -> None:
    """`name` is that of Python's operator. Arithmetic on a column is in floats, and so cannot grow."""
    if any(value.per_row for value in operands):
        return
    left, right = operands[0].data, operands[-1].data
    _require(_is_plain(left) and _is_plain(right))
    if name == "pow" and isinstance(left, int) and isinstance(right, int):
        _require(left.bit_length() * right <= _MOST)
    for times, repeated in ((left, right), (right, left)) if name == "mul" else ():
        if isinstance(repeated, str | bytes | list | tuple):
            _require(isinstance(times, Integral) and len(repeated) * int(times) <= _MOST and _length(repeated) <= 100)
    _require(name != "mod" or not isinstance(left, str | bytes))
    _require(not any(isinstance(data, np.ndarray) and data.dtype.kind in "OSTU" for data in (left, right)))


def check_call(name: str, arguments: Sequence[Value], options: Mapping[str, Value]) -> None:
    """`name` is the last word of the function's name, or empty for an attribute or an item."""
    operands = [*arguments, *options.values()]
    for at, value in enumerate(operands):
        if not value.per_row:
            _require(_is_plain(value.data) and not any(value.data is function for function in _SEQUENCES))
            _require(not at or name in _TAKE_LABELS or not any(_is_vast(text, name) for text in _leaves(value.data)))
    if name in ("mul", "multiply", "mod"):  # of text, these repeat and pad
        _require(not any(value.is_text if value.per_row else _has_text(value.data) for value in operands))
    if name in ("range", "arange", "linspace"):
        _require(all(isinstance(value.data, Real) for value in operands))
        _require(_count(name, [value.data for value in arguments], {k: v.data for k, v in options.items()}) <= _MOST)
    if name == "replace":
        texts = [
            value.data.categories.tolist() if value.per_row and value.is_text else value.data for value in operands
        ]
        longest = max((len(text) for text in _leaves(texts) if isinstance(text, str)), default=0)
        _require(len(arguments) <= 3 and not options and longest <= _LONGEST_REPLACED)


def _require(holds: bool) -> None:
    if not holds:
        raise Invalid(_TOO_LARGE)


def _is_plain(data: Any) -> bool:
    """Whether it is flat, and within NumPy's own numbers. Tables would broadcast, and Python's integers have no end."""
    if isinstance(data, np.ndarray):
        return data.ndim <= 1 and (data.dtype != object or all(isinstance(item, str) for item in data.flat))
    if isinstance(data, list | tuple):
        return all(not isinstance(item, list | tuple | range | np.ndarray) and _is_plain(item) for item in data)
    return not isinstance(data, int) or data.bit_length() < 64


def _leaves(data: Any) -> Iterator[Any]:
    if isinstance(data, dict | list | tuple | set):
        for item in data.items() if isinstance(data, dict) else data:
            yield from _leaves(item)
    else:
        yield data


def _length(data: Any) -> int:
    return sum(len(leaf) if isinstance(leaf, str | bytes) else 1 for leaf in _leaves(data))


def _has_text(data: Any) -> bool:
    return np.asarray(data).dtype.kind in "OSTU"


def _is_vast(text: Any, function: str) -> bool:
    """Whether, as the type of an array, it is as wide as 'U999999999' or would compute with Python's integers."""
    if isinstance(text, str | bytes):
        with suppress(TypeError, ValueError, SyntaxError, DeprecationWarning):
            kind = np.dtype(text if isinstance(text, str) else text.decode())
            return kind.itemsize > _WIDEST_TYPE or (kind.hasobject and function != "astype")
    return False


def _count(name: str, arguments: list[Any], options: Mapping[str, Any]) -> float:
    if name == "linspace":
        return float(options.get("num", arguments[2] if len(arguments) > 2 else 50))
    start, stop, *more = (0, *arguments, 0) if len(arguments) < 2 else arguments
    span = abs(float(options.get("stop", stop))) + abs(float(options.get("start", 0))) if options else stop - start
    step = options.get("step", more[0] if len(arguments) > 2 else 1)
    return abs(span / step) if step else math.inf
