"""Under the identity link, the mean under a regime that was not saved is a weighted sum of those that were.

Each column of the model is a product f(regime) g(covariates). Weights that give the regime's f from those of the saved
regimes give its columns for every subject. So they give its mean, and that mean in every resample, exactly.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._formula.design import Design
from causalregimes._formula.names import uses
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.table import Table
from causalregimes._formula.values import Value

_EXACT = 1e-9


class _WithoutCovariates(Design):
    left_out: list[Expression]

    def _values(
        self, table: Table, without: Collection[Expression], learnt: Sequence[Value | None] | None = None
    ) -> list[Value | None]:
        return super()._values(table, [*without, *self.left_out], learnt)


def without_covariates(design: Design, covariates: Collection[str], known: Collection[str]) -> Design | None:
    """The design with 1 for each factor that reads the covariates. None if such a factor reads anything else too."""
    read = {factor: {use.column for use in uses(factor, known)} for factor in design.terms.factors}
    left_out = [factor for factor, columns in read.items() if columns & set(covariates)]
    if not all(read[factor] <= set(covariates) for factor in left_out):
        return None
    bare = object.__new__(_WithoutCovariates)
    vars(bare).update(vars(design), left_out=left_out)
    return bare


def mixture(structure: Any, saved: Sequence[Any], regime: Any, horizons: Sequence[int]) -> Array | None:
    """Horizons by saved regimes; None if there are no such weights. The `structure` is one without covariates."""
    nobody = pd.DataFrame({"": [0]})
    terms = [structure.x(each, nobody) for each in (*saved, regime)]
    weights = np.zeros((len(horizons), len(saved)))
    for row, at in zip(weights, horizons, strict=True):
        reaching = [i for i, x in enumerate(terms) if at < len(x.x)]  # a history may end early
        if len(reaching) < 2 or reaching[-1] != len(saved):
            return None
        columns = np.hstack([terms[i].loading[at] @ terms[i].x[at] for i in reaching])
        columns = columns / np.where((sizes := np.abs(columns).max(axis=1, keepdims=True)) > 0, sizes, 1)
        row[reaching[:-1]] = solved = np.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=_EXACT)[0]
        if not np.allclose(columns[:, :-1] @ solved, columns[:, -1], rtol=0, atol=_EXACT):
            return None
    return weights
