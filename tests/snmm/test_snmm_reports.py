"""What a reader is told of an optimal regime whose treatments have labels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, flat, quiet_fit
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression
from snmm_data import simulate

import causalregimes as cr

FORMULA = """Y ~ blip(first + first:base) + blip(add + add:week8 + add:first)
| treat: first ~ base | treat: add ~ week8 | outcome: base | outcome: base + week8"""


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    (base, week8), (first, add) = random.normal(size=(2, 600)), random.integers(0, 2, (2, 600))
    outcome = random.normal(first * base + add * (2 * week8 + first))
    labels = {"first": np.where(first, "ssri", "combo"), "add": np.where(add, "yes", "no")}
    return pd.DataFrame({"base": base, "week8": week8, "age": 40, "Y": outcome, **labels})


@pytest.fixture(scope="module")
def res(data):
    return quiet_fit(FORMULA, data, maximize=False)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"week_8": 1, "first": "ssri"}, "'add' is left out.*'week8'. Rename 'week_8'"),
        ({"score": 1, "first": "ssri"}, "'add' is left out.*'week8'"),
        ({"week8": 1}, "'add' is left out.*'first'"),
    ],
)
def test_a_stage_that_is_left_out_for_a_slip_is_named(res, more, words):
    with pytest.warns(cr.DataWarning, match=words):
        assert len(res.recommend({"base": [0], **more})) == 1


@pytest.mark.parametrize("more", [{}, {"name": "Ann"}, {"first": "ssri", "age": 30}, {"week8": np.nan}])
def test_data_that_stop_at_the_first_stage_get_no_warning(res, more):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(res.recommend({"base": [0], **more})) == 1


def test_the_summary_and_the_methods_say_which_way_the_rule_was_chosen(res, data):
    assert "to minimise Y" in flat(res) and "to minimise Y" in res.methods_text()
    assert "to maximise Y (if less is better, pass maximize=False)" in flat(quiet_fit(FORMULA, data))
    effects = quiet_fit(FORMULA, data, optimal=False)
    assert "imise" not in flat(effects) + effects.methods_text()


def test_the_methods_name_each_models_stage(res):
    for words in ("first:base at stage first and", "week8 at stage add.", "Its value", "Biometrics 63(2), 447-455"):
        assert words in res.methods_text()


def test_a_blip_that_all_times_share_has_no_stage_in_the_methods():
    res = quiet_fit("Y ~ blip(A + A:X) | treat: A ~ X | outcome: X pooled", simulate("binary", 300), **LONG)
    assert "had the terms A + A:X (" in res.methods_text() and "at stage" not in res.methods_text()


def test_a_rule_says_which_label_it_counts_as_1(res, data):
    assert res.rules()[0].endswith("else combo")
    assert res.rules()[1].endswith("* first > 0, else no (first is 1 for ssri and 0 for combo)")
    for term in ("C(first)", "I(first == 'ssri')"):
        assert quiet_fit(FORMULA.replace("add:first", f"add:{term}"), data).rules()[1].endswith("else no")


def test_each_line_of_the_plot_is_the_blip_that_its_label_names(res):
    lines = {line.get_label(): line.get_data() for line in res.plot(ax=Figure().subplots()).lines}
    assert "first: ssri vs combo, by base" in lines
    for code, label in enumerate(["combo", "ssri"]):
        x, y = lines[f"add: yes vs no, by week8, if first = {label}"]
        np.testing.assert_allclose(y, res.params["add"] + res.params["add:week8"] * x + code * res.params["add:first"])


def test_a_blip_with_learners_is_not_sent_to_the_e_value(data):
    with pytest.raises(cr.OptionError, match=r"without learners=\.$"):
        quiet_fit(FORMULA, data, learners={"outcome": LinearRegression()}, seed=0).sensitivity(1)
