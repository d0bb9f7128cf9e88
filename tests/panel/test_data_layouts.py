"""Data in other shapes give the same answer."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, MODELS, RULES, assert_same, flat, read
from hypothesis import given, settings
from hypothesis import strategies as st

import causalregimes as cr

FORMULA = f"Y ~ theta + V | {MODELS}"


def stagewise(*clauses):
    return " | ".join(clause.format(k=k) for k in range(3) for clause in clauses)


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr", "naive"])
@pytest.mark.parametrize("censor", ["C{k}", ""])
@pytest.mark.filterwarnings("ignore:Earlier treatment")
def test_wide_and_long_give_the_same_numbers(cohort, wide, method, censor):
    long = "treat: A ~ bs(L, df=4) by time | censor: C ~ L + A by time | outcome: V + L*A"
    clauses = stagewise("treat: A{k} ~ bs(L{k}, df=4)", f"censor: {censor} ~ L{{k}} + A{{k}}", "outcome: V + L{k}*A{k}")
    found = cr.fit(
        f"Y ~ theta | {clauses} | {stagewise('regime: L{k} <= theta')}", wide, grid=RULES["grid"], method=method
    )
    assert_same(found, cr.fit(f"Y ~ theta | {long}", cohort, method=method, **RULES))
    found = cr.fit(f"Y ~ I(A0 + A1 + A2) + V | {clauses}", wide, method=method)
    assert_same(found, cr.fit(f"Y ~ cum(A) + V | {long}", cohort, method=method, **LONG))


def test_one_outcome_or_regime_clause_serves_every_stage(cohort, wide):
    clauses = stagewise("treat: A{k} ~ L{k}", "censor: C{k} ~ L{k}")
    long = "treat: A ~ L by time | censor: C ~ L by time"
    found = cr.fit(f"Y ~ 1 | {clauses} | outcome: V | regime: V", wide)
    assert_same(found, cr.fit(f"Y ~ 1 | {long} | outcome: V | regime: V", cohort, **LONG))


def padded(data):
    full = pd.MultiIndex.from_product([data["id"].unique(), range(3)], names=["id", "t"])
    return data.set_index(["id", "t"]).reindex(full).reset_index()


RESHAPED = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "id and time in the index": lambda d: d.set_index(["id", "t"]),
    "text ids": lambda d: d.assign(id="p" + d["id"].astype(str)),
    "mixed ids": lambda d: d.assign(id=[i if i % 2 else str(i) for i in d["id"]]),
    "years": lambda d: d.assign(t=1990.5 + d["t"] ** 2),
    "dates": lambda d: d.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * d["t"], "D")),
    "ordered visits": lambda d: d.assign(t=pd.Categorical.from_codes(d["t"], ["start", "mid", "end"], ordered=True)),
    "boolean treatment": lambda d: d.assign(A=d["A"] == 1, C=d["C"] == 1),
    "yes and no": lambda d: d.assign(A=d["A"].map({0: "no", 1: "yes"})),
    "one and two": lambda d: d.assign(A=d["A"] + 1),
    "unused levels": lambda d: d.assign(A=pd.Categorical.from_codes(d["A"] + 1, ["x", "placebo", "drug"])),
    "reversed categories": lambda d: d.assign(A=pd.Categorical(d["A"], [1, 0])),
    "labels in mixed case": lambda d: d.assign(A=d["A"].map({0: "control", 1: "Treated"})),
    "periods": lambda d: d.assign(t=pd.PeriodIndex.from_ordinals(d["t"], freq="M")),
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object),
    "padded with gaps": padded,
    "padded with copies": lambda d: padded(d).ffill(),
    "outcome on the last row": lambda d: d.assign(Y=d["Y"].where(d["t"] == 2)),
    "outcome for the censored": lambda d: d.assign(Y=d["Y"].fillna(99)),
    "unused column with gaps": lambda d: d.assign(junk=[[1]] * len(d), ok=np.nan),
    "a dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("shape", RESHAPED)
def test_a_reshaped_frame_gives_the_same_answer(cohort, shape):
    assert_same(cr.fit(FORMULA, RESHAPED[shape](cohort), **RULES), cr.fit(FORMULA, cohort, **RULES))


def test_the_users_frame_is_left_as_it_was(cohort):
    data = cohort.assign(L=cohort["L"].mask(cohort.index == 1)).set_index("id")
    before = data.copy()
    cr.fit(FORMULA, data, missing="locf", **RULES)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("shape", ["shuffled", "padded with gaps", "outcome on the last row", "dates"])
def test_censoring_is_inferred_from_missing_outcomes(cohort, shape):
    found = cr.fit(FORMULA.replace("C ~", "~"), RESHAPED[shape](cohort).drop(columns="C"), **RULES)
    assert_same(found, cr.fit(FORMULA, cohort, **RULES))


def test_censoring_is_inferred_from_rows_that_stop_early(cohort):
    data = cohort.assign(Y=cohort["Y"].where(cohort["t"] == 2, cohort["L"]))
    found = cr.fit(FORMULA.replace("C ~", "~").replace("Y", "last(Y)"), data, **RULES)
    assert_same(found, cr.fit(FORMULA, cohort, **RULES))


@settings(max_examples=15)
@given(st.integers(-9, 9), st.sampled_from([0, 2000, 1e5]))
def test_units_and_origins_do_not_matter(power, origin):
    data = read("cohort.csv")
    formula = "B ~ theta | treat: A ~ X + I(X^2) | censor: C ~ X | outcome: X*A"
    moved = cr.fit(formula, data.assign(X=(data["L"] + origin) * 10.0**power), family="binomial", **RULES)
    assert_same(moved, cr.fit(formula, data.assign(X=data["L"]), family="binomial", **RULES), rtol=1e-5)


def test_a_labelled_treatment_is_zero_one_in_terms_and_either_in_rules(cohort):
    data = cohort.assign(A=cohort["A"].map({0: "no", 1: "yes"}))
    models = "treat: A ~ L if A_lag == {0} | treat: A ~ 1 if A_lag != {0} | censor: C ~ A"
    expected = cr.fit(f"Y ~ cum(A) | {models.format(0)}", cohort, **LONG)
    for level in (0, "'no'"):
        found = cr.fit(f"Y ~ cum(A) | {models.format(level)}", data, **LONG)
        assert_same(found, expected)
    assert "'A' is coded 0 for 'no' and 1 for 'yes'" in flat(found)
    expected = cr.fit(f"Y ~ regime | {MODELS}", cohort, regimes={"a": 1, "b": "L < 0", "c": [0, 1, 1]}, **LONG)
    labelled = {"a": "yes", "b": "ifelse(L < 0, 'yes', 'no')", "c": ["no", 1, "yes"]}
    assert_same(cr.fit(f"Y ~ regime | {MODELS}", data, regimes=labelled, **LONG), expected)


def test_pooled_models_take_irregular_times(cohort):
    data = cohort.assign(t=cohort["t"] + np.random.default_rng(0).uniform(0, 0.9, len(cohort)))
    assert_same(cr.fit(FORMULA + " pooled", data, **RULES), cr.fit(FORMULA + " pooled", cohort, **RULES))
    with pytest.raises(cr.DataError, match="by time needs all subjects to share the same times"):
        cr.fit(FORMULA, data, **RULES)


@pytest.mark.parametrize("model", ["L by time", "C(t) * L"])
def test_a_time_at_which_nobody_is_censored_just_works(cohort, model):
    data = cohort[~cohort["id"].isin(cohort.query("t == 0 and C == 1")["id"])]
    formula = "Y ~ theta | treat: A ~ L | outcome: L*A | censor: C ~ "
    assert_same(cr.fit(formula + model, data, **RULES), cr.fit(formula + "L by time if t > 0", data, **RULES))


def test_a_censoring_clause_with_nobody_censored_just_works(complete):
    found = cr.fit("Y ~ cum(A) | treat: A ~ L | censor: C ~ L", complete, **LONG)
    assert_same(found, cr.fit("Y ~ cum(A) | treat: A ~ L", complete, **LONG))


@pytest.mark.parametrize("term", ["A_lag", "C(A_lag)", "scale(A_lag)", "A_lag + t + I(2*L)", "A_lag + bs(t, df=4)"])
def test_a_nuisance_term_that_is_constant_at_a_time_is_dropped(complete, term):
    found = cr.fit(f"Y ~ theta | treat: A ~ L + {term} by time | outcome: L*A + {term}", complete, **RULES)
    by_hand = "treat: A ~ L if t == 0 | treat: A ~ L + A_lag by time if t > 0"
    by_hand += " | outcome: L*A if t == 0 | outcome: L*A + A_lag if t > 0"
    assert_same(found, cr.fit(f"Y ~ theta | {by_hand}", complete, **RULES))
    assert "Dropped from the treatment model (t=0)" in flat(found)


@pytest.fixture
def gaps(cohort):
    return cohort.assign(L=cohort["L"].mask((cohort["id"] % 40 == 0) & (cohort["t"] == 1)))


def test_missing_drop_removes_whole_subjects(gaps):
    gone = gaps.loc[gaps["L"].isna(), "id"]
    with pytest.warns(cr.DataWarning, match="selects on"):  # the censored have fewer rows
        found = cr.fit(FORMULA, gaps, missing="drop", **RULES)
    assert_same(found, cr.fit(FORMULA, gaps[~gaps["id"].isin(gone)], **RULES))
    assert f"dropped {len(gone)} subjects" in flat(found)


def test_missing_locf_carries_the_last_value_forward(gaps):
    found = cr.fit(FORMULA, gaps.sample(frac=1, random_state=0), missing="locf", **RULES)
    assert_same(found, cr.fit(FORMULA, gaps.assign(L=gaps.groupby("id")["L"].ffill()), **RULES))
    assert f"carried forward on {gaps['L'].isna().sum()} rows" in flat(found)


def test_missing_censor_ends_follow_up_before_the_first_gap(gaps):
    gone = gaps["id"].isin(gaps.loc[gaps["L"].isna(), "id"])
    with pytest.warns(cr.DataWarning, match="share the model of 'C'"):
        found = cr.fit(FORMULA, gaps, missing="censor", **RULES)
    assert_same(found, cr.fit(FORMULA, gaps.assign(C=gaps["C"].mask(gone, 1))[~gone | (gaps["t"] == 0)], **RULES))
    assert f"censored {gaps['L'].isna().sum()} subjects" in flat(found)


@pytest.mark.parametrize(
    ("labels", "rule"),
    [
        (["no", "yes"], "L <= theta or A_lag.isin(['yes'])"),
        (["no", "yes"], "L <= theta or A_lag.eq('yes')"),
        (["no", "yes"], "where(L <= theta, 'yes', A_lag)"),
        ([1, 2], "where(L <= theta, True, A_lag)"),
        ([1, 2], "L <= theta or A_lag"),
    ],
)
def test_a_rule_reads_earlier_treatments_in_any_coding(cohort, labels, rule):
    found = cr.fit(FORMULA, cohort.assign(A=np.take(labels, cohort["A"])), **{**RULES, "regimes": rule})
    assert_same(found, cr.fit(FORMULA, cohort, **{**RULES, "regimes": "L <= theta or A_lag == 1"}))


@pytest.mark.parametrize("method", ["ipw", "dr"])
def test_the_datas_own_lag_of_the_treatment_counts_as_treatment(cohort, method):
    formula, data = (
        f"Y ~ A + A_lag | {MODELS} + A_lag",
        cohort.assign(A_lag=cohort.groupby("id")["A"].shift(fill_value=0)),
    )
    assert_same(cr.fit(formula, data, method=method, **LONG), cr.fit(formula, cohort, method=method, **LONG))
