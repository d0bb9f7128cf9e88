"""Calls to any Python function from within an expression."""

import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.partitions import NeedsAllRows, is_partitioned
from causalregimes._formula import functions, operators
from causalregimes._formula.functions import State
from causalregimes._formula.values import Invalid, Value, from_series, merged

_PROBE = 100


def apply(
    function: Callable[..., Any], args: list[Value], options: dict[str, Value], size: int, memory: State, text: str
) -> Value:
    """The function gets columns as Series, and its result is missing where they are."""
    if "summary" in memory:
        return memory["summary"]
    operands = [*args, *options.values()]
    call = partial(_called, function, list(options))
    inputs = list(map(_argument, operands))
    is_row_wise = isinstance(function, np.ufunc) or any(function is functions.PLAIN[n] for n in ("minimum", "maximum"))
    if not is_row_wise:  # it may change them in place
        inputs = [given.copy() if isinstance(given, pd.Series) else given for given in inputs]
    elif isinstance(function, np.ufunc) and len(args) > function.nin:  # NumPy would write its result into the next
        raise Invalid(
            f"{function.__name__}() takes {function.nin} argument{'s' * (function.nin > 1)}. Remove the rest."
        )
    result = call(inputs)
    inherited = operators.combined(result, *operands)
    if not inherited.per_row:
        return inherited
    if isinstance(result, list) and any(isinstance(entry, pd.Series) for entry in result):
        raise Invalid("A list cannot hold columns. Combine them with operators, minimum() or maximum().")
    basis = functions.columns_of(result)
    if not basis and (np.ndim(result) == 0 or len(result) != size):
        if isinstance(result, float) and np.isnan(result):
            raise Invalid("This summary is NaN. If the column has gaps, use one that skips them, as np.nanquantile.")
        # A mean or a quantile is learnt once, so that a term means the same on every set of rows.
        return memory.setdefault("summary", Value(result, per_row=False))
    if not is_row_wise:
        per_row = [value.per_row for value in operands]
        if is_partitioned() and "first call" not in memory and _differs_on_fewer_rows(inputs, result, call, per_row):
            raise NeedsAllRows(
                "A function in the formula depends on the whole sample, so it would differ among the partitions. "
                "Compute it as a column first, or use center() or scale()."
            )
        _require_row_wise(call, inputs, per_row, result, memory)
    if basis:
        return replace(inherited, data=basis)
    returned = from_series(pd.Series(result), text)
    return replace(returned, gaps=merged([inherited.gaps, merged([returned.gaps], ~inherited.missing(size))]))


def _called(function: Callable[..., Any], keywords: list[str], inputs: list[Any]) -> Any:
    count = len(inputs) - len(keywords)
    return function(*inputs[:count], **dict(zip(keywords, inputs[count:], strict=True)))


def _require_row_wise(
    call: Callable[[list[Any]], Any], inputs: list[Any], per_row: list[bool], result: Any, memory: State
) -> None:
    """A function such as zscore or qcut depends on the whole sample, so on other rows it means something else.

    It is caught by calling it on the new rows together with some of those that it first saw.
    """
    first, first_result, *_ = memory.setdefault("first call", (inputs, result, call, per_row))
    pairs = list(zip(first, inputs, per_row, strict=True))
    if first is inputs or all(old.equals(new) for old, new, is_column in pairs if is_column):
        return
    mixed = [pd.concat([old[:_PROBE], new], ignore_index=True) if is_column else new for old, new, is_column in pairs]
    expected, actual = np.concatenate([_by_row(first_result)[:_PROBE], _by_row(result)]), _by_row(call(mixed))
    if not are_same(expected, actual):
        raise Invalid(
            "This depends on the whole sample, so it would change its meaning under another treatment or on other "
            "rows. Compute it as a column first, or use center(), scale() or mean()."
        )


def depends_on_sample(memory: State) -> bool:
    """Whether the call that left this memory was to such a function. A saved fit has no rows on which to catch it."""
    return "first call" in memory and _differs_on_fewer_rows(*memory["first call"])


def _differs_on_fewer_rows(
    inputs: list[Any], result: Any, call: Callable[[list[Any]], Any], per_row: list[bool]
) -> bool:
    whole = _by_row(result)
    for size in (2, 2 + len(whole) // 16):
        fewer = [
            argument[:size].copy() if is_column else argument
            for argument, is_column in zip(inputs, per_row, strict=True)
        ]
        with suppress(ValueError, LookupError):  # it may need more rows, or some level
            if not are_same(whole[:size], _by_row(call(fewer))):
                return True
    return False


def are_same(expected: Any, actual: Any) -> bool:
    if expected.dtype.kind in "biuf" and actual.dtype.kind in "biuf":
        return bool(np.allclose(expected, actual, rtol=1e-9, atol=0, equal_nan=True))
    return bool(np.array_equal(expected.astype(str), actual.astype(str)))


def _by_row(result: Any) -> Any:
    basis = functions.columns_of(result)
    return basis.columns.T if basis else np.asarray(result)


def _argument(value: Value) -> Any:
    if not value.per_row:
        return value.data
    if value.coding and value.coding.is_factor:
        return pd.Series(value.labelled())
    if value.data.dtype.kind in "iu":
        return pd.Series(value.data, dtype=np.int64)
    return pd.Series(np.asarray(value.data) if value.is_text and not value.data.ordered else value.data)


def method(path: str) -> Callable[..., Any]:
    return lambda owner, *args, **options: operator.attrgetter(path)(owner)(*args, **options)


def item(owner: Any, key: Any) -> Any:
    if isinstance(owner, pd.Series) and not isinstance(key, pd.Series):
        raise Invalid("A column cannot be indexed. For the first value use baseline(), for earlier ones lag().")
    return key.map(owner) if isinstance(owner, dict) and isinstance(key, pd.Series) else owner[key]
