"""Row-by-row operators that keep track of missing values, which NumPy would read as false."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._formula.text import MANY, yes_or_no
from causalregimes._formula.values import Invalid, TextForNumbers, Value, merged, never_taken, on_one_clock


def combined(data: Any, *operands: Value) -> Value:
    """A result that is missing wherever an operand is."""
    return Value(data, any(v.per_row for v in operands), merged(v.gaps for v in operands))


def _numbers(value: Value) -> Any:
    """The data as floats. Text counts if it is all Yes and No."""
    read = yes_or_no(value, "") if value.per_row and value.is_text else None
    return read.data if read and not np.isnan(read.data[value.data.codes >= 0]).any() else value.numeric()


def arithmetic(function: Callable[..., Any], *operands: Value) -> Value:
    if not any(value.per_row for value in operands):
        return Value(function(*(value.data for value in operands)), per_row=False)
    if any(not value.per_row and np.ndim(value.data) for value in operands):
        raise Invalid("An array must have one value for each row of the data. Make it a column.")
    operands = on_one_clock(*operands) if function is operator.sub else operands
    return combined(function(*map(_numbers, operands)), *operands)


def truth(value: Value) -> Any:
    """True and false, from those, from 1 and 0, or from the second and first of two levels."""
    if value.coding and len(value.coding.labels) == 2:
        return value.data == value.coding.numbers[1]
    if not value.is_text and np.asarray(value.data).dtype == bool:
        return np.asarray(value.data)
    data = _numbers(value)
    if np.any((data != 0) & (data != 1) & ~value.missing(np.size(data))):
        raise Invalid("This must be true or false. Write a comparison, such as x > 0.")
    return data == 1


def negated(value: Value) -> Value:
    return combined(~truth(value), value)


def both(left: Value, right: Value) -> Value:
    """`and`, as in R: false and missing is false."""
    a, b = truth(left), truth(right)
    result = combined(a & b, left, right)
    if not result.gaps:
        return result
    size = len(result.data)
    open_question = (a | left.missing(size)) & (b | right.missing(size))
    return replace(result, gaps=merged([result.gaps], open_question))


def either(left: Value, right: Value) -> Value:
    return negated(both(negated(left), negated(right)))


def choose(condition: Value, yes: Value, no: Value) -> Value:
    """`where`. A value is needed only on the rows that pick it."""
    picks = truth(condition)
    gaps = merged([condition.gaps, merged([yes.gaps], picks), merged([no.gaps], ~picks)])
    per_row = condition.per_row or yes.per_row or no.per_row
    arranged = next((value for value in (yes, no) if value.categorical and value.categorical.is_arranged), None)
    if yes.is_text or no.is_text or arranged:
        data = np.where(picks, *(np.asarray(value.labelled(), dtype=object) for value in (yes, no)))
        if not arranged:
            return Value(pd.Categorical(data) if per_row else data.item(), per_row, gaps)
        first, rest = (pd.Categorical(labels).categories for labels in (arranged.labelled(), data))
        labels = pd.Categorical(data, first.append(rest.difference(first, sort=False)))
        return Value(labels, gaps=gaps, categorical=arranged.categorical)
    options = [np.asarray(value.data) for value in _in_days(yes, no)]
    coding = yes.coding or no.coding
    if coding and len(coding.numbers) == 2:  # beside a treatment, true and false are its levels
        options = [np.take(coding.numbers, data * 1) if data.dtype == bool else data for data in options]
    return Value(np.where(picks, *options)[()], per_row, gaps)


def compare(function: Callable[[Any, Any], Any], left: Value, right: Value) -> Value:
    is_equality = function in (operator.eq, operator.ne)
    left, right = _in_days(*on_one_clock(left, right))
    a, b = _comparable(left, right, is_equality), _comparable(right, left, is_equality)
    if not is_equality:
        for value in (left, right):
            if isinstance(value.data, pd.Categorical) and value.is_text and not value.data.ordered:
                value.numeric()
    return combined(np.asarray(function(a, b), dtype=bool)[()], left, right)


def _in_days(*values: Value) -> tuple[Value, ...]:
    """A time span beside a plain number counts in days, as in arithmetic. NumPy would take that for microseconds."""
    kinds = ["" if value.is_text else np.asarray(value.data).dtype.kind for value in values]
    if "m" not in kinds or set(kinds).isdisjoint("iuf"):
        return values
    return tuple(replace(v, data=v.numeric()) if kind == "m" else v for v, kind in zip(values, kinds, strict=True))


def member(value: Value, options: Iterable[Any]) -> Value:
    tests = [compare(operator.eq, value, Value(option, per_row=False)).data for option in options]
    return combined(np.logical_or.reduce([np.zeros(np.shape(value.data), bool), *tests]), value)


def _comparable(value: Value, other: Value, is_equality: bool) -> Any:
    """`value`'s data, in the form in which it can be compared with `other`."""
    data = value.data
    if value.per_row:
        if other.per_row and (value.is_text or other.is_text):
            if not (value.is_text or (value.coding and value.coding.is_text)):
                raise TextForNumbers("This compares numbers with text. Convert one of the columns.")
            return np.asarray(value.labelled(), dtype=object) if is_equality else data
        return data if value.is_text else np.asarray(data)
    if not other.per_row:
        return data
    if np.ndim(data):
        raise Invalid("An array must have one value for each row of the data. For any of several, use 'in'.")
    if other.coding and (is_equality or isinstance(data, str)):
        return other.coding.numbers[other.coding.code(data)]
    if other.is_text or np.asarray(other.data).dtype.kind != "M":
        if isinstance(data, str) and not other.is_text:
            raise Invalid(f"This compares numbers with the text {data!r}. Leave out the quotes.")
        return data
    return pd.Timestamp(data).tz_localize(None).to_datetime64()


def check_labels(value: Value, constants: Iterable[Any]) -> None:
    """Refuses a comparison with a label that a text column does not have."""
    for constant in constants:
        if isinstance(constant, float) and len(value.data.categories) > MANY:
            raise TextForNumbers(f"The column holds text, which cannot be compared with the number {constant:g}.")
        if constant not in value.data.categories:
            raise never_taken(constant, value.data.categories)
