"""Events and losses whose indicator is 1 for those who go on."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, read
from slip_data import ARMS, world
from slip_helpers import (
    BY_REGIME,
    CURVE,
    EVENTS,
    TREAT,
    said,
    said_or_raised,
)

import causalregimes as cr


def test_an_event_that_is_one_while_alive_is_a_warning_and_the_hint_cures_it():
    data = EVENTS.assign(S=1 - EVENTS["D"])
    with pytest.warns(cr.DataWarning, match=r"'S' seems to be reversed.*I\(S == 0\)"):
        cr.fit(f"hazard(S) ~ A | {TREAT}", data, **LONG)
    assert_same(cr.fit(f"risk(I(S == 0)) {CURVE}", data, **BY_REGIME), cr.fit(f"risk(D) {CURVE}", data, **BY_REGIME))


@pytest.mark.parametrize(("name", "is_staggered"), [("status", False), ("CNSR", True)])
def test_a_reversed_event_is_found_without_end(name, is_staggered):
    random = np.random.default_rng(0)
    arm, end = random.binomial(1, 0.5, 400), random.uniform(1, 3, 400) if is_staggered else 2.0
    time = random.exponential(2, 400)
    data = pd.DataFrame({"A": arm, "time": np.minimum(time, end), name: (time > end) * 1})
    with pytest.warns(cr.DataWarning, match=f"'{name}' seems to be reversed"):
        cr.fit(f"Surv(time, {name}) ~ A | treat: A ~ 1", data)
    assert abs(cr.fit(f"Surv(time, I({name} == 0)) ~ A | treat: A ~ 1", data).tvalues["A"]) < 3


def test_a_censoring_column_that_is_one_for_a_seen_outcome_is_named_beside_the_error():
    data = world(periods=1).assign(seen=lambda d: (d["L"] < 1) * 1)
    data["Y"] = data["Y"].where(data["seen"] == 1)
    with pytest.raises(cr.DataError, match="'seen' seems to be reversed"):
        cr.fit("Y ~ A | treat: A ~ L | censor: seen ~ V", data)
    assert np.isfinite(cr.fit("Y ~ A | treat: A ~ L | censor: I(1 - seen) ~ V", data).bse).all()


@pytest.mark.parametrize("labels", [("No", "Yes"), ("n", "y")])
def test_the_cure_for_a_column_in_which_yes_means_staying_gives_the_fit_of_the_losses(labels):
    data = cr.datasets.start_stop(600, censoring=True).data
    formula, options = f"Y ~ regime | {TREAT} | censor: {{}} ~ L".format, {**LONG, "regimes": ARMS}
    data["S"] = np.take(labels, 1 - data["C"])
    with warnings.catch_warnings(record=True, action="always") as caught, pytest.raises(cr.CausalRegimesError) as error:
        cr.fit(formula("S"), data, **options)
    offered = re.search(r"'censor: (.*) ~", " ".join([str(error.value), *(str(w.message) for w in caught)]))[1]
    assert_same(cr.fit(formula(offered), data, **options), cr.fit(formula("C"), data, **options))


@pytest.mark.parametrize(
    ("formula", "source", "options"),
    [
        (f"Y ~ regime | {TREAT} | censor: C ~ L", "cohort.csv", BY_REGIME),
        ("repeated(L) ~ A | treat: A ~ A_lag | censor: C ~ A", "cohort.csv", LONG),
        ("Y ~ A0 | treat: A0 ~ L0 | censor: C0 ~ L0", "cohort_wide.csv", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:Earlier treatment has an effect")
def test_a_censoring_column_in_which_one_means_staying_is_recognised(formula, source, options):
    data = read(source)
    name = "C" if options else "C0"
    data = data if options else data.assign(Y=data["L0"].where(data["C0"] == 0)).eval("Y = Y + V")
    reversed_ = data.assign(**{name: 1 - data[name]})
    offered = re.search(r"reversed.*'(censor: .*) ~", said_or_raised(formula, reversed_, **options))[1]
    found = cr.fit(formula.replace(f"censor: {name}", offered), reversed_, **options)
    assert_same(found, cr.fit(formula, data, **options))


def test_heavy_loss_on_the_first_row_is_not_taken_for_a_reversed_column(complete):
    data = complete.assign(C=(complete["id"] % 3 > 0) * (complete["t"] == 0))
    assert not said(f"Y ~ regime | {TREAT} | censor: C ~ L if t == 0", data, **BY_REGIME)
