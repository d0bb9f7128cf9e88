"""lag, cum, cummean, baseline, ever and since. None of them crosses from one subject to the next."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._formula import operators
from causalregimes._formula.names import WINDOWED
from causalregimes._formula.table import Table
from causalregimes._formula.values import Invalid, Value, merged

Argument = Callable[[Table], Value]
"""A history function's variable, which it evaluates on whichever rows it needs."""


def apply(name: str, x: Argument, table: Table, *args: Value, **options: Value) -> Value:
    if name == "lag":
        return _lag_as_written(x, table, *args, **options)
    if name not in WINDOWED and (args or options):
        raise Invalid(f"{name}() takes one variable and nothing more.")
    limit = _earlier_rows(name, args, options)
    if name == "baseline":
        return x(table.first())
    if name == "since":
        return since(x, table)
    if name == "ever" and limit is not None:
        return _lately(x, table, limit)
    if name == "ever":
        rows = since(x, table)
        return Value((rows.data >= 0) * 1.0, gaps=merged([rows.gaps], rows.data < 0))
    total = _cum(x, table, limit)
    if name == "cum":
        return total
    return replace(total, data=total.data / _cum(lambda _: Value(1, per_row=False), table, limit).data)


def _earlier_rows(name: str, args: Sequence[Value], options: Mapping[str, Value]) -> int | None:
    """How many rows a window holds beside the current one; None if there is no window."""
    if not (args or options):
        return None
    window = None if options or len(args) > 1 or args[0].per_row else args[0].data
    if not isinstance(window, Real) or isinstance(window, bool) or not (float(window) >= 1 and window % 1 == 0):
        raise Invalid(
            f"A window is a whole number of rows, 1 or more, after the variable. So {name}(x, 6) reads the last 6 "
            "rows, this one included."
        )
    return int(min(float(window), np.iinfo(np.int32).max)) - 1


def lag(x: Argument, table: Table, steps: int, fill: Value | None = None) -> Value:
    rows, before_start = table.earlier(steps)
    value = x(rows)
    if fill is None:
        return value
    coding = value.coding
    if coding and not fill.per_row and (fill.is_text or fill.data in coding.numbers):
        fill = Value(coding.numbers[coding.code(fill.data)], per_row=False)
        return replace(operators.choose(Value(before_start), fill, value), coding=coding)
    return operators.choose(Value(before_start), fill, value)


def _lag_as_written(x: Argument, table: Table, k: Value | None = None, fill: Value | None = None) -> Value:
    steps = 1 if k is None else k.data
    if not isinstance(steps, Real) or steps < 1 or steps != int(steps):  # type: ignore[call-overload]
        raise Invalid("The k of lag(x, k) must be a whole number, 1 or more.")
    return lag(x, table, int(steps), fill)  # type: ignore[call-overload]


def _cum(x: Argument, table: Table, limit: int | None) -> Value:
    """The observed past plus the current row, on which a treatment may have been replaced."""
    everything = table.everything()
    past, now = x(everything), x(table)
    before = table.sum_before(np.broadcast_to(past.numeric(), everything.size), limit)
    gaps = {name: table.sum_before(mask.astype(float), limit) > 0 for name, mask in past.gaps.items()}
    return Value(before + now.numeric(), gaps=merged([gaps, now.gaps]))


def _lately(x: Argument, table: Table, limit: int) -> Value:
    """Whether x held on this row or on so many before it. A gap among them matters only if it held on none."""

    def held(rows: Table) -> Value:
        value = x(rows)
        return Value(holds(value, rows.size), gaps=value.gaps)

    count = _cum(held, table, limit)
    return Value((count.data > 0) * 1.0, gaps=merged([count.gaps], count.data == 0))


def since(x: Argument, table: Table) -> Value:
    """The rows since x first held, and -1 before that. A gap matters only if it comes first."""
    everything = table.everything()
    past, now = x(everything), x(table)
    before = table.rows_since(holds(past, everything.size))
    gaps = {name: table.rows_since(mask) > before for name, mask in past.gaps.items()}
    rows = np.where(before > 0, before, holds(now, table.size) - 1.0)
    return Value(rows, gaps=merged([gaps, merged([now.gaps], before == 0)]))


def holds(value: Value, size: int) -> Array:
    """Where a condition is known to be true."""
    return operators.truth(value) & ~value.missing(size)
