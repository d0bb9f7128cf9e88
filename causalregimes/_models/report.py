"""What a fitted nuisance model shows of itself."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import is_partitioned
from causalregimes._models.predictions import Predictor
from causalregimes._panel.coverage import Part

UNFITTED = "Not fitted: the response is constant"
_NO_PREDICTION = "This model predicts nothing for a row. Use its params."
CROSS_FITTED = "Cross-fitted learner"


@dataclass(frozen=True, eq=False)
class Report:
    """`influence` and `predictor` are called only if someone asks for the standard errors or the predictions."""

    kind: str
    formula: str
    n_rows: int
    names: list[str]
    params: Array
    influence: Callable[[], Array]
    aliased: list[str]
    predictor: Callable[[], Predictor] | str = _NO_PREDICTION
    """Or why there is none."""
    is_of_partition: bool = field(default_factory=is_partitioned)

    @classmethod
    def unfitted(cls, formula: str, n_rows: int, n_subjects: int, kind: str = UNFITTED) -> "Report":
        """One without coefficients."""
        return cls(kind, formula, n_rows, [], np.zeros(0), partial(np.zeros, (0, n_subjects)), [])


def note_aliased(part: Part, aliased: list[str], findings: Findings) -> None:
    if aliased:
        findings.add("aliased-terms", model=part.purpose, terms=aliased)
