"""What the user's own functions gave for some round values, so that load() can tell if it is passed other functions."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._formula.functions import columns_of
from causalregimes._saving.content.values import Field, Json, NoLabel, column, label, numbers

_FEW, _MOST_ROWS = 20, 400


def round_values(values: Array, parts: int = 1) -> Array:
    """Up to about 20 times `parts` of them, around these values, whose least and greatest are two subjects' own."""
    step = 10.0 ** np.floor(np.log10(np.ptp(values) or abs(values[0]) or 1)) / 2
    low, high = np.floor(values.min() / step), np.ceil(values.max() / step)
    return np.array([float(f"{at * step:.15g}") for at in np.linspace(low, high, int(min(high - low, 99)) * parts + 1)])


def invented(inputs: Sequence[Any], per_row: Sequence[bool], fewest_rows: int) -> list[Any] | None:
    """The arguments of a call, with each column replaced by round numbers or by its common levels."""
    columns = {at: _like(given, fewest_rows) for at, given in enumerate(inputs) if per_row[at]}
    if not all(map(len, columns.values())):
        return None
    sizes = list(map(len, columns.values()))
    if prod(sizes) <= _MOST_ROWS:  # every combination of their values
        picks = np.indices(sizes).reshape(len(sizes), -1)
    else:
        picks = np.random.default_rng(0).integers(sizes, size=(_MOST_ROWS, len(sizes))).T
    columns = {at: columns[at].take(rows).reset_index(drop=True) for at, rows in zip(columns, picks, strict=True)}
    return [columns.get(at, given) for at, given in enumerate(inputs)]


def _like(given: pd.Series, fewest_rows: int) -> pd.Series:
    counts = given.value_counts(sort=False)
    if given.dtype.kind in "iuf" and len(counts) > _FEW:
        values = round_values(known := given[np.isfinite(given)].to_numpy(float), 5)
        return pd.Series(np.unique(values.round()) if (known % 1 == 0).all() else values).astype(given.dtype)
    is_listed = isinstance(given.dtype, pd.CategoricalDtype) and len(counts) > _FEW  # its type names every level
    common = counts[counts >= (np.inf if is_listed else fewest_rows)].nlargest(_FEW).index
    return pd.Series(common.sort_values(), dtype=given.dtype)


def write_example(
    name: str, function: Callable[..., Any], inputs: Sequence[Any], keywords: Sequence[str] = (), method: str = ""
) -> list[Json]:
    """One example, or none if the function fails on these inputs or is random. The `keywords` name the last inputs."""
    named = [*[None] * (len(inputs) - len(keywords)), *keywords]
    with suppress(NoLabel):
        arguments = [
            {
                "keyword": keyword,
                **({"column": column(given.rename(""))} if isinstance(given, pd.Series) else {"value": label(given)}),
            }
            for keyword, given in zip(named, inputs, strict=True)
        ]
        written = {"function": name, "method": method or None, "arguments": arguments, "result": None}
        if (result := Example.read(Field(written | {"result": []})).result_of(function)) is not None:
            written["result"] = numbers(result) if result.dtype.kind == "f" else result.tolist()
            return [written] if Example.read(Field(written)).fits(function) else []
    return []


@dataclass(frozen=True, eq=False)
class Example:
    name: str
    method: str | None
    arguments: list[tuple[str | None, Any]]
    result: list[Any]

    @classmethod
    def read(cls, saved: Field) -> "Example":
        def argument(item: Field) -> tuple[str | None, Any]:
            is_column = "column" in dict(item.items())
            given = item["column"].column().rename(None) if is_column else item["value"].label()
            return item["keyword"].maybe(Field.text), given

        method = saved["method"].maybe(lambda name: name.choice(["inverse"]))
        return cls(saved["function"].text(), method, list(map(argument, saved["arguments"])), saved["result"].labels())

    def result_of(self, function: Any) -> Array | None:
        """Numbers or texts, one after another; None if it fails."""
        given = [(key, value.copy() if hasattr(value, "copy") else value) for key, value in self.arguments]
        with suppress(Exception), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            call = getattr(function, self.method) if self.method else function
            result = call(*(value for key, value in given if key is None), **{k: v for k, v in given if k is not None})
            flat = np.ravel(basis.columns if (basis := columns_of(result)) else np.asarray(result))
            return flat.astype(float) if flat.dtype.kind in "biuf" else np.where(pd.isna(flat), "nan", flat.astype(str))
        return None

    def fits(self, function: Any) -> bool:
        if (actual := self.result_of(function)) is None or len(actual) != len(self.result):
            return False
        if actual.dtype.kind != "f":
            return bool(actual.tolist() == self.result)
        with suppress(ValueError, TypeError):
            return bool(np.allclose(actual, np.array(self.result, float), rtol=1e-6, atol=1e-12, equal_nan=True))
        return False

    def check(self, functions: Mapping[str, Any]) -> None:
        if self.name in functions and not self.fits(functions[self.name]):
            raise OptionError(
                f"In functions=, '{self.name}' is not what the model was fitted with: it does not give the results "
                "that the file keeps for some round values. Pass the original, with the same cut-offs and units."
            )
