"""E-values: VanderWeele and Ding (2017). Other measures of effect are first converted to risk ratios."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._results.estimates import Estimates

RARE = 0.15
"""Below this share of subjects with the event, a hazard ratio stands for a risk ratio."""
_LOG_RATIO_PER_SD = 0.91


class Association(NamedTuple):
    """`size` is the share with the event for a hazard ratio, and the outcome's standard deviation for a difference."""

    estimates: Estimates
    measure: Literal["ratio", "hazard ratio", "difference"]
    size: float = np.nan

    def risk_ratios(self, alpha: float) -> pd.DataFrame:
        """The name of the index says how they were converted, if they were."""
        table = self.estimates.frame(alpha)[["estimate", "conf_low", "conf_high"]]
        if self.measure == "ratio":
            return table
        if self.measure == "difference":
            return np.exp(_LOG_RATIO_PER_SD * table / self.size).rename_axis(f"difference, SD = {self.size:.4g}")
        if self.size < RARE:
            return table.rename_axis("hazard ratio, rare event")
        return ((1 - 0.5**table**0.5) / (1 - 0.5**table**-0.5)).rename_axis("hazard ratio, common event")

    def e_values(self, alpha: float) -> pd.DataFrame:
        """RR + sqrt(RR (RR - 1)), for each ratio and for the limit that is nearer to 1."""
        ratios = self.risk_ratios(alpha)
        estimate = np.maximum(ratios["estimate"], 1 / ratios["estimate"])
        limit = np.maximum(np.maximum(ratios["conf_low"], 1 / ratios["conf_high"]), 1)
        return pd.DataFrame({name: r + np.sqrt(r * (r - 1)) for name, r in (("estimate", estimate), ("limit", limit))})
