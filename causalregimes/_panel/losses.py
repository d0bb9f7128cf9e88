"""Losses where every row has an outcome, so that it matters whether they come before it or after."""

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import DataError, DataWarning
from causalregimes._formula.clauses import Formula
from causalregimes._formula.names import Scope
from causalregimes._notes import Notes
from causalregimes._panel.censoring import Censoring, infers_censoring, marked_lost, read_causes
from causalregimes._panel.coverage import place
from causalregimes._panel.outcome import stop_early
from causalregimes._panel.panel import Panel

_MANY = 5


def read_losses(formula: Formula, panel: Panel, scope: Scope, recorded: Array, ends: Array) -> Censoring:
    """`recorded` marks the rows that hold an outcome, and `ends` those with an event.

    A loss that no column declares comes after the outcome if its row has one and a clause provides for that.
    """
    layout, placed = panel.layout, place(formula.labelled("censor"), panel)
    early, late = ([item for item in placed if item.clause.is_late == timing] for timing in (False, True))
    seen, ended, at_gap = recorded[layout.last], ends[layout.last], panel.roster.cut_short[panel.subjects]
    vanished = ~ended & (~seen | stop_early(panel, ended)) if infers_censoring(formula) else np.zeros_like(ended)
    if not late:
        return read_causes(early, panel, scope, at_gap | vanished)
    infers_early, infers_late = (any(item.clause.left is None for item in group) for group in (early, late))
    afterwards = seen & (at_gap | (vanished & infers_late) | marked_lost(formula, panel, scope)[layout.last])
    before = read_causes(early, panel, scope, ~afterwards & ((at_gap & bool(early)) | (vanished & infers_early)))
    open_rows = recorded & ~ends & ~before.lost
    if panel.times is not None:  # nothing follows the last time
        open_rows[layout.at[-1]] = False
    after = read_causes(late, panel, scope, at_gap | (vanished & infers_late), open_rows)
    return Censoring([*before.causes, *after.causes], before.lost, after.lost)


def check_losses(
    formula: Formula, panel: Panel, scope: Scope, lost: Array, recorded: Array, ends: Array, notes: Notes
) -> None:
    """The `lost` rows have no outcome. These are the signs of data in which the loss came after it."""
    name, unused = formula.response.arguments[0].text, lost & recorded & ~ends
    cure = "write 'after outcome' behind the censor: clause"
    if (both := lost & ends).any():
        notes.warn(
            f"An event is recorded on {panel.locate(both)} that are censored, and it is not counted, so the risks are "
            f"too low. Set the censoring indicator to 0 where an event is seen, or {cure}.",
            DataWarning,
        )
    if not unused.any():
        return
    is_event, undeclared = formula.response.form != "repeated", unused & ~marked_lost(formula, panel, scope)
    if is_event and undeclared.any():
        notes.warn(
            f"On {panel.locate(undeclared)}, '{name}' is 0 but the subject counts as lost before it was seen. If it "
            f"was seen, the hazards are too high, by about {undeclared.sum() / (~lost).sum():.0%} of their size: then "
            f"{cure}. If it was not, make it missing there.",
            DataWarning,
        )
    else:
        notes.remark(f"'{name}' is not used on {panel.locate(unused)} that are censored. If it was seen there, {cure}.")
    for k, rows in enumerate(panel.layout.at if is_event else ()):
        if (lost & recorded)[rows].sum() >= _MANY and (lost | ends)[rows].all() and (ends & ~lost)[rows].any():
            raise DataError(
                f"At {panel.step_name(k)}, everyone without an event is censored, which would make the risk 1. Those "
                f"who reach the end of the study are not lost: set their censoring indicator to 0, or {cure}."
            )
