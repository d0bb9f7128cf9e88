"""Digests of what a fit cannot copy: the outer variables of a user's functions, and the attributes of objects."""

import pickle
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from functools import partial
from hashlib import blake2b
from inspect import iscode, isfunction, ismethod
from numbers import Number
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

_MOST_ITEMS, _MOST_CELLS, _DEEPEST = 1000, 100_000, 5
_SCALARS = (Number, str, bytes, date, timedelta, np.generic, type(None))


def digests_in(value: Any) -> dict[str, bytes]:
    """For each variable that is read by a function in this value, or in its items. A digest that differs later gives
    only a reason to look, since the variable may be a counter or a cache."""
    functions = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
    digests: dict[str, Any] = {}
    seen: set[int] = set()
    for function in filter(callable, functions):
        for name, state in _read_by(function, seen):
            digests.setdefault(name, blake2b(digest_size=8)).update(repr(state).encode())
    return {name: digest.digest() for name, digest in digests.items()}


def attribute_digests(name: str, value: Any, written: str) -> dict[str, bytes]:
    """For each attribute of a variable that some text reads, as in `settings.limit`."""
    paths = set(re.findall(rf"\b{re.escape(name)}(?:\.\w+)+", written)) if f"{name}." in written else set()
    return {path: blake2b(repr(_state(value, set(path.split(".")), 0)).encode()).digest()[:8] for path in paths}


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*map(_names, filter(iscode, code.co_consts)))


def _read_by(function: Any, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """It follows the functions that this one calls, as far as they are of the same script or module."""
    if isinstance(function, partial):
        yield from _read_by(function.func, seen)
    elif ismethod(function):
        if isfunction(function.__func__):
            yield type(function.__self__).__name__, _state(function.__self__, _names(function.__func__.__code__), 0)
            yield from _read_by(function.__func__, seen)
    elif isfunction(type(function).__call__):
        yield from _read_by(function.__call__, seen)
    elif isfunction(function) and id(function) not in seen:
        seen.add(id(function))
        names, outer = _names(function.__code__), function.__globals__
        variables = {name: outer[name] for name in sorted(names) if name in outer}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                variables[name] = cell.cell_contents
        for name, value in variables.items():
            yield name, _state(value, names, 0)
            if isfunction(value) and value.__globals__ is outer:
                yield from _read_by(value, seen)


def _state(value: Any, names: set[str], depth: int) -> Any:
    """Plain data for a value. Of an object, only the attributes with one of the function's `names` count."""
    if isinstance(value, _SCALARS):
        return value
    if isfunction(value):
        constants = [each for each in value.__code__.co_consts if not iscode(each)]
        return value.__code__.co_code, value.__code__.co_names, constants
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        if value.size <= _MOST_CELLS:
            with suppress(Exception):
                return blake2b(pickle.dumps(value)).digest()
        return value.shape
    if depth == _DEEPEST:
        return None
    if isinstance(value, dict | list | tuple | set | frozenset):
        items = value.items() if isinstance(value, dict) else value
        return [_state(item, names, depth + 1) for item in items] if len(value) <= _MOST_ITEMS else len(value)
    attributes = getattr(value, "__dict__", {})
    return [_state(attributes[name], names, depth + 1) for name in sorted(names) if name in attributes]
