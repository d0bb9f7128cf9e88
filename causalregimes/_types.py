"""The types of the public options and results, for editors and type checkers."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from causalregimes._results.base import Results

# Each takes any text as well, so that an editor offers these and a variable that holds one still passes.
Method = (
    Literal["ipw", "gcomp", "dr", "dr_yu", "tmle", "sdr", "naive", "gest", "dwols", "imor", "qlearning", "ml"] | str
)
CovType = Literal["sandwich", "robust", "bootstrap", "jackknife", "model"] | str
Missing = Literal["raise", "drop", "censor", "locf"] | str
Fallback = Literal["closest", "resume", "natural"] | str
Estimand = Literal["ATE", "ATT", "ATC", "ATO"] | str
Entry = Literal["weight", "adjust"] | str
Q = Literal["remaining", "log", "time", "event", "logrank", "optimal"] | str | Callable[..., Any]

Regimes = str | float | Sequence[Any] | np.ndarray[Any, Any] | Callable[..., Any] | Mapping[Any, Any]
Grid = Mapping[str, Any] | pd.DataFrame
Seed = int | np.random.Generator | np.random.SeedSequence

if TYPE_CHECKING:
    from causalregimes._aft.report.results import AFTResults
    from causalregimes._msm.report.results import MSMResults
    from causalregimes._snmm.report.results import SNMMResults

    class Fitted(MSMResults, SNMMResults, AFTResults):  # type: ignore[misc]
        """The formula decides which of these a fit is, and no type checker can read it. So all their methods pass."""

        conf_int: Callable[..., pd.DataFrame]
        curves: Callable[..., pd.DataFrame]
        plot: Callable[..., Any]
        predict: Callable[..., Any]

else:
    Fitted = Results
