"""Several drugs in one categorical column, whose levels are "none", each drug, and the combinations that occur."""

from collections.abc import Mapping, Sequence
from functools import reduce
from importlib import import_module
from operator import or_
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._registry.rows.records import Drug
from causalregimes._registry.rows.tallies import tally

NONE, PLUS = "none", " + "
MOST_DRUGS = 62
"""Each has a bit of an integer."""


def check_drug_names(column: str, names: Sequence[Any]) -> None:
    """Each level must stand for one set of drugs."""
    where = f"episodes['{column}']"
    if len(names) > MOST_DRUGS:
        raise OptionError(f"{where} has {len(names)} drugs, and the limit is {MOST_DRUGS}. Group them into classes.")
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise OptionError(f"The keys of {where} name its drugs, so they must be text, and not {name!r}.")
        if name.strip().lower() == NONE:
            raise OptionError(f"{where} has a drug called '{name}', which is the level of those on no drug. Rename it.")
        if PLUS in name and any(part in names for part in name.split(PLUS)):
            raise OptionError(
                f"{where} has a drug called '{name}', which reads as the level of those on several drugs. Add its "
                "rows to the table of each drug that it contains, or rename it."
            )


def treatment_columns(treated: Mapping[Drug, Array], lags: Mapping[Drug, Array], library: str) -> dict[str, Any]:
    """The column of each key of `episodes`, and then their lags."""
    columns: dict[str, Any] = {}
    for name in dict.fromkeys(drug.column for drug in treated):
        drugs = [drug for drug in treated if drug.column == name]
        sources = {name: treated, f"{name}_lag": lags} if lags else {name: treated}
        bits = {key: reduce(or_, (held[drug] << i for i, drug in enumerate(drugs))) for key, held in sources.items()}
        names = [drug.name for drug in drugs if drug.name is not None]
        columns |= _levels(names, bits, library) if names else bits
    order = [drug.column for drug in treated] + [f"{drug.column}_lag" for drug in lags]
    return {name: columns[name] for name in order}


def _levels(names: Sequence[str], bits: Mapping[str, Array], library: str) -> dict[str, Any]:
    """Columns with the same levels. In `bits`, bit i of a row is set if it is on drug i."""
    seen = tally(
        "the combinations of drugs", lambda: {n for held in bits.values() for n in pd.unique(held).tolist()}, or_
    )
    always = {0, *(1 << i for i in range(len(names)))}
    if library != "pandas" and len(names) > 1:
        always.add(0b11)  # tells `fit` that the order of these levels is no scale

    def members(number: int) -> list[int]:
        return [i for i in range(len(names)) if number >> i & 1]

    numbers = sorted(seen | always, key=lambda number: (number.bit_count(), members(number)))
    labels = [PLUS.join(names[i] for i in members(number)) or NONE for number in numbers]
    return {name: _categorical(pd.Index(numbers).get_indexer(held), labels, library) for name, held in bits.items()}


def _categorical(codes: Array, labels: list[str], library: str) -> Any:
    """Of the types of polars and Arrow, only the ordered ones keep "none" first."""
    if library == "pandas":
        return pd.Series(pd.Categorical.from_codes(codes, labels))
    module = import_module(library)
    if library == "polars":
        return module.Series(labels, dtype=module.Enum(labels)).gather(codes)
    return module.DictionaryArray.from_arrays(codes.astype(np.int32), labels, ordered=True)
