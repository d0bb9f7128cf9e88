"""The options of the fit. They are a record, and what pool() compares: nothing is ever run from them."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._fitting.options import FIT_OPTIONS, SPEC_OPTIONS
from causalregimes._pool.pool import Comparable, comparable, digest
from causalregimes._saving.content.values import Field, Json, NoLabel, label

_OF_THE_MACHINE = ("n_jobs", "progress")
_MAY_BE_LONG, _LONG = ("regimes", "grid", "times", "ignore"), 30
_PYTHON = "{}.{}".format(*sys.version_info)


@dataclass(frozen=True, eq=False)
class Described(Comparable):
    """A function, a learner or a family, by its name and a digest of what it holds.

    A function's code differs between versions of Python, so across them only the names are compared.
    """

    name: str
    digest: str
    python: str

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Described):
            return self.python != _PYTHON or self.digest == digest(other)
        return self.digest == other.digest if self.python == other.python else self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<{self.name}>"


def write_options(options: Mapping[str, Any]) -> Json:
    given = {name: value for name, value in options.items() if value is not None and name not in _OF_THE_MACHINE}
    return {name: _written(value, np.inf if name in _MAY_BE_LONG else _LONG) for name, value in given.items()}


def _written(option: Any, longest: float) -> Json:
    is_listed = isinstance(option, list | tuple | range | pd.Series) or (isinstance(option, np.ndarray) and option.ndim)
    with suppress(NoLabel):
        if isinstance(option, Mapping | pd.DataFrame) and len(option) <= longest:
            return {"type": "dict", "value": [[label(key), _written(item, longest)] for key, item in option.items()]}
        if is_listed and len(option) <= longest:
            return [_written(item, longest) for item in option]
        if pd.api.types.is_scalar(option) or (isinstance(option, set | frozenset) and len(option) <= longest):
            return label(option)
    name = getattr(option, "__name__", None) or type(option).__name__
    return {"type": "object", "value": str(name), "digest": digest(comparable(option)), "python": _PYTHON}


def read_options(saved: Field) -> dict[str, Any]:
    return dict.fromkeys((*SPEC_OPTIONS, *FIT_OPTIONS)) | {name: _read(value) for name, value in saved.items()}


def _read(saved: Field) -> Any:
    if isinstance(saved.value, list):
        return list(map(_read, saved))
    match saved["type"].text() if isinstance(saved.value, dict) else "":
        case "dict":
            return {key.label(): _read(item) for key, item in saved["value"]}
        case "object":
            return Described(saved["value"].text(), saved["digest"].text(), saved["python"].text())
    return saved.label()
