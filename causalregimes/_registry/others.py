"""Records whose id is not among the people. They are of other people, unless the ids are written differently."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import counted, first_few
from causalregimes._registry.rows.tallies import Subjects

_KINDS = {"string": "text", "mixed-integer": "mixed"} | dict.fromkeys(
    ("integer", "floating", "mixed-integer-float", "decimal"), "numbers"
)


@dataclass(frozen=True)
class IdStyle:
    """How some ids are written. The lengths are of those that are text of digits, with and without a leading zero."""

    kinds: frozenset[str]
    padded_lengths: frozenset[int] = frozenset()
    plain_lengths: frozenset[int] = frozenset()
    is_rounded: bool = False
    """Whether they are floats so large that neighbouring whole numbers have become equal."""

    @classmethod
    def of(cls, ids: pd.Index) -> "IdStyle":
        if not len(ids):
            return cls(frozenset())
        held = pd.api.types.infer_dtype(ids)
        kinds = frozenset([_KINDS.get(held, held)])
        if ids.dtype.kind == "f":
            exact = 2.0 ** (24 if ids.dtype.itemsize < 8 else 53)
            return cls(kinds, is_rounded=bool(np.abs(ids.to_numpy(float)).max() > exact))
        if held != "string":
            return cls(kinds)
        digits = {(id[0] == "0" and len(id) > 1, len(id)) for id in ids.tolist() if id.isdigit()}
        padded, plain = (frozenset(n for is_padded, n in digits if is_padded == zero) for zero in (True, False))
        return cls(kinds, padded, plain)

    def __add__(self, other: "IdStyle") -> "IdStyle":
        lengths = self.padded_lengths | other.padded_lengths, self.plain_lengths | other.plain_lengths
        return IdStyle(self.kinds | other.kinds, *lengths, self.is_rounded or other.is_rounded)

    @property
    def kind(self) -> str:
        return min(self.kinds) if len(self.kinds) == 1 else "mixed"

    def has_lost_zeros(self, other: "IdStyle") -> bool:
        """Whether the other ids are padded to a length that some of these lack."""
        is_shorter = min(self.plain_lengths, default=np.inf) < max(other.padded_lengths, default=0)
        return is_shorter and not self.padded_lengths


@dataclass(frozen=True)
class Others:
    """The ids of one table that `people` lacks. `is_near` if some differ only by spaces from one that it has."""

    subjects: Subjects
    records: int
    known_records: int
    is_near: bool
    ours: IdStyle
    theirs: IdStyle

    @classmethod
    def of(cls, ids: pd.Index, is_known: Array, known: pd.Index) -> "Others":
        unknown, n_known = ids[~is_known].unique(), int(is_known.sum())
        is_near = False
        if len(unknown) and not (unknown.dtype.kind in "iuf" and known.dtype.kind in "iuf"):
            is_near = bool(unknown.astype(str).str.strip().isin(known.astype(str).str.strip()).any())
        return cls(Subjects.of(unknown), len(ids) - n_known, n_known, is_near, IdStyle.of(known), IdStyle.of(unknown))

    def __add__(self, other: "Others") -> "Others":
        sums = self.subjects + other.subjects, self.records + other.records, self.known_records + other.known_records
        return Others(*sums, self.is_near or other.is_near, self.ours + other.ours, self.theirs + other.theirs)

    @property
    def mismatch(self) -> str:
        """If they may be the people's ids in another form, what to do about it."""
        if self.ours.kind not in (self.theirs.kind, "mixed"):
            return f"The ids are {self.theirs.kind} there, but {self.ours.kind} in people. Convert them to one type."
        if self.is_near:
            return "Some differ only by spaces. Trim the ids with .str.strip()."
        if self.ours.has_lost_zeros(self.theirs) or self.theirs.has_lost_zeros(self.ours):
            return "The ids have leading zeros in only one of the two tables. Pad the others with .str.zfill(...)."
        if self.ours.is_rounded or self.theirs.is_rounded:
            return "Floats cannot hold ids with so many digits. Read the ids as whole numbers or as text."
        return ""

    def __str__(self) -> str:
        return f"{counted(self.subjects.count, 'unknown id')} ({first_few(map(repr, self.subjects.ids))})"
