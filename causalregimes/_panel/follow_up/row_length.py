"""How long a row lasts, if the data hold dates that say so."""

import numpy as np
import pandas as pd

from causalregimes._core.lengths import DAY, Length
from causalregimes._panel.panel import Panel
from causalregimes._panel.subsample import rows_of, some_of

MONTH = Length(1, "months").typical / DAY
"""In days."""


def row_days(panel: Panel) -> float | None:
    """From the time column, or else from the column `start` that person_time makes. None unless the rows are alike.

    Calendar months count as alike, and have their mean length.
    """
    layout = panel.layout
    if layout.n_steps == 1:
        return None
    rows, exists = rows_of(layout, some_of(layout.sizes[1], 200))
    for name in (name for name in (panel.time, "start") if name in panel.names and panel.frame[name].ndim == 1):
        starts = panel.frame[name].iloc[panel.source[rows.ravel()]]
        starts = starts.dt.to_timestamp() if isinstance(starts.dtype, pd.PeriodDtype) else starts
        if starts.dtype.kind in "mM" and starts.notna().all():
            days = ((starts - starts.iloc[0]) / pd.Timedelta(days=1)).to_numpy(float).reshape(rows.shape)
            return _shared_length(np.diff(days, axis=0)[exists[1:]])
    return None


def _shared_length(lengths: np.ndarray) -> float | None:
    usual = float(np.median(lengths))
    months = round(usual / MONTH)
    if usual > 0 and np.ptp(lengths) <= (1 / 12 + 1e-9 if usual > 0.9 else 1e-9):  # the clocks may change
        return usual
    return months * MONTH if months and np.abs(lengths - months * MONTH).max() < 3 else None
