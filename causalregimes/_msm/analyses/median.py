"""Median survival times, read off the risk curves. The interval is Brookmeyer and Crowley's, from the curves' own."""

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError
from causalregimes._panel.entries import Entries

_HALF = 0.5 - 1e-9


def require_survival(entries: Entries) -> None:
    if not entries.follow_up.is_event:
        raise OptionError("A median survival time needs an event over time. Use risk() or hazard().")
    if entries.is_chosen:
        raise OptionError("A median survival time needs the risk at every time. Fit again without times=.")
    if entries.follow_up.competing is not None:
        raise OptionError(
            "When events compete, 1 - risk is no chance of surviving, so there is no median survival time. Model the "
            "event 'either' for the median time to the first of them, or compare the risks with curves()."
        )


def medians(risks: pd.DataFrame) -> pd.DataFrame:
    """From a table of curves(), the first time at which each regime's risk, and each of its limits, reaches a half."""
    times = risks.index.unique(-1)
    never = np.inf if pd.api.types.is_numeric_dtype(times) else None
    columns = {}
    for name, column in (("estimate", "estimate"), ("conf_low", "conf_high"), ("conf_high", "conf_low")):
        values = risks[column].to_numpy().reshape(-1, len(times))
        first = pd.Series(times[(values >= _HALF).argmax(axis=1)])
        first = (first.astype(float) if never else first).where((values >= _HALF).any(axis=1), never)
        columns[name] = first.mask(np.isnan(values).any(axis=1))
    last = risks["estimate"].iloc[len(times) - 1 :: len(times)]
    return pd.DataFrame(columns).assign(final_risk=last.to_numpy()).set_axis(last.index.droplevel(-1))
