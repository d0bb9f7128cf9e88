"""Unmeasured confounding of an outcome over time, in cohorts and in sequences of trials."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, derivative, quiet_fit, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from over_time_data import ARMS, WEIGHTS, sample
from scipy.special import expit

import causalregimes as cr

PAIR = ("always", "never")
EXACT = "treat: A ~ L + A_lag | censor: C ~ L | outcome: L * A * A_lag"
TRIALS = "regime * C(followup) | trials: A_lag == 0"
METHODS = ["ipw", "gcomp", "dr", "tmle", "sdr"]


def propensity(level, before):
    return expit(level - 1 + 1.5 * before)


def hazard(level, a):
    return 0.15 + 0.1 * level - 0.06 * a


@cache
def hidden(strength, has_events, competing=0.0):
    """Every possible life over three rows, weighted by its probability.

    On each row a hidden cause is higher by `strength` among the treated, whatever their history. It adds that much to
    the row's hazard, and to Y from there on. Each treatment adds 1 to Y from there on.
    """
    lives, going_on = [], [([], 1.0, 0, 0.0)]
    for t in range(3):
        reached, going_on = going_on, []
        for (rows, weight, before, total), level, a in product(reached, (0, 1), (0, 1)):
            p, lost = propensity(level, before), expit(level - 3)
            cause, weight = strength * (a - p), weight * 0.5 * (p if a else 1 - p)
            row = {"t": t, "L": level, "A": a, "C": 0, "D": 0, "E": 0, "Y": total + a + cause + level}
            ends = {"D": hazard(level, a) + cause, "E": competing} if has_events else {}
            lives.append(([*rows, row | {"C": 1}], weight * lost))
            lives += [([*rows, row | {end: 1}], weight * (1 - lost) * share) for end, share in ends.items() if share]
            going_on.append(([*rows, row], weight * (1 - lost) * (1 - sum(ends.values())), a, total + a + cause))
    lives += [life[:2] for life in going_on]
    return pd.DataFrame([row | {"id": i, "w": w} for i, (rows, w) in enumerate(lives) for row in rows])


def true_risk(a, rows, competing):
    h = hazard(0.5, a)
    return h / (h + competing) * (1 - (1 - h - competing) ** rows)


@settings(max_examples=10)
@given(
    st.sampled_from([-0.05, 0.08]),
    st.sampled_from([("risk(D, competing=E)", 0.05), ("hazard(D)", 0.0)]),
    st.sampled_from(METHODS),
    st.booleans(),
    st.sampled_from([1, 2]),
)
def test_the_true_bias_function_recovers_the_true_risks(strength, left, method, has_trials, time):
    """A hidden cause of one row's event changes the risk by less, since some of the others have the event later."""
    left, competing = left
    text = f"{left} ~ {TRIALS if has_trials else 'regime * C(t)'} | {EXACT}"
    res = quiet_fit(text, hidden(strength, True, competing), **LONG, regimes=ARMS, method=method, weights="w")
    shape = f"(2*A - 1) * (1 - true_risk(A, {time} - {'followup' if has_trials else 't'}, {competing}))"
    for scale, compare in (("difference", np.subtract), ("ratio", np.divide)):
        truth = compare(true_risk(1, time + 1, competing), true_risk(0, time + 1, competing))
        assert abs(res.contrast(*PAIR, scale, time=time)["estimate"].item() - truth) > 0.03
        found = res.sensitivity(strength, shape, contrast=(*PAIR, scale), time=time)
        assert found["estimate"].item() == pytest.approx(truth, abs=1e-6)


def treatments(policy, rows):
    """The mean number of treatments under policy(row, L, A_lag), from an untreated start."""
    share, count = 0.0, 0.0
    for k in range(rows):
        share = sum(0.5 * policy(k, x, b) * (share if b else 1 - share) for x in (0, 1) for b in (0, 1))
        count += share
    return count


POLICIES = {
    "1": lambda k, level, before: 1,
    "L == 1": lambda k, level, before: level,
    "initially(1)": lambda k, level, before: propensity(level, before) if k else 1,
    "grace(True, 1)": lambda k, level, before: 1 if k else propensity(level, before),
    "natural(A)": lambda k, level, before: propensity(level, before),
    "where(L == 1, 1, natural(A))": lambda k, level, before: 1 if level else propensity(level, before),
}


@pytest.mark.parametrize("method", ["ipw", "dr"])
@pytest.mark.parametrize("right", ["regime * C(t)", TRIALS])
def test_only_the_decisions_that_a_regime_makes_from_its_entry_on_are_corrected(right, method):
    regimes = {"never": 0} | {rule: rule for rule in POLICIES}
    text = f"repeated(Y) ~ {right} | {EXACT}"
    res = quiet_fit(text, hidden(0.3, False), **LONG, regimes=regimes, method=method, weights="w")
    for time in (1, 2):
        truths = [treatments(policy, time + 1) for policy in POLICIES.values()]
        np.testing.assert_allclose(res.sensitivity(0.3, time=time)["estimate"], truths, atol=1e-6)


def test_an_end_of_study_outcome_takes_a_regime_that_leaves_treatment_natural():
    text, regimes = f"last(Y) ~ regime | {EXACT}", {"never": 0, "start": "initially(1)"}
    res = quiet_fit(text, hidden(0.3, False), **LONG, regimes=regimes, method="ipw", weights="w")
    assert res.sensitivity(0.3)["estimate"].item() == pytest.approx(treatments(POLICIES["initially(1)"], 3), abs=1e-6)


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATO"])
@pytest.mark.parametrize(("text", "method"), [("last(Y) ~ regime", "ipw"), (f"repeated(Y) ~ {TRIALS}", "dr")])
def test_each_regimes_mean_is_corrected_within_the_chosen_population(text, method, estimand):
    """Both regimes' corrections would add up to the same in any population, but a ratio tells them apart."""
    text = f"{text} | {EXACT}"
    res = quiet_fit(text, hidden(0.3, False), **LONG, regimes=ARMS, method=method, weights="w", estimand=estimand)
    p = propensity(np.arange(2), 0)
    tilt, cause = {"ATT": (p, 1 - p), "ATC": (1 - p, -p), "ATO": (p - p * p, 0 * p)}[estimand]
    untreated = 0.5 + 0.3 * np.average(cause, weights=tilt)
    found = res.sensitivity(0.3, contrast=(*PAIR, "ratio"))["estimate"].item()
    assert found == pytest.approx((untreated + 3) / untreated, rel=1e-6)


@pytest.mark.parametrize("right", ["cum(A) * C(t)", "cum(A) * C(followup) | trials: A_lag == 0"])
def test_a_model_over_histories_compares_treatment_throughout_with_none(right):
    res = quiet_fit(f"repeated(Y) ~ {right} | {EXACT}", hidden(0.3, False), **LONG, method="ipw", weights="w")
    assert res.sensitivity(0.3)["estimate"].item() == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("cov_type", ["sandwich", "robust", "jackknife", "bootstrap"])
def test_the_last_time_is_corrected_as_an_end_of_study_outcome_is(cov_type):
    data = sample("Y", 400, 0).eval("site = id % 12")
    options = {**LONG, "regimes": ARMS, "cov_type": cov_type, "cluster": "site"}
    options |= {"n_boot": 20, "seed": 1} if cov_type == "bootstrap" else {}
    over_time, at_end = (
        quiet_fit(f"{text} | {WEIGHTS}", data, **options).sensitivity([-0.2, 0.4], "A + L - 0.7", contrast=PAIR)
        for text in ("repeated(Y) ~ regime * C(t) * V", "last(Y) ~ regime * V")
    )
    pd.testing.assert_frame_equal(over_time, at_end, rtol=1e-6)


CASES = [
    ("risk(D, competing=E) ~ regime * C(t)", {"method": "ipw"}),
    ("risk(D) ~ regime * t + V", {"method": "ipw", "stabilize": True, "truncate": 3}),
    ("risk(D) ~ regime + C(t)", {"method": "dr", "regimes": {"never": "initially(0)", "always": "incremental(2)"}}),
    ("hazard(D) ~ regime + t", {"method": "gcomp"}),
    ("risk(D) ~ cum(A) + t", {"method": "ipw", "regimes": None}),
    ("repeated(Y) ~ cum(A) + t", {"method": "ipw", "regimes": None, "truncate": 2}),
    (f"risk(D) ~ {TRIALS}", {"method": "ipw", "regimes": {"never": "initially(0)", "always": "grace(True, 1)"}}),
    ("hazard(D) ~ regime + followup + trial | trials: A_lag == 0", {"method": "ipw", "stabilize": True, "truncate": 3}),
    ("hazard(D) ~ regime + followup + baseline(L) | trials: A_lag == 0", {"method": "ipw", "entry": "adjust"}),
    (f"risk(D) ~ {TRIALS}", {"method": "sdr", "regimes": {"never": "initially(0)", "always": "grace(True, 1)"}}),
    ("hazard(D) ~ regime + followup + V | trials: A_lag == 0", {"method": "tmle", "truncate": 3}),
    (f"repeated(Y) ~ {TRIALS}", {"method": "gcomp"}),
    ("repeated(Y) ~ cum(A) + followup | trials: A_lag == 0", {"method": "ipw", "regimes": None}),
    (f"repeated(Y) ~ {TRIALS}", {"method": "tmle", "estimand": "ATO"}),
    (f"risk(D) ~ V + {TRIALS}", {"method": "ipw", "estimand": "ATT"}),
    ("risk(D) ~ regime * C(t) + V", {"method": "gcomp", "estimand": "ATC"}),
]


def fitted(text, options, data):
    options = {"regimes": ARMS, "weights": "w", **options}
    return quiet_fit(f"{text} | {WEIGHTS} | outcome: L + A", data, **LONG, **options)


@pytest.mark.parametrize(("text", "options"), CASES)
def test_no_confounding_is_the_fits_own_contrast_and_any_other_counts_the_fitted_models(text, options):
    """With two clusters whose influences cancel, the standard error is √2 times the derivative in one's weight."""
    data = with_weights(sample(text.partition("~")[0], 1000, 1)).eval("half = id % 3 == 0")
    pair = (1, 0) if options.get("regimes", ARMS) is None else PAIR

    def table(res):
        return res.sensitivity([0, 1e-10, 0.02], "2*A - 1 + L", contrast=pair, time=1)

    found = table(res := fitted(text, options | {"cluster": "half"}, data))
    own = res.contrast(*pair, time=1)
    np.testing.assert_allclose(found[own.columns][:2], pd.concat([own, own]), rtol=1e-5)
    direction = data.groupby("id").w.first() * data.groupby("id").half.first()
    slopes = derivative(lambda frame: table(fitted(text, options, frame))["estimate"], data, direction, 1e-4)
    np.testing.assert_allclose(found["std_error"], np.sqrt(2) * np.abs(slopes), rtol=1e-4)


@pytest.fixture(scope="module")
def risks():
    return quiet_fit(f"risk(D) ~ {TRIALS} | {WEIGHTS}", sample("D", 3000, 2), **LONG, regimes=ARMS)


@pytest.mark.parametrize("asked", [{}, {"contrast": (*PAIR, "ratio"), "time": 1}])
def test_the_tipping_points_and_the_benchmark_reproduce_their_targets(risks, asked):
    points, null = risks.tipping_point(**asked).iloc[0], float(bool(asked))
    assert risks.sensitivity(points["estimate"], **asked)["estimate"].item() == pytest.approx(null, abs=1e-7)
    assert risks.sensitivity(points["limit"], **asked)["conf_high"].item() == pytest.approx(null, abs=1e-7)
    text = f"risk(D) ~ {TRIALS} | {WEIGHTS.replace('~ L + A_lag', '~ A_lag')}"
    without = quiet_fit(text, sample("D", 3000, 2), **LONG, regimes=ARMS)
    expected = without.contrast(*asked.get("contrast", PAIR), time=asked.get("time"))["estimate"].item()
    found = risks.sensitivity(risks.benchmark("L", **asked)["value"].item(), **asked)
    assert found["estimate"].item() == pytest.approx(expected)


def test_plots_pickles_and_pooled_fits_take_a_time(risks):
    table = risks.sensitivity([0, 0.02], time=1)
    drawn = [line.get_ydata() for line in risks.plot("sensitivity", values=[0, 0.02], time=1).lines]
    assert any(np.array_equal(y, table["estimate"]) for y in drawn)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(risks)).sensitivity([0, 0.02], time=1), table)
    with pytest.warns(cr.DataWarning, match="identical-imputations"):
        pooled = cr.pool([risks, pickle.loads(pickle.dumps(risks))])
    np.testing.assert_allclose(pooled.sensitivity([0, 0.02], time=1)["std_error"], table["std_error"])


def test_a_value_that_takes_a_risk_below_0_is_warned_of(risks):
    with pytest.warns(cr.ConvergenceWarning, match=r"at 0.3\b.*outside \[0, 1\]"):
        risks.sensitivity([0.01, 0.3])


@pytest.mark.parametrize(
    ("text", "options", "asked", "words"),
    [
        ("risk(D) ~ regime * C(t)", {}, {"contrast": (*PAIR, "rmst")}, "restricted mean"),
        ("risk(D) ~ regime * C(t)", {}, {"time": [1, 2]}, "by itself"),
        ("risk(D) ~ regime * C(t)", {}, {"time": 7}, "not one of the model's times"),
        ("risk(D) ~ regime * C(t)", {}, {"term": "regime[T.always]"}, "only a contrast"),
        ("risk(D) ~ regime * C(t)", {}, {"shape": "A * D"}, "not known when"),
        ("risk(D) ~ regime * C(t)", {}, {"shape": "A * (t == 2)", "time": 1}, "0 wherever"),
        ("risk(D) ~ C(t)", {"regimes": "1"}, {}, "the fit has one"),
        ("risk(D) ~ regime * C(t)", {"regimes": {"a": 0, "b": "1 - natural(A)"}}, {}, "change to the natural"),
        ("hazard(D) ~ A + C(t)", {"regimes": None}, {}, "over regimes"),
        ("last(Y) ~ regime", {}, {"time": 2}, "applies only"),
    ],
)
def test_what_has_no_correction_over_time_is_refused(text, options, asked, words):
    res = fitted(text, {"method": "ipw", **options}, with_weights(sample(text, 300, 3)))
    with pytest.raises(cr.CausalRegimesError, match=words):
        res.tipping_point(**asked)


def test_a_confounder_that_defines_the_population_is_no_benchmark():
    res = fitted("risk(D) ~ regime * C(t)", {"method": "ipw", "estimand": "ATO"}, with_weights(sample("D", 300, 3)))
    with pytest.raises(cr.OptionError, match="change the population"):
        res.benchmark("L")


def test_g_computation_needs_followers_for_the_correction():
    data = with_weights(sample("D", 600, 3))
    data = data[data.groupby("id").A.transform("sum") < 3]
    data = data[~data.id.isin(data.id[(data.D == 1) & (data.groupby("id").A.transform("min") == 1)])]
    with pytest.raises(cr.EstimationError, match="nobody follows always as far as t=2"):
        fitted("risk(D) ~ regime * C(t)", {"method": "gcomp"}, data).sensitivity(0.01)


def test_g_computation_needs_a_censoring_model_for_the_correction():
    text = "risk(D) ~ regime * C(t) | treat: A ~ L | censor: C | outcome: L + A"
    with pytest.raises(cr.OptionError, match="terms in the censoring model"):
        quiet_fit(text, sample("D", 300, 3), **LONG, regimes=ARMS, method="gcomp").sensitivity(0.01)
