"""Under `min_count`, which counts a report must not repeat.

Each table is protected by itself. But a later part that counts the same people again could give back what an earlier
one hides, or differ from it by a few. The flow and Table 1 come first, and the other parts give way to them.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from causalregimes._results.cohort.flow import Arm
from causalregimes._results.cohort.study import ASSIGNED, COMPLETED, EVENTS
from causalregimes._results.disclosure import HIDDEN, is_small
from causalregimes._results.display.small_counts import counts_of_people
from causalregimes._results.effects.tables import COUNTS
from causalregimes._results.study.sources import Sources

LEFT_OUT = "The counts are left out, since a small one could be worked out from them and the other tables."


def _are_near(first: Iterable[float], second: Iterable[float], min_count: int | None) -> bool:
    return bool(is_small(np.abs(np.subtract.outer(list(first), list(second))), min_count).any())


def _counts(arms: Iterable[Arm], *labels: str) -> list[float]:
    lines = (line for arm in arms for line in arm.lines if line.label in labels)
    return [(line.person_trials or line.subjects).value for line in lines]


def results_repeat_flow(sources: Sources) -> bool:
    """The events by an earlier time, or of those who kept to one treatment, may be nearly those of the flow."""
    if not (flow := sources.flow) or sources.flow_hides(ASSIGNED, EVENTS):
        return bool(flow)
    table = sources.results.table
    regimes = table.index.get_level_values(-1)
    is_paired = regimes.nunique() == len(flow.arms)
    for at, regime in enumerate(regimes.unique()):
        arms = flow.arms[at : at + 1] if is_paired else flow.arms
        for name in table.columns.intersection(COUNTS):
            in_flow = _counts(arms, EVENTS) if name == "events" else _counts(arms, ASSIGNED, COMPLETED)
            if _are_near(table.loc[regimes == regime, name], in_flow, sources.min_count):
                return True
    return False


def subgroups_repeat(sources: Sources, hides_its_own: bool) -> bool:
    """A level's subjects are the sum of Table 1's cells, and its events are a part of the table of results."""
    if not sources.min_count:
        return False
    marks = [HIDDEN, f"<{sources.min_count:,}"]
    in_baseline = sources.baseline is not None and sources.baseline.isin(marks).any(axis=None)
    return bool(hides_its_own or in_baseline or sources.results.marks or results_repeat_flow(sources))


def totals_repeat(sources: Sources, sentences: Iterable[str]) -> bool:
    """Whether the totals in these sentences would give back a hidden count, or are nearly the totals of a table."""
    if not sources.min_count:
        return False
    if sources.flow_hides() or sources.results.marks:
        return True
    counts = sources.results.table[sources.results.table.columns.intersection(COUNTS)]
    totals = list(counts.groupby(level=0).sum().to_numpy().ravel() if counts.index.nlevels > 1 else counts.sum())
    if flow := sources.flow:
        totals += [sum(_counts(flow.arms, line.label)) for line in flow.arms[0].lines]
        totals += [step.subjects.value for step in flow.steps]
    return _are_near(counts_of_people(sentences), filter(None, totals), sources.min_count)


def without_hidden_arms(cells: pd.DataFrame, sources: Sources) -> pd.DataFrame:
    """Any count with its share gives back the size of its arm, so Table 1 hides an arm whose size the flow hides."""
    arms = sources.flow.arms if sources.flow else []
    hidden = [at for at, arm in enumerate(arms) if np.isnan(_counts([arm], ASSIGNED)).any()]
    cells = cells.copy()
    cells.iloc[:, hidden + [at + len(arms) for at in hidden if "smd weighted" in cells]] = HIDDEN
    return cells
