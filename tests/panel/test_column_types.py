"""Yes and No, decimals, and other kinds of column."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LONG, assert_same, quiet_fit, read
from slip_data import world
from slip_helpers import BY_REGIME, CURVE, EVENTS, TREAT, said_or_raised

import causalregimes as cr


def yes_no(column):
    return column.map({0: "No", 1: "Yes"})


def with_events(data):
    draws = np.random.default_rng(0).random(len(data))
    data = data.assign(D=(draws < 0.1) * (1 - data["C"]), E=(draws > 0.9) * (1 - data["C"]))
    return data.assign(D=data["D"].mask(data["C"] == 1))


@pytest.mark.parametrize("event", ["I(1 - alive)", "I(not alive)", "I(fatal or fatal)"])
def test_yes_and_no_are_one_and_zero_within_an_expression(event):
    data = EVENTS.assign(alive=yes_no(1 - EVENTS["D"]), fatal=yes_no(EVENTS["D"]))
    assert_same(cr.fit(f"risk({event}) {CURVE}", data, **BY_REGIME), cr.fit(f"risk(D) {CURVE}", data, **BY_REGIME))


def test_other_text_is_no_number_within_an_expression():
    data = EVENTS.assign(alive=yes_no(1 - EVENTS["D"]).mask(EVENTS.index == 3, "Unsure"))
    with pytest.raises(cr.CausalRegimesError, match="alive"):
        cr.fit(f"risk(I(1 - alive)) {CURVE}", data, **BY_REGIME)


def test_normal_is_another_name_for_a_gaussian_treatment():
    formula, data = "Y ~ cum(A) | treat: {}(A) ~ L".format, world(habit="dose")
    assert_same(quiet_fit(formula("normal"), data, **LONG), quiet_fit(formula("gaussian"), data, **LONG))


@pytest.mark.parametrize(
    ("words", "kind"), [(("No", "Yes"), "category"), (("n", "Y "), object), (("FALSE", "TRUE"), "string")]
)
@pytest.mark.parametrize(
    ("formula", "source", "options"),
    [
        (f"risk(D, competing=E) ~ regime * C(t) | {TREAT} | censor: C ~ L", "cohort.csv", BY_REGIME),
        (f"B ~ blip(A) | {TREAT} | censor: C ~ L", "cohort.csv", LONG),
        ("repeated(ok) ~ A | treat: A ~ ok_lag | censor: C ~ L", "cohort.csv", LONG),
        (f"Surv(time, died, end=end) ~ aft(A) | {TREAT}", "survival.csv", LONG),
    ],
)
def test_yes_and_no_are_one_and_zero(formula, source, options, words, kind):
    data = read(source)
    data = with_events(data) if "C" in data else data
    names = [name for name in ("B", "C", "D", "E", "ok", "died") if name in data]
    text = data.assign(**{name: data[name].map(dict(enumerate(words))).astype(kind) for name in names})
    assert_same(cr.fit(formula, text, **options), cr.fit(formula, data, **options))


def test_an_event_in_words_keeps_its_labels_and_its_blanks_are_gaps(cohort):
    data = with_events(cohort)
    text = data.assign(D=data["D"].map({0: "No", 1: "Yes"}).fillna("."))
    formula = f"hazard(D) ~ A | {TREAT} | censor: C ~ L | censor: ~ 1 if D == {{}} after outcome"
    assert_same(quiet_fit(formula.format("'No'"), text, **LONG), quiet_fit(formula.format(0), data, **LONG))
    assert "must be 0 or 1" in said_or_raised(formula.format(0), text.replace({"D": {"No": "."}}), **LONG)


def test_arrow_decimals_are_the_nearest_floats(cohort):
    data, formula = cohort.round({"L": 1, "Y": 1}), f"Y ~ 1 | {TREAT} | censor: C ~ L | regime: L <= 0.3"
    decimals = data.astype(dict.fromkeys(["L", "Y", "t"], float)).astype(
        dict.fromkeys(["L", "Y", "t"], pd.ArrowDtype(pa.decimal128(6, 1)))
    )
    assert_same(cr.fit(formula, decimals, **LONG), cr.fit(formula, data, **LONG))


def test_a_column_that_pandas_cannot_hold_does_not_matter_and_a_function_can_read_it(complete):
    size, formula = len(complete), f"Y ~ 1 | {TREAT}"
    union = pa.UnionArray.from_sparse(pa.array([0] * size, pa.int8()), [pa.array(complete["V"])])
    frames = [
        pa.Table.from_pandas(complete)
        .append_column("key", union)
        .append_column("far", pa.array([10**8] * size, pa.date32())),
        pl.from_pandas(complete).with_columns(key=pl.col("V").cast(getattr(pl, "Int128", pl.Int64))),
    ]
    expected = cr.fit(formula, complete, **LONG, regimes="V")
    for frame in frames:
        assert_same(cr.fit(formula, frame, **LONG, regimes=lambda history: history.key == 1), expected)
    lists = complete.assign(key=[[v] for v in complete["V"]])
    assert_same(cr.fit(formula, lists, **LONG, regimes=lambda history: history.key.str[0]), expected)


def test_small_integers_of_a_large_frame_reach_functions_in_their_own_type():
    random, seen = np.random.default_rng(0), set()
    data = pd.DataFrame({"id": np.arange(120_000) // 2, "t": np.arange(120_000) % 2})
    data = data.assign(L=random.integers(-127, 128, len(data)), A=random.integers(0, 2, len(data)))
    data = data.assign(V=data["id"] % 101, Y=random.normal(size=len(data))[data["id"]])

    def rule(history):
        seen.update((history["L"].dtype, history["V"].dtype))
        return history["L"] * history["V"] > 3000

    formula, options = "Y ~ 1 | treat: A ~ I(L * V)", {"id": "id", "time": "t", "regimes": rule}
    whole = cr.fit(formula, data, **options)
    assert seen == {np.dtype(np.int64)}
    assert whole.params.iloc[0] == pytest.approx(cr.fit(formula, data.astype(float), **options).params.iloc[0])
