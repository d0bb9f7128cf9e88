"""Columns that were computed from the current treatment, and the covariates that only look so."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import LONG
from slip_data import ARMS, as_wide, world
from slip_helpers import (
    BY_REGIME,
    FOR_GOOD,
    FREE,
    TREAT,
    assert_contrast,
    said,
    said_or_raised,
)

import causalregimes as cr

TOTAL = FREE.assign(total=FREE.groupby("id")["A"].cumsum())


def derived_columns(data):
    a, by = data["A"], data["id"]
    total = a.groupby(by).cumsum()
    return {
        "copy": a,
        "total": total,
        "ever": total > 0,
        "mean": total / (data["t"] + 1),
        "product": a * data["L"],
        "product with a column outside the formula": a * data["V"],
        "label": pd.Series(np.where(a > 0, "on", "off")),
        "whole study": a.groupby(by).transform("sum"),
        "ever in the study": a.groupby(by).transform("max"),
        "milligrams": (a * (2 + data["L"].abs())).groupby(by).cumsum(),
        "switched": a != a.groupby(by).shift(fill_value=0),
    }


def smart(n=3000):
    """Responders carry on, and the others are randomised again. Adding gains 1 over switching."""
    random = np.random.default_rng(0)
    first, responds = random.binomial(1, 0.5, n), random.binomial(1, 0.4, n)
    second = np.where(responds == 1, "continue", random.choice(["add", "switch"], n))
    second = pd.Categorical(second, ["continue", "add", "switch"])
    return pd.DataFrame({"A0": first, "R1": responds, "A1": second, "Y": (second == "add") + random.normal(size=n)})


def below(history, column, most=2):
    return history[column] < most


@pytest.mark.parametrize("kind", derived_columns(FREE))
@pytest.mark.parametrize("data", [FREE, FOR_GOOD], ids=["free", "for good"])
def test_a_column_made_from_the_current_treatment_is_a_warning(kind, data):
    formula, data = "Y ~ regime | treat: A | outcome: L + cum(A) + X", data.assign(X=derived_columns(data)[kind])
    assert "'X' is a function of the current" in said(formula, data, **BY_REGIME)


@pytest.mark.parametrize(
    ("formula", "kind", "options"),
    [
        ("Y ~ regime | treat: A ~ L + X", "total", BY_REGIME),
        ("Y ~ X | regime: L > 0 | treat: A ~ L", "ever in the study", LONG),
        ("Y ~ blip(A) | treat: A ~ L | outcome: L + X", "product", LONG),
        ("Y ~ blip(A + A:X) | treat: A ~ L", "total", LONG),
    ],
)
def test_every_model_is_checked_for_such_a_column(formula, kind, options):
    assert "'X' is a function" in said(formula, FREE.assign(X=derived_columns(FREE)[kind]), **options)


@pytest.mark.parametrize("kind", ["total", "product", "whole study"])
def test_a_column_made_from_a_dose_is_a_warning(kind):
    data = world(habit="dose")
    formula = "Y ~ blip(A) | treat: A ~ L | outcome: L + X"
    assert "'X' is a function" in said(formula, data.assign(X=derived_columns(data)[kind]), **LONG, optimal=False)


def test_in_wide_data_a_total_is_a_warning_only_at_the_stage_that_it_includes():
    wide = as_wide(FREE.assign(X=derived_columns(FREE)["total"]))
    formula = "Y ~ regime | treat: A0 ~ L0 | treat: A1 ~ L1 + X0 | outcome: L0 + A0 | outcome: L1 + A1 + {}".format
    assert "'X1' is a function" in said(formula("X1"), wide, regimes=ARMS)
    assert not said(formula("X0"), wide, regimes=ARMS)


def test_the_term_offered_for_a_ready_made_total_gives_the_truth():
    formula, data = "Y ~ regime | treat: A | outcome: L + {}".format, FREE.assign(X=derived_columns(FREE)["total"])
    (term,) = re.findall("Write (.*) in its place", said(formula("X"), data, **BY_REGIME))
    assert_contrast(3, formula(term), data)


@pytest.mark.parametrize("kind", ["copy", "total", "product", "milligrams"])
@pytest.mark.parametrize("data", [FREE, FOR_GOOD], ids=["free", "for good"])
def test_a_column_made_from_earlier_treatment_is_a_covariate(kind, data):
    data = data.assign(X=derived_columns(data)[kind].groupby(data["id"]).shift(fill_value=0))
    assert not said("Y ~ regime | treat: A | outcome: L + cum(A) + X", data, **BY_REGIME)


@pytest.mark.parametrize("forced", [0, 1])
def test_a_covariate_that_forces_the_treatment_is_a_covariate(forced):
    data = FREE.assign(X=(FREE["L"] > 0.5) * 1, A=FREE["A"].mask(FREE["L"] > 0.5, forced))
    assert not said("Y ~ regime | treat: A | outcome: L + cum(A) + X", data, **BY_REGIME)


def test_a_trial_that_randomises_non_responders_again_fits_without_a_warning():
    regimes = {"switch": [1, "switch"], "add": [1, "add"]}
    res = cr.fit("Y ~ regime | treat: A0 ~ 1 | treat: A1 ~ 1 if R1 == 0", smart(), regimes=regimes)
    assert abs(res.params.iloc[1] - 0.6) < 3 * res.bse.iloc[1]


def test_in_large_data_a_column_that_differs_by_arm_is_found_even_if_the_treated_come_last():
    data = world(5000, periods=1).assign(X=lambda d: (d["A"] - 0.5) * d["L"])
    for frame in (data, data.sort_values("A", ignore_index=True)):
        assert "'X' is a function" in said("Y ~ A | treat: A ~ L | outcome: A + L + X", frame, method="gcomp")


@pytest.mark.parametrize("data", [FREE, world(habit="for good")], ids=["free", "for good"])
def test_a_product_with_no_treatment_is_a_warning_and_the_term_offered_gives_the_truth(data):
    data = data.assign(X=(1 - data["A"]) * (data["L"] + 2), M=data["L"] + 2)
    data["Y"] += data.groupby("id")["X"].transform("last")
    formula, options = "Y ~ regime | treat: A | outcome: L + cum(A) + {}".format, {**LONG, "regimes": ARMS}
    (term,) = re.findall("'X' is a function.* Write (.*) in its place", said(formula("X"), data, **options))
    found = cr.fit(formula(term), data, **options).contrast("always", "never").iloc[0]
    assert abs(found["estimate"] - (3 - 2)) < 4 * found["std_error"]
    assert "is a function" not in said(formula("lag(X)"), data, **options)


def test_a_column_that_holds_the_next_treatment_is_a_warning():
    data = FREE.assign(X=FREE.groupby("id")["A"].shift(-1, fill_value=0))
    assert "'X' is a function" in said("Y ~ regime | treat: A ~ L + X", data, **LONG, regimes=ARMS)


@pytest.mark.parametrize(
    ("slip", "sound"),
    [
        ("total < 2", "lag(total, fill=0) < 2"),
        ([1, "total < 2", 0], [1, "lag(total) < 1", 0]),
        (lambda h: h.total < 2, lambda h: h.groupby("id").total.shift(fill_value=0) < 2),
        (partial(below, column="total"), partial(below, column="L")),
    ],
)
def test_a_rule_that_reads_a_ready_made_total_is_a_warning(slip, sound):
    formula, warning = f"Y ~ regime | {TREAT}", "'total' is a function of the current.* the regime"
    assert re.search(warning, said_or_raised(formula, TOTAL, **LONG, regimes={"never": 0, "some": slip}))
    assert not said_or_raised(formula, TOTAL, **LONG, regimes={"never": 0, "some": sound})


@pytest.mark.parametrize(("column", "is_slip"), [("total0", False), ("total1", True)])
def test_in_wide_data_a_rule_may_read_the_total_of_earlier_stages(column, is_slip):
    formula = "Y ~ 1 | treat: A0 ~ L0 | treat: A1 ~ L1 + A0"
    for rule in (["L0 > 0", f"{column} < 2 * (L1 > 0)"], lambda h: np.where(h.stage, h[column] < 1, h.L0 > 0)):
        assert ("is a function" in said(formula, as_wide(TOTAL), regimes=rule)) == is_slip


@pytest.mark.parametrize(
    "column", ["(A - 0.5) * L", "A * (L > 0)", "(1 - A) * (L < 0.3)", "L + 2 * A", "exp(L * (1 + A))"]
)
@pytest.mark.parametrize("is_wide", [False, True], ids=["long", "wide"])
def test_a_column_that_follows_a_covariate_differently_in_each_arm_is_a_warning(column, is_wide):
    data = FREE.assign(X=FREE.eval(column, engine="python"))
    formula = "Y ~ regime | treat: A ~ L | outcome: L + cum(A) + X"
    if is_wide:
        formula = "Y ~ regime | treat: A2 ~ L2 | outcome: L2 + A2 + X2"
    message = said(formula, as_wide(data) if is_wide else data, regimes=ARMS, **({} if is_wide else LONG))
    assert f"'X{'2' * is_wide}' is a function" in message


@pytest.mark.parametrize("column", ["L > 0", "L**3", "L**2", "L * V", "L > 2.5"])
@pytest.mark.parametrize("forces", [False, True])
def test_a_function_of_covariates_alone_is_no_warning_even_if_it_forces_treatment(column, forces):
    data = FREE.assign(X=FREE.eval(column, engine="python").astype(float))
    data["A"] |= ((data["X"] > 0.5) & forces).astype(int)
    formula = "Y ~ regime | treat: A | outcome: L + cum(A) + X"
    assert "is a function" not in said(formula, data, **LONG, regimes=ARMS)
