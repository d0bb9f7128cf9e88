"""What the formula layer asks of data."""

from collections.abc import Collection
from typing import Protocol

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError
from causalregimes._core.partitions import Mention
from causalregimes._formula.values import Value


class Table(Protocol):
    """Some rows of a panel. A method that cannot answer raises `Invalid`."""

    @property
    def size(self) -> int: ...

    @property
    def names(self) -> Collection[str]: ...

    def column(self, name: str) -> Value: ...

    def natural_value(self, name: str) -> Value:
        """The treatment that would be given now if the intervention stopped just before now."""

    def earlier(self, steps: int) -> tuple["Table", Array]:
        """The same subjects some rows before, and which of those lie before the subject's first."""

    def first(self) -> "Table":
        """The same subjects' first rows."""

    def as_observed(self) -> "Table":
        """The same rows, with their own treatment open to view."""

    def everything(self) -> "Table":
        """Every row of the panel, as observed."""

    def sum_before(self, values: Array, limit: int | None = None) -> Array:
        """Given values on `everything()`, their total over each of these rows' earlier ones, or the last so many."""

    def rows_since(self, mask: Array) -> Array:
        """Given a mask on `everything()`, the rows since it first held on an earlier row; 0 if it has not."""

    def own_rows(self, columns: Collection[str]) -> Array | None:
        """The rows that are this partition's own; None if these columns hold the same in all partitions."""

    def locate(self, mask: Array) -> Mention:
        """Words for some of these rows, such as '14 rows (ids 7, 31, ...)'."""

    def gap_error(self, column: str, mask: Array, purpose: str) -> DataError:
        """The error for a column that is missing or infinite on rows that need it."""
