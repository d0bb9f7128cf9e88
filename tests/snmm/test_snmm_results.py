import pickle
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, flat, quiet_fit
from numpy.testing import assert_allclose
from snmm_data import TRUTH, simulate

import causalregimes as cr
from causalregimes._inference.newton import NoSolution

matplotlib.use("Agg")
SIM = cr.datasets.azt_trial(2000)


@pytest.fixture(scope="module")
def azt():
    return cr.fit(SIM.formula, SIM.data)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def fit_kind(kind, blip=None, **options):
    return cr.fit(
        f"Y ~ blip({blip or TRUTH[kind][0]}) | treat: A ~ X | outcome: X", simulate(kind, 3000), **LONG, **options
    )


def test_a_recommendations_gain_is_the_size_of_the_blip(azt):
    advice, test = azt.recommend({"X1": [100, 400]}), azt.t_test([[1, 100, 0, 0], [-1, -400, 0, 0]])
    assert advice[["treatment", "rival"]].to_numpy().tolist() == [[1, 0], [0, 1]]
    assert_allclose(advice[["gain", "std_error"]].T, [test.effect, test.sd])
    assert_allclose(advice[["conf_low", "conf_high"]], test.conf_int())


def test_new_data_get_a_row_for_each_decision_that_they_have_reached(azt):
    new = pd.DataFrame({"X1": [100, 400, 400], "A1": [1, 0, np.nan], "X2": [200, 300, np.nan]}, index=list("abc"))
    assert azt.recommend(new).index.tolist() == [("a", "A1"), ("b", "A1"), ("b", "A2"), ("c", "A1")]
    assert azt.recommend({"X2": [300], "A1": [0]}).index.tolist() == [(0, "A2")]
    pd.testing.assert_frame_equal(azt.recommend(SIM.data), azt.recommend())
    with pytest.raises(cr.DataError, match="no column 'A1'"):
        azt.recommend({"X2": [300]})
    with pytest.raises(cr.DataError, match="holds no decision"):
        azt.recommend({"age": [30]})


def test_long_new_data_bring_their_history():
    data = simulate("binary", 2000)
    res = cr.fit("Y ~ blip(A + A:X + A:X_lag) by time | treat: A ~ X if t > 0", data, **LONG)
    new = pd.DataFrame({"id": 7, "t": [0, 1], "X": [2.0, -1.0], "A": [1, np.nan]})
    expected = abs(res.params[["A[t=1]", "A:X[t=1]", "A:X_lag[t=1]"]] @ [1, -1, 2])
    assert res.recommend(new)["gain"].to_dict() == {(7, 1): pytest.approx(expected)}
    assert res.recommend({"t": 1, "X": -1, "X_lag": 2})["gain"].tolist() == [pytest.approx(expected)]
    with pytest.raises(cr.DataError, match="rows are lacking"):
        res.recommend(new[1:])
    with pytest.raises(cr.DataError, match="never saw"):
        res.recommend(new.assign(t=[0, 9]))


def test_the_best_level_is_given_by_its_label():
    res = fit_kind("multinomial")
    assert list(res.params.index) == ["A[T.b]", "A[T.c]", "A[T.b]:X", "A[T.c]:X"]
    advice = res.recommend({"X": [-2, 2]})
    assert advice[["treatment", "rival"]].to_numpy().tolist() == [["b", "a"], ["c", "a"]]
    assert_allclose(advice["gain"], [res.params @ [1, 0, -2, 0], res.params @ [0, 1, 0, 2]])


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.filterwarnings("ignore:This result is an extrapolation")
def test_the_best_dose_is_the_best_of_the_observed_range(maximize):
    data = simulate("dose", 3000)
    res = quiet_fit("Y ~ blip(A + I(A^2) + A:X) | treat: A ~ X", data, maximize=maximize, **LONG)
    doses, x = np.linspace(data["A"].min(), data["A"].max(), 100_001), np.array([-30, -1, 0, 2, 30])
    blips = np.outer(res.params["A"] + res.params["A:X"] * x, doses) + res.params["I(A ** 2)"] * doses**2
    assert_allclose(
        res.recommend({"X": x})["treatment"], doses[(blips if maximize else -blips).argmax(axis=1)], atol=1e-3
    )


def test_a_thresholds_limits_are_where_the_blip_becomes_significant(azt):
    found = re.fullmatch(r"A1: treat when X1 < (\S+) \(95% CI (\S+) to (\S+)\)", azt.rules()[0])
    threshold, low, high = map(float, found.groups())
    assert threshold == round(-azt.params["A1"] / azt.params["A1:X1"])
    for outside, inside in ((low - 0.5, low + 0.5), (high + 0.5, high - 0.5)):
        assert (azt.recommend({"X1": [outside, inside]})["conf_low"] > 0).tolist() == [True, False]
    assert str(azt.rules()).count("\n") == 1


@pytest.mark.parametrize(
    ("kind", "blip", "words"),
    [
        ("binary", "A", r"treat (everyone|no one) \(gain N, 95% CI N to N\)"),
        ("binary", "A + A:I(X > 0.3)", r"treat when I\(X > 0.3\) is 0"),
        ("binary", "A + A:X + A:t", r"treat when N - N \* X [+-] N \* t > 0"),
        ("binary", "A + I(A*X)", r"give the A that makes N \* A \+ N \* I\(A \* X\) greatest"),
        ("ordinal", None, r"give the level whose blip is greatest \(a: 0; b: N - N \* X; c: N \+ N \* X\)"),
        ("binary", "A + A:C(X > 0.3)", r"treat when C\(X > 0.3\) is not True"),
        ("dose", None, r"give A = N \+ N \* X, kept between N and N"),
        ("dose", "A + A:X", r"give A = N when N \+ N \* X > 0, else N"),
    ],
)
@pytest.mark.filterwarnings("ignore::causalregimes.ConvergenceWarning")
def test_each_shape_of_blip_has_its_words(kind, blip, words):
    assert re.fullmatch("every time: " + words.replace("N", r"-?[0-9.]+"), fit_kind(kind, blip).rules()[0])


def test_rules_use_the_labels_and_the_direction():
    data = SIM.data.assign(A1=SIM.data["A1"].map({0: "wait", 1: "zidovudine"}), Y=-SIM.data["Y"])
    res = cr.fit(SIM.formula, data, maximize=False)
    assert re.fullmatch(r"A1: give zidovudine when X1 < 2\d\d \(.*\), else wait", res.rules()[0])


def test_regrets_and_blips_follow_from_the_coefficients(azt):
    gain = (azt.params["A2"] + azt.params["A2:X2"] * SIM.data["X2"]) * (SIM.data["A1"] == 0)
    assert_allclose(azt.regrets["A2"], gain.clip(0) - gain * SIM.data["A2"], atol=1e-9)
    assert_allclose(azt.predict().xs("A2", level="stage"), (gain * SIM.data["A2"])[SIM.data["A1"] == 0], atol=1e-9)


def test_without_optimal_blips_the_value_is_that_of_no_treatment():
    res = cr.fit(SIM.formula, SIM.data, optimal=False)
    assert_allclose(
        res.value().loc["reference treatment", "estimate"], (SIM.data["Y"] - res.predict().groupby("row").sum()).mean()
    )
    with pytest.raises(cr.OptionError, match="optimal=True"):
        res.rules()


def test_nonregularity_is_the_share_of_intervals_that_hold_zero(azt):
    expected = (azt.recommend(alpha=0.01)["conf_low"] <= 0).groupby("stage").mean()
    assert_allclose(azt.nonregularity(0.01), expected)


def test_many_unclear_decisions_bring_a_warning_whose_cure_works():
    sim = cr.datasets.azt_cohort()
    with pytest.warns(cr.ConvergenceWarning, match="m='auto'"):
        res = cr.fit(sim.formula, sim.data)
    assert "m-out-of-n" in flat(res)
    m = int(np.ceil(2131 ** ((1 + 0.1 * (1 - res.nonregularity()["A2"])) / 1.1)))
    options = {"cov_type": "bootstrap", "n_boot": 50, "seed": 0}
    auto = cr.fit(sim.formula, sim.data, m="auto", **options)
    assert f"resamples of {m:,}" in flat(auto)
    assert_allclose(auto.bse, cr.fit(sim.formula, sim.data, m=m, **options).bse)


def test_m_out_of_n_intervals_are_as_wide_as_m_subjects_make_them(azt):
    """From 1,000 resamples, a width has a standard error of about 3%."""
    res = cr.fit(SIM.formula, SIM.data, cov_type="bootstrap", m=1000, n_boot=1000, seed=0)
    assert_allclose(res.bse, azt.bse, rtol=0.12)
    assert_allclose(np.diff(res.conf_int()), np.sqrt(2) * np.diff(azt.conf_int()), rtol=0.12)


def test_the_blip_plot_draws_each_stages_blip(azt):
    ax = azt.plot()
    x, y = ax.lines[1].get_data()
    assert_allclose(y, azt.params["A2"] + azt.params["A2:X2"] * x)
    assert azt.plot("blip", ax=ax) is ax
    assert azt.plot(stage="A2").get_xlabel() == "X2"


@pytest.mark.parametrize(
    ("kind", "blip"), [("ordinal", None), ("dose", None), ("binary", "A"), ("binary", "A + A:X + A:X_lag")]
)
@pytest.mark.filterwarnings("ignore::causalregimes.ConvergenceWarning")
def test_every_shape_of_blip_can_be_drawn(kind, blip):
    assert fit_kind(kind, blip).plot().get_legend().get_texts()[0].get_text().startswith("every time")


def test_each_imor_profile_is_least_at_the_estimate():
    res = cr.fit(SIM.formula, SIM.data, method="imor")
    for ax, estimate in zip(res.plot("profile"), res.params, strict=True):
        x, y = ax.lines[0].get_data()
        assert x[np.argmin(y)] == pytest.approx(estimate)
    assert res.plot("profile", term="A2").get_xlabel() == "A2"


def test_a_search_that_fails_says_so(monkeypatch):
    def fail(*_):
        raise NoSolution

    monkeypatch.setattr("causalregimes._snmm.estimators.additive.Additive._search", fail)
    with pytest.raises(cr.EstimationError, match="Iterative minimization.*did not converge for A1, A2"):
        cr.fit(SIM.formula, SIM.data, method="imor")


def test_results_pickle_and_show_their_models(azt):
    copy = pickle.loads(pickle.dumps(azt))
    assert copy.rules() == azt.rules()
    assert list(copy.models) == ["treat[A1]", "treat[A2]", "outcome[A1]", "outcome[A2]"]
    assert all((model.bse > 0).all() for model in copy.models.values())


TREAT = "treat: A1 ~ X1 | treat: A2 ~ X2 if A1 == 0"


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (f"Y ~ blip(A1) + blip(A2 + X2) | {TREAT}", {}, "blip for A2, the term 'X2' lacks the treatment"),
        (f"Y ~ blip(A2) + blip(A1) | {TREAT}", {}, "blip for A1, the term 'A2' lacks"),
        (f"Y ~ blip(A1) + blip(A2 + A2:A1) | {TREAT}", {}, "blip for A2, 'A2:A1' is aliased"),
        ("Y ~ blip(A1) + blip(A2) | treat: A1 ~ 1 | treat: A2 ~ 1 if A1 == 1", {}, "never varies at A2"),
        (f"Y ~ blip(A1) | {TREAT}", {}, "the stage of 'A2' has none"),
        (f"Y ~ blip(A1) + blip(A2) | {TREAT} | outcome: 1 | outcome: 1 | outcome: 1", {}, r"2 stages \(A1, A2\)"),
        (f"Y ~ blip(A1) + X1 | {TREAT}", {}, r"belongs inside blip\(\)"),
        (f"Y ~ blip(A1) + blip(A2) | {TREAT} | outcome: A1", {}, "'A1' is not decided yet"),
        (f"Y ~ blip(A1) + blip(A2) | {TREAT} | regime: 1", {}, "takes no regime: clause"),
        ("Y ~ blip(X2 + I(X2^3)) | treat: X2 ~ X1", {}, "neither linear nor quadratic"),
        ("Y ~ blip(C(arm)) | treat: arm ~ X1", {}, r"multinomial\(arm\)"),
        ("Y ~ blip(I(arm > 0)) | treat: arm ~ X1", {}, r"multinomial\(arm\)"),
        ("Y ~ blip(A1) | treat: A1 ~ copy", {}, "blip for A1 cannot be estimated"),
        ("Y ~ blip(A1) | treat: A1", {}, "needs the treatment model"),
        (SIM.formula, {"family": "binomial"}, "identity or the log link"),
        (SIM.formula, {"truncate": 10}, "does not apply"),
        (SIM.formula, {"method": "ipw"}, "Use one of 'gest'"),
        (SIM.formula, {"method": "dwols", "piecewise": True}, "needs method='gest'"),
        (SIM.formula, {"method": "imor", "optimal": False}, "needs optimal=True"),
        (SIM.formula, {"maximize": "no"}, "True or False"),
        ("Y ~ A1 | treat: A1 ~ X1", {"maximize": False}, "does not apply"),
    ],
)
def test_bad_input_is_an_error_that_names_the_stage(formula, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(formula, SIM.data.assign(copy=SIM.data["A1"], arm=SIM.data.index % 3), **options)


def test_a_level_that_nobody_took_at_a_stage_is_never_recommended():
    data = simulate("ordinal", 3000, periods=2).assign(A=lambda d: d["A"].cat.codes)
    data["A"] = data["A"].clip(upper=1 + data["t"])
    res = quiet_fit("Y ~ blip(A + A:X) by time | treat: ordinal(A) ~ X by time", data, **LONG)
    assert res.recommend().groupby("t")["treatment"].max().tolist() == [1, 2]


def test_a_rule_as_printed_is_the_rule_that_was_fitted():
    data = simulate("binary", 3000, periods=1).assign(year=lambda d: 2015 + d["id"] % 6)
    data["Y"] += 0.6 * data["A"] * (data["year"] - 2017.5)
    res = cr.fit("Y ~ blip(A + A:X + A:year) | treat: A ~ X | outcome: X", data)
    printed = data.eval(res.rules()[0].removeprefix("A: treat when "))
    assert (printed.to_numpy() == res.recommend()["treatment"]).mean() > 0.998


def test_a_rule_gives_its_condition_and_no_threshold_beyond_the_data():
    res = cr.fit(SIM.formula, SIM.data.assign(Y=SIM.data["Y"] + 5000 * SIM.data["A2"]))
    assert res.rules()[1] == "A2, if A1 == 0: treat everyone, within the range of the data"


def test_a_decision_yet_to_be_made_is_not_taken_for_an_absent_stage():
    data = SIM.data.assign(A2=SIM.data["A2"].mask(SIM.data["A1"] == 1), age=SIM.data.index % 40)
    res = cr.fit(SIM.formula.replace("A1 == 0", "not isna(A2)").replace("A2:X2", "A2:X2 + A2:age"), data)
    assert res.recommend({"X2": [200], "age": [30]}).index.tolist() == [(0, "A2")]
    assert res.recommend({"X1": [200], "age": [30]}).index.tolist() == [(0, "A1")]


def test_new_data_give_the_last_treatment_by_its_label_or_its_rows():
    data = simulate("binary", 2000).assign(A=lambda d: d["A"].map({0: "no", 1: "yes"}))
    res = cr.fit("Y ~ blip(A + A:X + A:A_lag) | treat: A ~ X | outcome: X", data, **LONG)
    assert_allclose(res.recommend({"X": 1, "A_lag": "yes"})["gain"], abs(res.params.sum()))
    for new, words in (({"X": 1, "A_lag": 7}, "never saw"), ({"id": 1, "t": 9, "X": 0}, "rows are lacking")):
        with pytest.raises(cr.DataError, match=words):
            res.recommend(new)
