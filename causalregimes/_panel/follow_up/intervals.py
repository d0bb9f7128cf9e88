"""The rows of a Cox model, each at risk from its start to its stop."""

from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._panel.follow_up import censoring
from causalregimes._panel.follow_up import validation as lifetime_checks
from causalregimes._panel.follow_up.lifetimes import read_times
from causalregimes._panel.follow_up.losses import check_losses, read_losses
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import MissingValues, View


@dataclass(frozen=True, eq=False, kw_only=True)
class Intervals(FollowUp):
    starts: Array
    stops: Array


def read_intervals(formula: Formula, panel: Panel, scope: Scope, findings: Findings) -> Intervals:
    *start, _, event = formula.response.arguments
    timed = read_times(formula, panel, scope, findings)
    panel, layout = timed.local, timed.panel.layout
    last = View(panel, layout.last)
    status = censoring.indicator(event, last, scope)[1]
    at_gap = timed.at_gap
    ends, recorded = np.zeros(layout.n_rows, bool), np.ones(layout.n_rows, bool)
    ends[layout.last], recorded[layout.last] = (status == 1) & ~at_gap, at_gap | ~np.isnan(status + timed.times)
    stops = layout.following(timed.starts, np.where(at_gap, timed.limits, timed.times))
    planned = np.where(np.isfinite(timed.ends), timed.ends, np.nanmax(stops))
    lost = read_losses(formula, panel, scope, recorded, ends, ~(stops[layout.last] >= planned))
    is_needed = ~lost.lost[layout.last] & ~at_gap
    try:
        censoring.checked_indicator(event, last, scope, is_needed, "Surv()")
    except MissingValues as gap:
        gap.is_outcome = gap.spares_row = bool(start)
        raise
    timed.check(formula, ~is_needed, ends[layout.last] & is_needed)
    check_losses(formula, panel, scope, lost.lost, recorded, ends, findings)
    durations = np.where(lost.lost, 0, stops - timed.starts)
    lifetime_checks.check_leaks(formula, panel, timed.starts, durations, ends[layout.last] & is_needed)
    if not start:
        lifetime_checks.check_last_rows(panel, durations, findings)
    measured = list(range(int(layout.step[~lost.lost].max()) + 1))
    return Intervals(
        panel,
        lost,
        ~lost.gone[layout.last],
        (ends & ~lost.lost) * 1.0,
        "hazard",
        measured,
        starts=timed.starts,
        stops=stops,
    )
