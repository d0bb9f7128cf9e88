"""Checks on the value of one argument, for any public function."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np

from causalregimes._core.errors import OptionError, suggestion


def one_of(option: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise OptionError(f"Unknown {option} {value!r}.{suggestion(str(value), choices)} Use one of {listed}.")
    return value


def column_name(option: str, value: Any) -> str | None:
    if value is not None and not isinstance(value, str | int):
        raise OptionError(f"{option}= takes a column's name, not {type(value).__name__}. Put the values in the data.")
    return None if value is None else str(value)


def flag(option: str, value: Any, default: bool) -> bool:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option}={value!r} must be True or False.")
    return default if value is None else bool(value)


def whole_number(option: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{option}={value!r} must be a whole number, {least} or more.")
    return int(value)


def entropy_of(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)
