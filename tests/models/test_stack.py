"""The built-in super learner: what it learns, what it withstands, and how a fit uses it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax
from sklearn import config_context
from sklearn.linear_model import LinearRegression

import causalregimes as cr
from causalregimes._models.training.stack import Rows, inner_folds, stack_means, stack_probabilities
from causalregimes._models.training.stack_response import Response

pytestmark = pytest.mark.filterwarnings("error")
ARMS = {"regimes": {"never": 0, "always": 1}, "folds": 2}


def rows_of(x, weights=None, units=None):
    units = np.arange(len(x)) if units is None else units
    return Rows(pd.DataFrame(x), np.ones(len(x)) if weights is None else weights, units[:, None])


def curved(n, seed=0):
    """Linear terms miss the confounding by X squared. The effect of A is 1."""
    random = np.random.default_rng(seed)
    x, z = random.uniform(-2, 2, (2, n))
    a = (random.random(n) < expit(0.7 * x**2 - 1 + 0.4 * z)) * 1
    return pd.DataFrame({"X": x, "Z": z, "A": a, "Y": a + x**2 + z + random.normal(size=n)})


def test_dr_with_the_stack_removes_the_bias_that_linear_terms_leave():
    formula, data = "Y ~ regime | treat: A ~ X + Z | outcome: X + Z + A", curved(2000)
    linear = cr.fit(formula, data, regimes=ARMS["regimes"], ignore="imbalance-after-weighting")
    learnt = cr.fit(formula, data, **ARMS, learners="stack")
    errors = [abs(res.params.iloc[1] - 1) / res.bse.iloc[1] for res in (linear, learnt)]
    assert errors[0] > 8 and errors[1] < 3


def test_the_probabilities_of_many_levels_are_near_the_truth():
    random = np.random.default_rng(0)
    x = random.uniform(-2, 2, (3000, 2))
    truth = softmax(np.column_stack([0 * x[:, 0], x[:, 0] ** 2 - 1, x[:, 0] * x[:, 1] / 2]), axis=1)
    codes = (random.random((3000, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    learnt = stack_probabilities(rows_of(x[:2000]), codes[:2000], 0)(x[2000:])
    np.testing.assert_allclose(learnt.sum(axis=1), 1)
    assert np.abs(learnt - truth[2000:]).mean() < 0.04


def test_a_corrected_risk_is_not_clipped():
    x, y = np.repeat([[0.0], [1.0]], 1000, axis=0), np.r_[np.tile([-4, 3], 500), np.tile([-2, 6], 500)]
    np.testing.assert_allclose(stack_means(rows_of(x), y, 0)([[0], [1]]), [-0.5, 2], atol=0.05)


@pytest.mark.parametrize("top", [1, 0.5, 7])
def test_sampling_weights_give_the_weighted_means(top):
    x, y = np.repeat([[0.0], [1.0]], 1200, axis=0), np.r_[np.tile([0, 1], 600), np.tile([0, 0, 0, 1], 300)]
    learnt = stack_means(rows_of(x, 1 + 2.0 * y), top * y, 0)([[0], [1]])
    np.testing.assert_allclose(learnt / top, [3 / 4, 1 / 2], atol=0.01)


def test_a_small_group_that_is_all_treated_keeps_a_chance_of_no_treatment():
    x, y = np.repeat([[0.0], [1.0]], [500, 24], axis=0), np.r_[np.tile([0, 0, 0, 1], 125), np.ones(24)]
    assert 0.9 < stack_means(rows_of(x), y, 0)([[1]])[0] < 24.5 / 25


def test_it_does_not_learn_who_is_who():
    random, units = np.random.default_rng(0), np.tile(np.arange(90), 25)
    x, y = random.normal(size=(90, 3))[units], random.normal(size=90)[units]
    by_subject, by_row = (stack_means(rows_of(x, units=each), y, 0)(x).std() for each in (units, None))
    assert by_subject < 0.5 < 0.8 < by_row


@pytest.mark.parametrize("width", [1, 2])
def test_no_weights_on_a_grid_are_better_than_those_chosen(width):
    random = np.random.default_rng(0)
    truth = random.uniform(0.2, 0.8, 300)
    y, guesses = (random.random(300) < truth) * 1.0, truth + random.uniform(-0.19, 0.19, (3, 300))
    y, guesses = (np.stack([1 - each, each], axis=-1)[..., -width:] for each in (y, guesses))
    response = Response(y, random.uniform(1, 3, 300), np.arange(300))
    grid = [np.array([a, b, 20 - a - b]) / 20 for a in range(21) for b in range(21 - a)]
    chosen, *others = (response.loss(np.tensordot(w, guesses, 1)) for w in [response.best_weights(guesses), *grid])
    assert chosen <= min(others) + 1e-6


@given(st.lists(st.tuples(st.integers(0, 9), st.booleans()), min_size=1, max_size=40), st.sampled_from([1, 2, 5]))
def test_inner_folds_keep_units_together_and_share_out_the_events(rows, n_clusters):
    subjects, events = np.array([*rows, *((subject, 0) for subject in range(10))]).T
    fold = inner_folds(np.eye(2)[events], np.column_stack([subjects % n_clusters, subjects]), 0)
    units = subjects % n_clusters if n_clusters >= 3 else subjects
    assert set(fold) == {0, 1, 2} and len(set(zip(units, fold, strict=True))) == len(set(units))
    if 2 * events.sum() < len(events):
        assert len(set(fold[events == 1])) == min(len(set(units[events == 1])), 3)


FEATURES = {
    "constant": lambda random, n: np.full((n, 2), 0.1),
    "binary": lambda random, n: random.integers(0, 2, (n, 3)) * 1.0,
    "copies": lambda random, n: np.repeat(random.normal(size=(n, 1)), 2, axis=1),
    "mostly 0": lambda random, n: 1e9 * random.lognormal(0, 3, (n, 2)) * (random.random((n, 2)) < 0.1),
    "forty": lambda random, n: random.normal(size=(n, 40)),
}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([2, 3, 7, 40, 150]), st.sampled_from(list(FEATURES)), st.integers(0, 99), st.data())
def test_probabilities_lie_strictly_between_0_and_1_on_any_data(n, kind, seed, data):
    random = np.random.default_rng(seed)
    x, events = FEATURES[kind](random, n), data.draw(st.sampled_from([1, n // 2]))
    y = np.argsort(np.argsort(x[:, 0])) < events  # perfectly separated, or a single event
    units = np.arange(n) // data.draw(st.sampled_from([1, 4]))
    learnt = stack_means(rows_of(x, random.lognormal(size=n), units), y * 1.0, seed)(np.vstack([x, 50 * x, -50 * x]))
    assert ((learnt > 0) & (learnt < 1)).all()


def test_the_numbers_depend_on_the_seed_and_not_on_the_jobs_or_the_configuration():
    def fitted(**more):
        data = curved(300).assign(w=1 + np.arange(300) % 3, site=np.arange(300) % 40)
        formula = "Y ~ regime | treat: A ~ X + Z | outcome: X + Z + A"
        return cr.fit(formula, data, **ARMS, learners="stack", weights="w", cluster="site", **more)

    first = fitted(seed=1)
    with config_context(transform_output="pandas", enable_metadata_routing=True):
        np.testing.assert_array_equal(fitted(seed=1, n_jobs=2).params, first.params)
    assert (fitted(seed=2).params != first.params).all()


def test_clauses_without_covariates_are_left_as_they_are():
    data = curved(300).assign(A=np.arange(300) % 2)
    for treat in ("1", "known(0.5)"):
        formula = f"Y ~ regime | treat: A ~ {treat} | outcome: X + A"
        res = cr.fit(formula, data, **ARMS, learners="stack")
        assert_same(res, cr.fit(formula, data, **ARMS, learners={"outcome": "stack"}))
        assert "Learners: outcome: stack; cross-fitted" in " ".join(str(res.summary()).split())
        with pytest.raises(cr.OptionError, match="no treat: clause has a covariate"):
            cr.fit(formula, data, **ARMS, learners={"treat": "stack"})
    with pytest.raises(cr.OptionError, match="nothing to learn from"):
        cr.fit("Y ~ regime | treat: A ~ 1", data, **ARMS, learners="stack")
    with pytest.raises(cr.OptionError, match="takes 'stack'"):
        cr.fit(formula, data, **ARMS, learners="stacked")


def test_the_methods_text_describes_it_and_pooling_and_pickles_keep_it():
    formula, learners = "Y ~ regime | treat: A ~ X | outcome: X + A", {"treat": "stack", "outcome": LinearRegression()}
    data = curved(300)
    fits = [cr.fit(formula, data.assign(Y=data["Y"] + k * data["Z"]), **ARMS, learners=learners) for k in (0, 0.1)]
    for res in (pickle.loads(pickle.dumps(fits[0])), cr.pool(fits)):
        text = res.methods_text()
        assert "(a super learner) on the term X" in text and "(LinearRegression)" in text and "Polley EC" in text


def test_it_learns_a_dose_as_a_density_ratio_for_a_policy_and_as_a_mean_for_a_blip():
    random = np.random.default_rng(0)
    x = random.uniform(-2, 2, 1500)
    dose = x**2 / 2 + random.normal(size=1500)
    data = pd.DataFrame({"X": x, "A": dose, "Y": dose + x**2 + random.normal(size=1500)})
    regimes, options = {"as is": "natural(A)", "more": "natural(A) + 0.5"}, {"learners": "stack", "folds": 2}
    policy = cr.fit("Y ~ regime | treat: A ~ X | outcome: X + A", data, regimes=regimes, **options)
    assert "density ratio of shifted" in policy.methods_text()
    assert abs(policy.params.iloc[1] - 0.5) < 3 * policy.bse.iloc[1]
    blip = cr.fit("Y ~ blip(A) | treat: A ~ X | outcome: X", data, optimal=False, **options)
    assert abs(blip.params.iloc[0] - 1) < 3 * blip.bse.iloc[0]


def test_risks_over_time_agree_with_the_regressions_where_those_are_right():
    random, n = np.random.default_rng(0), 3000
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "t": np.tile([0, 1], n), "L": random.normal(size=2 * n)})
    data["A"] = (random.random(2 * n) < expit(data["L"] / 2)) * 1
    data["C"] = (random.random(2 * n) < expit(data["L"] / 2 - 3)) * 1
    data["D"] = (random.random(2 * n) < expit(data["L"] - data["A"] / 2 - 2.5)) * (1 - data["C"])
    data = data[(data["t"] == 0) | ((data["C"] + data["D"]).shift() == 0)]
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L | censor: C ~ L | outcome: L + A"
    expected = cr.fit(formula, data, **LONG, regimes=ARMS["regimes"], method="tmle").curves()
    curves = cr.fit(formula, data, **LONG, **ARMS, method="tmle", learners="stack").curves()
    assert (abs(curves["estimate"] - expected["estimate"]) < expected["std_error"]).all()


def test_aft_keeps_its_regression_for_the_losses():
    sim = cr.datasets.lifetimes(1000, censoring="both")
    res = cr.fit(sim.formula + " + A_lag", sim.data, **LONG, learners="stack", folds=2)
    assert "Learners: treat: stack; outcome: stack; cross" in " ".join(str(res.summary()).split())
    assert "censoring (C) was estimated by logistic regression" in res.methods_text()
    assert abs(res.params["A"] + 0.5) < 3 * res.bse["A"]
