"""Slips in the subjects' ids, in the order of the times, and in columns that stand for time."""

import pandas as pd
import pytest
from helpers import LONG, assert_same, flat
from slip_data import ARMS, world
from slip_helpers import BY_REGIME, FREE, TREAT, said

import causalregimes as cr


def test_numbered_times_in_alphabetical_order_are_warned_of():
    data, formula = world(200, 12), "Y ~ cum(A) | treat: A ~ A_lag"
    labels = "week" + data["t"].astype(str)
    assert "puts 'week11' before 'week2'" in said(formula, data.assign(t=pd.Categorical(labels, ordered=True)), **LONG)
    listed = pd.Categorical(labels, labels.unique(), ordered=True)
    assert_same(cr.fit(formula, data.assign(t=listed), **LONG), cr.fit(formula, data, **LONG))


def test_a_column_that_only_follows_time_is_not_sent_to_baseline():
    with pytest.raises(cr.DataError, match="write t for it"):
        cr.fit(
            f"repeated(M) ~ regime * C(month) | {TREAT}",
            FREE.eval("month = 3 * t").eval("M = L + A"),
            **LONG,
            regimes=ARMS,
        )


def test_ids_that_differ_by_spaces_are_one_subject_unless_their_rows_clash(complete):
    formula, ids = f"Y ~ regime | {TREAT}", "p" + complete["id"].astype(str)
    found = cr.fit(formula, complete.assign(id=ids.mask(complete.index % 7 == 0, " " + ids + " ")), **BY_REGIME)
    assert_same(found, cr.fit(formula, complete, **BY_REGIME))
    assert "differ only by spaces" in flat(found)
    assert "count as different subjects" in said(formula, complete.assign(id=ids.replace("p2", "p1 ")), **BY_REGIME)
