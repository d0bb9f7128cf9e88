import dataclasses
import pickle

import by_hand
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, MODELS, RULES, THETAS, assert_same, flat, read
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import causalregimes as cr


@pytest.fixture(scope="module")
def pair():
    """The same fit by us and by statsmodels."""
    data = by_hand.with_history(read("cohort.csv"))
    clones = by_hand.clones(data, by_hand.inverse_weights(data), THETAS)
    theirs = smf.wls("Y ~ theta + I(theta**2) + theta:V", clones, weights=clones["W"]).fit(
        cov_type="cluster", cov_kwds={"groups": clones["id"], "use_correction": False}, use_t=False
    )
    formula = f"Y ~ theta + I(theta^2) + theta:V | {MODELS}"
    return cr.fit(formula, data, method="ipw", cov_type="robust", **RULES), theirs


def test_the_usual_attributes_are_statsmodels(pair):
    ours, theirs = pair
    for name in ("params", "bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name), rtol=1e-5)
    pd.testing.assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1), check_column_type=False)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params())
    assert_allclose(ours.influence.T @ ours.influence, theirs.cov_params())
    assert_allclose(ours.tidy().iloc[:, 1:], theirs.summary2().tables[1], rtol=1e-5)
    assert_allclose(ours.tidy(exponentiate=True)[["conf_low", "conf_high"]], np.exp(theirs.conf_int()))
    assert (ours.nobs, ours.cov_type) == (read("cohort.csv")["id"].nunique(), "robust")


@pytest.mark.parametrize(
    "hypothesis",
    [
        "theta:V",
        "theta + 2*theta:V = 0.5",
        "I(theta ** 2) = -1e-1, theta = theta:V",
        ["theta = 1", "-theta:V = 0"],
        "theta = theta:V = 0",
        [0, 1, -1, 0],
        (np.eye(4)[1:], [1, 0, 0]),
    ],
)
def test_tests_are_statsmodels(pair, hypothesis):
    ours, theirs = pair
    for name in ("effect", "sd", "tvalue", "pvalue"):
        assert_allclose(
            np.ravel(getattr(ours.t_test(hypothesis), name)),
            np.ravel(getattr(theirs.t_test(hypothesis), name)),
            rtol=1e-5,
        )
    for name in ("statistic", "pvalue"):
        assert_allclose(
            getattr(ours.wald_test(hypothesis), name),
            getattr(theirs.wald_test(hypothesis, scalar=True), name),
            rtol=1e-5,
        )


def test_a_hypothesis_about_an_unknown_parameter_is_an_error(pair):
    with pytest.raises(cr.FormulaError, match="'thta' is not a parameter. Did you mean 'theta'"):
        pair[0].t_test("thta = 0")


@pytest.mark.filterwarnings("ignore:This result is an extrapolation")
def test_predictions_are_statsmodels(pair):
    new = pd.DataFrame({"theta": [0.25, 2.0], "V": [1, 0]}, index=["a", "b"])
    pd.testing.assert_series_equal(pair[0].predict(new), pair[1].predict(new))
    expected = pair[1].get_prediction(pd.DataFrame({"theta": THETAS, "V": 1}))
    assert_allclose(pair[0].regime_means({"V": [1]})[["estimate", "std_error"]].T, [expected.predicted, expected.se])
    with pytest.raises(cr.DataError, match="no column 'theta'"):
        pair[0].predict(new[["V"]])


def test_regime_means_average_the_model_over_all_subjects(cohort):
    res = cr.fit(f"B ~ theta*V | {MODELS}", cohort, family="binomial", **RULES)
    v, (a, b, c, d) = cohort.groupby("id")["V"].first(), res.params
    means = np.array([expit(a + b * theta + c * v + d * theta * v).mean() for theta in THETAS])
    assert_allclose(res.regime_means().loc[THETAS, "estimate"], means)
    assert_allclose(res.predict().mean(), means)
    assert_allclose(res.contrast(1, 0)["estimate"], means[3] - means[1])
    assert_allclose(res.contrast({"theta": 1}, {"theta": 0}, scale="ratio")["estimate"], means[3] / means[1])
    assert_allclose(res.contrast(1, 0, "odds_ratio")["estimate"], np.exp(logit(means[3]) - logit(means[1])))


@pytest.mark.parametrize(
    ("family", "scale"), [("gaussian", "difference"), ("poisson", "ratio"), ("binomial", "odds_ratio")]
)
def test_a_contrast_is_the_coefficient_of_the_family_with_its_link(cohort, family, scale):
    options = {"regimes": {"never": 0, "always": 1}, **LONG}
    found = cr.fit(f"B ~ regime | {MODELS}", cohort, **options).contrast("always", "never", scale)
    expected = cr.fit(f"B ~ regime | {MODELS}", cohort, family=family, **options).tidy(
        exponentiate=scale != "difference"
    )
    assert expected["term"][1] == "regime[T.always]"
    assert_allclose(found.iloc[0], expected.iloc[1, 1:].astype(float), rtol=1e-6)


def test_histories_are_named_by_their_levels(cohort):
    res = cr.fit(f"Y ~ cum(A) + V | {MODELS}", cohort, **LONG)
    assert_allclose(
        res.contrast(1, 0)[["estimate", "std_error"]].iloc[0], [3 * res.params["cum(A)"], 3 * res.bse["cum(A)"]]
    )
    assert_allclose(res.contrast([1, 1, 0], "0,1,0")["estimate"], res.params["cum(A)"])
    assert list(res.optimal()["history"]) == ["1,1,1", "1,1,1"]
    by = cohort.groupby("id")
    expected = res.params @ np.array([np.ones(by.ngroups), by["A"].sum(), by["V"].first()])
    with pytest.warns(cr.DataWarning, match="fewer than the 3 rows"):
        assert_allclose(res.predict(cohort.sample(frac=1, random_state=0)), expected)
    assert_allclose(res.predict(), expected[by["C"].max() == 0])


def test_the_best_rule_is_found_for_each_v_and_flagged_at_the_edge():
    """Treatment helps below L = 0 when V is 0, and always when V is 1."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"L": random.normal(size=20_000), "V": [0, 1] * 10_000, "A": random.integers(0, 2, 20_000)})
    data["Y"] = data["A"] * (5 * data["V"] - data["L"]) + random.normal(0, 0.1, 20_000)
    res = cr.fit(
        "Y ~ C(theta)*V | treat: A ~ 1 | outcome: A*(L + V) | regime: L <= theta", data, grid={"theta": [-1, 0, 1]}
    )
    assert res.optimal()[["V", "theta", "at_edge"]].to_numpy().tolist() == [[0, 0, False], [1, 1, True]]
    assert res.optimal({"V": 1}, maximize=False)["theta"].tolist() == [-1]


def test_weights_and_models_are_those_of_a_fit_by_hand(cohort):
    data = by_hand.with_history(cohort)
    res = cr.fit(f"Y ~ theta | {MODELS}", cohort, **RULES)
    clones = by_hand.clones(data, by_hand.inverse_weights(data), THETAS).pivot(index="id", columns="theta", values="W")
    assert_allclose(res.weights, clones.reindex(res.weights.index).fillna(0))
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data["id"], "use_correction": False}}
    assert_same(res.models["treat"], smf.logit("A ~ L + A_lag", data).fit(disp=0, **errors))
    assert_same(res.models["outcome[t=2, theta=1]"], smf.ols("Y ~ V + L*A", data.query("t == 2")).fit(cov_type="HC0"))
    assert len(res.models) == 2 + 3 * 4
    assert all("std err" in model.summary().as_text() for model in res.models.values())


def test_the_summary_says_what_was_estimated_and_how(cohort):
    res = cr.fit(f"Y ~ theta | {MODELS}", cohort, **RULES)
    counts = f"Subjects: {cohort['id'].nunique():,} Rows: {len(cohort):,}"
    for words in (
        "if everyone followed",
        "nobody were censored",
        "Doubly robust",
        "sandwich",
        counts,
        "reference level",
    ):
        assert words in flat(res)
    summary = res.summary()
    for text in (str(summary), summary.as_html(), summary.as_latex(), res._repr_html_(), summary.tables[1].as_text()):
        assert f"{res.params['theta']:.4f}" in text


def test_a_label_cannot_become_a_spreadsheet_formula(complete):
    res = cr.fit("Y ~ cum(A) + `=1+1` | treat: A ~ L", complete.assign(**{"=1+1": complete["V"]}), **LONG)
    assert "\n'=1+1," in res.summary().as_csv()


def test_results_pickle_with_the_users_own_functions(cohort):
    twice = lambda x: 2 * x  # noqa: E731, F841
    options = {**RULES, "regimes": lambda history, theta: history["L"] <= theta}
    res = cr.fit(f"Y ~ twice(theta) + np.exp(V) | {MODELS}", cohort, **options)
    copy = pickle.loads(pickle.dumps(res))
    assert str(copy.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(copy.regime_means(), res.regime_means())


def test_results_do_not_change_with_what_they_hand_out_or_with_the_data(cohort):
    res = cr.fit(f"Y ~ cum(A) + V | {MODELS}", cohort, method="ipw", **LONG)
    expected = cr.fit(f"Y ~ cum(A) + V | {MODELS}", cohort.copy(), method="ipw", **LONG)
    params = res.params
    params.iloc[0] = 99
    cohort.loc[:, "V"] = 5
    pd.testing.assert_frame_equal(res.regime_means(), expected.regime_means())


def test_a_spec_is_frozen_and_serves_several_data_sets(cohort, complete):
    spec = cr.ModelSpec(f"Y ~ theta | {MODELS}", **RULES)
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.formula = "Y ~ 1"
    for data in (cohort, complete):
        assert_same(spec.fit(data), cr.fit(spec.formula, data, **RULES))


def test_a_grid_may_hold_infinities_and_inexact_numbers(complete):
    options = {**RULES, "grid": {"theta": [-np.inf, 0.1 + 0.2, np.inf]}}
    res = cr.fit("Y ~ C(theta) | treat: A ~ L", complete, **options)
    named = cr.fit("Y ~ regime | treat: A ~ L", complete, regimes={"never": 0, "low": "L <= 0.3", "always": 1}, **LONG)
    assert_allclose(res.contrast(0.3, np.inf), named.contrast("low", "always"))
    with pytest.raises(cr.DataError, match="'theta' is not a finite number"):
        cr.fit("Y ~ theta | treat: A ~ L", complete, **options)


def test_fits_side_by_side(cohort):
    fits = [cr.fit(f"Y ~ {terms} | {MODELS}", cohort, **RULES) for terms in ("theta", "V")]
    table = cr.summary_col(fits)
    for text in (table.as_text(), table.as_html(), table.as_latex(), table.as_csv()):
        assert all(f"{b:.4f} ({se:.4f})" in text for res in fits for b, se in zip(res.params, res.bse, strict=True))
    assert r"V &  & " in table.as_latex()
    assert "{lrr}" in table.as_latex()
    with pytest.raises(cr.OptionError, match="list or a dict"):
        cr.summary_col(fits[0])


def test_a_contrast_beyond_the_grid_is_a_warning():
    sim = cr.datasets.start_stop()
    res = cr.fit("Y ~ theta | treat: A ~ L + A_lag", sim.data, **LONG, regimes="L <= theta", grid={"theta": [0, 1]})
    assert res.contrast(0.5, 0)["estimate"].item() == pytest.approx(res.params["theta"] / 2)
    with pytest.warns(cr.PositivityWarning, match="grid of 'theta' runs from 0 to 1"):
        res.contrast(3, 0)


def test_a_history_that_stops_a_treatment_nobody_stops_is_a_warning():
    data = cr.datasets.start_stop().data
    data["A"] = data.groupby("id")["A"].cummax()
    res = cr.fit("Y ~ cum(A) | treat: A ~ L if A_lag == 0", data, **LONG)
    assert res.contrast([0, 0, 1], 0)["estimate"].item() == pytest.approx(res.params["cum(A)"])
    with pytest.warns(cr.PositivityWarning, match="nobody takes 1 and then 0"):
        res.contrast([1, 0, 0], 0)
