"""What a fitted nuisance model shows of itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._panel.coverage import Part

UNFITTED = "Not fitted: the response is constant"


@dataclass(frozen=True, eq=False)
class Report:
    """`influence` is called only if someone asks for the model's standard errors."""

    kind: str
    formula: str
    n_rows: int
    names: list[str]
    params: Array
    influence: Callable[[], Array]
    aliased: list[str]

    @classmethod
    def unfitted(cls, formula: str, n_rows: int, n_subjects: int) -> "Report":
        return cls(UNFITTED, formula, n_rows, [], np.zeros(0), partial(np.zeros, (0, n_subjects)), [])


def note_aliased(part: Part, aliased: list[str], findings: Findings) -> None:
    if aliased:
        findings.add("aliased-terms", model=part.purpose, terms=aliased)
