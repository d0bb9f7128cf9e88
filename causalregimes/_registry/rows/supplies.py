"""Episodes from dispensings, each of which lasts its supply."""

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._registry.rows.clock import Clock


def supplied(subject: Array, date: Array, supply: Array, clock: Clock, stockpile: bool) -> tuple[Array, Array]:
    """The start and stop of each dispensing's episode. With dates, a supply is in days of the local clock.

    With `stockpile`, stop[i] = max(date[i], stop[i - 1]) + supply[i] within a subject. That is the latest, over the
    dispensings so far, of the date plus all that has been supplied from then on.
    """
    if not stockpile:
        return date, np.maximum(date, clock.from_local(clock.local(date) + supply * clock.supply_unit))
    order = np.lexsort((supply, date, subject))
    subject, date, length = subject[order], date[order], supply[order] * clock.supply_unit
    so_far = pd.Series(length).groupby(subject).cumsum().to_numpy()
    unbroken_from = pd.Series(clock.local(date) - (so_far - length)).groupby(subject).cummax().to_numpy()
    runs_out = clock.from_local(unbroken_from + so_far)
    begins = np.where(np.diff(subject, prepend=-1) == 0, np.maximum(date, np.roll(runs_out, 1)), date)
    start, stop = np.empty_like(date), np.empty_like(date)
    start[order], stop[order] = begins, np.maximum(begins, runs_out)
    return start, stop
