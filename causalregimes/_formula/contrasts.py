"""How the levels of a factor are coded. formulaic, which is slow to load, supplies every coding but the usual one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array


@dataclass(frozen=True)
class Indicators:
    """An indicator for each level, of which the first is the reference. It has the methods of formulaic's contrasts."""

    def get_factor_format(self, levels: Sequence[Any], reduced_rank: bool) -> str:
        return "{name}[T.{field}]" if reduced_rank else "{name}[{field}]"

    def get_coding_column_names(self, levels: Sequence[Any], reduced_rank: bool) -> Sequence[Any]:
        return levels[reduced_rank:]

    def get_coding_matrix(self, levels: Sequence[Any], reduced_rank: bool) -> Array:
        return np.eye(len(levels))[:, reduced_rank:]


def read_contrasts(written: Any) -> Any:
    """From the second argument of C(), which may be formulaic's contrasts, their class, or a matrix."""
    if written is None:
        return Indicators()
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    contrasts = written() if isinstance(written, type) else written
    return contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
