"""Trials by gcomp, dr, tmle and sdr: beside plain loops, in a world that is listed in full, and their derivatives."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from expanded import TIMES, cohort
from helpers import LONG, assert_influence_is_derivative, assert_same, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import causalregimes as cr

METHODS = ["gcomp", "dr", "tmle", "sdr"]
ARMS = {"regimes": {"never": 0, "always": 1}}
CURVES = "risk(D) ~ regime * C(followup) | trials: A_lag == 0"
MODELS = " | treat: A ~ L + A_lag | censor: C ~ L | outcome: L + V + A"


def logistic(x, y, w):
    b = np.zeros(x.shape[1])
    for _ in range(25):
        p = expit(x @ b)
        b += np.linalg.solve((x.T * (w * p * (1 - p))) @ x, x.T @ (w * (y - p)))
    return b


def by_loops(data, level, method, cap=np.inf, by_time=False):
    """The risk at each follow-up, one person-trial at a time."""
    t, w, a, event, stays = (data[name].to_numpy(float) for name in ("t", "w", "A", "D", "stays"))
    ones, goes_on = np.ones(len(t)), (stays * (1 - event) * (1 - data.E)).to_numpy()
    of_treatment, of_loss = np.c_[ones, data.L, data.before], np.c_[ones, data.L]
    p = expit(of_treatment @ logistic(of_treatment, a, w))
    ratio = (a == level) / np.where(a, p, 1 - p) * stays / expit(of_loss @ logistic(of_loss, stays, w))
    x, x_set = np.c_[ones, data.L, data.V, a], np.c_[ones, data.L, data.V, level * ones]
    links, later = [], np.zeros(len(t))
    for m in range(TIMES):
        y, link = event + goes_on * np.roll(later, -1), np.zeros(len(t))
        for rows in [t == time for time in range(TIMES - m)] if by_time else [t + m < TIMES]:
            link[rows] = x_set[rows] @ logistic(x[rows], y[rows], (w * stays)[rows])
        links.append(link)
        later = expit(link) + (method == "sdr") * ratio * (y - expit(link))

    risks = []
    for k in range(TIMES):
        entries = np.flatnonzero((data.before == 0) & (t + k < TIMES))
        paths = [[j + s for s in range(k + 1) if goes_on[j : j + s].all()] for j in entries]
        value, correction = np.zeros((2, len(entries)))
        for s in reversed(range(k + 1)):
            here = [i for i, path in enumerate(paths) if len(path) > s]
            rows, link = entries[here] + s, links[k - s][entries[here] + s]
            weights = np.minimum([ratio[paths[i][: s + 1]].prod() for i in here], cap)
            y = event[rows] + goes_on[rows] * value[here]
            if method == "tmle" and not weights @ y:  # no follower has an event, so the root is at infinity
                link = link - 50
            elif method == "tmle":
                link = link + brentq(lambda e, y=y, link=link, by=weights * w[rows]: by @ (y - expit(link + e)), -9, 9)
            value[here] = expit(link)
            correction[here] += weights * (y - expit(link)) * (method in ("dr", "sdr"))
        risks.append(np.average(value + correction, weights=w[entries]))
    return risks


@pytest.mark.parametrize(
    ("method", "cap", "suffix"),
    [
        *product(METHODS, [None], ["", " by time"]),
        *product(["dr", "tmle", "sdr"], [4], [""]),
    ],
)
@pytest.mark.parametrize("late_entry", [False, True])
def test_each_method_equals_its_definition(method, cap, suffix, late_entry):
    data = cohort(1, 1500, competing=True, late_entry=late_entry and not suffix).assign(stays=lambda d: 1 - d.C)
    formula = CURVES.replace("(D)", "(D, competing=E)") + MODELS + suffix
    res = quiet_fit(formula, data, **LONG, **ARMS, weights="w", method=method, truncate=cap)
    expected = [by_loops(data, level, method, cap or np.inf, bool(suffix)) for level in (0, 1)]
    np.testing.assert_allclose(res.curves()["estimate"], np.ravel(expected), rtol=1e-7)


def test_an_outcome_clause_makes_dr_by_steps_ahead_the_default():
    data = cohort(2, 300)
    res = quiet_fit(CURVES + MODELS, data, **LONG, **ARMS)
    assert res.method == "dr"
    assert_same(res, quiet_fit(CURVES + MODELS + " by steps ahead", data, **LONG, **ARMS, method="dr"))
    assert "one regression for each number of steps" in res.methods_text()


# Each rule gives the probability of treatment from the trial's markers so far, the treatment before, the propensity and
# the trial's start.
def waited(markers):
    return len(markers) - 1 - markers.index(1) if 1 in markers else -1


RULES = {
    "1": lambda x, before, p, start: 1,
    "L == 1": lambda x, before, p, start: x[-1],
    "bernoulli(0.2 + 0.5 * L)": lambda x, before, p, start: 0.2 + 0.5 * x[-1],
    "maximum(natural(A), L)": lambda x, before, p, start: 1 if x[-1] else p,
    "initially(1)": lambda x, before, p, start: p if x[1:] else 1,
    "initially(L == 0)": lambda x, before, p, start: p if x[1:] else 1 - x[0],
    "grace(True, 2)": lambda x, before, p, start: 1 if before or len(x) > 2 else p,
    "grace(L == 1, 1)": lambda x, before, p, start: 1 if before or waited(x) >= 1 else p * (waited(x) == 0),
    "grace(L == 1, 1, 'uniform')": lambda x, before, p, start: 1 if before or waited(x) >= 1 else (waited(x) == 0) / 2,
    "followup < 2": lambda x, before, p, start: int(len(x) <= 2),
    "baseline(L) == 1": lambda x, before, p, start: x[0],
    "L != baseline(L)": lambda x, before, p, start: int(x[-1] != x[0]),
    "where(trial == 0, 1, followup == 1)": lambda x, before, p, start: int(start == 0 or len(x) == 2),
}


def coin(p):
    return [(value, share) for value, share in ((0, 1 - p), (1, p)) if share > 0]


def treated(marker, before):
    return expit(-0.8 + marker + 1.3 * before)


def ill(marker, before):
    return expit(-0.6 + 1.4 * marker - 0.8 * before)


def fails(marker, a):
    return expit(-2 + 1.1 * marker - 0.7 * a + 0.5 * marker * a)


@cache
def listed(is_late):
    """Every life of four rows, with its probability as the sampling weight."""

    def lives(t, marker, before):
        for x, p_x in coin(ill(marker, before)):
            for a, p_a in coin(treated(x, before)):
                row, loss, risk = {"t": t, "L": x, "A": a, "C": 0, "D": 0}, expit(-2 + x), fails(x, a)
                loss *= not (is_late and t == 3)
                if loss:
                    yield [row | {"C": 1}], p_x * p_a * loss * (1 - risk if is_late else 1)
                yield [row | {"D": 1}], p_x * p_a * risk * (1 if is_late else 1 - loss)
                for rest, p in lives(t + 1, x, a) if t < 3 else [([], 1)]:
                    yield [row, *rest], p_x * p_a * (1 - loss) * (1 - risk) * p

    return pd.DataFrame([row | {"id": i, "w": p} for i, (rows, p) in enumerate(lives(0, 0, 0)) for row in rows])


def true_risk(rule, start, markers, before, rows):
    risk = 0.0
    for a, p_a in coin(rule(markers, before, treated(markers[-1], before), start)):
        later = (
            sum(p * true_risk(rule, start, [*markers, x], a, rows - 1) for x, p in coin(ill(markers[-1], a)))
            if rows > 1
            else 0
        )
        risk += p_a * (fails(markers[-1], a) + (1 - fails(markers[-1], a)) * later)
    return risk


def true_curves(data, rules, tilt=lambda p: 1):
    entries = data[data.groupby("id").A.shift(fill_value=0) == 0].groupby(["t", "L"]).w.sum()
    entries *= tilt(treated(entries.index.get_level_values("L").to_numpy(), 0))
    return [
        np.average([true_risk(rule, t, [x], 0, k + 1) for t, x in reach.index], weights=reach)
        for rule in rules
        for k in range(4)
        for reach in [entries.loc[: 3 - k]]
    ]


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize(("method", "wrong"), [("gcomp", "treat"), *product(METHODS[1:], ["treat", "outcome"])])
def test_every_kind_of_rule_gives_the_exact_truth_with_one_right_model(method, wrong, is_late):
    """The outcome model has no term for what a rule remembers. Its states have their own regressions."""
    data, late = listed(is_late), " after outcome if t < 3" * is_late
    weights = "A ~ 1 | censor: C ~ 1" if wrong == "treat" else "A ~ L + A_lag | censor: C ~ L"
    formula = f"{CURVES} | treat: {weights}{late} | outcome: {'A' if wrong == 'outcome' else 'L * A'}"
    res = quiet_fit(formula, data, **LONG, weights="w", regimes={rule: rule for rule in RULES}, method=method)
    np.testing.assert_allclose(res.curves()["estimate"], true_curves(data, RULES.values()), atol=1e-8)


@pytest.mark.parametrize("cap", [None, 1e9])
@pytest.mark.parametrize(("method", "wrong"), [("gcomp", "treat"), *product(METHODS[1:], ["treat", "outcome"])])
def test_the_risks_of_the_treated_are_exact_with_one_right_model(method, wrong, cap):
    data, rules = listed(False), {name: RULES[name] for name in ("L == 1", "initially(1)", "followup < 2")}
    models = (
        "A ~ 1 | censor: C ~ 1 | outcome: L * A" if wrong == "treat" else "A ~ L + A_lag | censor: C ~ L | outcome: A"
    )
    options = {"method": method, "truncate": None if method == "gcomp" else cap, "estimand": "ATT"}
    res = quiet_fit(f"{CURVES} | treat: {models}", data, **LONG, weights="w", regimes={r: r for r in rules}, **options)
    np.testing.assert_allclose(res.curves()["estimate"], true_curves(data, rules.values(), lambda p: p), atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "tilt"), [({"estimand": "ATO"}, lambda p: p * (1 - p)), ({"trim": (0.4, 1)}, lambda p: p > 0.4)]
)
def test_the_risks_of_a_population_that_the_score_defines_are_exact_with_a_right_score(method, options, tilt):
    data, rules = listed(False), {name: RULES[name] for name in ("1", "grace(L == 1, 1)")}
    formula = f"{CURVES} | treat: A ~ L + A_lag | censor: C ~ L | outcome: {'L * A' if method == 'gcomp' else 'A'}"
    res = quiet_fit(formula, data, **LONG, weights="w", regimes={r: r for r in rules}, method=method, **options)
    np.testing.assert_allclose(res.curves()["estimate"], true_curves(data, rules.values(), tilt), atol=1e-8)


def test_a_list_of_levels_counts_from_the_trials_start():
    data = listed(False)
    res = quiet_fit(
        CURVES + " | treat: A ~ 1 | censor: C ~ 1 | outcome: L * A",
        data,
        **LONG,
        weights="w",
        regimes={"a": [1, 0, 0, 1], "b": 0},
    )
    rules = [lambda x, *_: [1, 0, 0, 1][len(x) - 1], lambda *_: 0]
    np.testing.assert_allclose(res.curves()["estimate"], true_curves(data, rules), atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_hazards_give_the_exact_truth_where_every_trial_reaches_the_end(method):
    data, formula = listed(False), "hazard(D) ~ regime * C(followup) | trials: t == 0 | treat: A ~ 1 | censor: C ~ 1"
    rules = {name: RULES[name] for name in ("L == 1", "grace(L == 1, 1)")}
    res = quiet_fit(
        formula + " | outcome: L * A", data, **LONG, weights="w", regimes={r: r for r in rules}, method=method
    )
    np.testing.assert_allclose(res.curves()["estimate"], true_curves(data[data.t == 0], rules.values()), atol=1e-8)


@pytest.mark.parametrize("method", ["dr", "tmle", "sdr"])
def test_a_saturated_learner_gives_the_exact_truth(method):
    one = listed(False)
    data = pd.concat([one.assign(copy=0), one.assign(copy=1, id=one.id + len(one))], ignore_index=True)
    rules = {name: RULES[name] for name in ("1", "grace(L == 1, 1)")}
    options = {"learners": {"outcome": DecisionTreeRegressor()}, "cluster": "copy", "folds": 2, "weights": "w"}
    formula = CURVES + " | treat: A ~ 1 | censor: C ~ 1 | outcome: L + A"
    res = quiet_fit(formula, data, **LONG, **options, regimes={r: r for r in rules}, method=method)
    np.testing.assert_allclose(res.curves()["estimate"], true_curves(one, rules.values()), atol=1e-8)


class Counting(LinearRegression):
    trained = 0

    def fit(self, x, y):
        Counting.trained += 1
        return super().fit(x, y)


@pytest.mark.parametrize("left", [CURVES, "risk(D) ~ regime * C(t)"])
def test_a_learner_trains_one_model_for_each_step_ahead(left):
    Counting.trained = 0
    quiet_fit(left + MODELS + " by steps ahead", cohort(3), **LONG, **ARMS, learners={"outcome": Counting()}, folds=2)
    assert Counting.trained == TIMES * 2 * 2


DESIGNS = {
    "hazards": ("hazard(D) ~ regime + followup + V", "", {}, {}),
    "late entry": (
        "risk(D, competing=E) ~ regime * followup + baseline(L)",
        "",
        {"late_entry": True, "competing": True},
        {},
    ),
    "loss after outcome": ("risk(D) ~ regime * C(followup)", "", {"late_loss": True}, {"times": [1, 3]}),
    "by time": ("risk(D) ~ regime * followup", " by time", {}, {"family": "binomial", "max_followup": 3}),
    "time terms": ("risk(D) ~ regime * followup", " + C(t)", {}, {"regime_weights": "1 + V"}),
    "repeated": ("repeated(Y) ~ regime * followup", "", {"late_loss": True}, {}),
}
ARMS_OF_ALL_KINDS = {
    "plain": {"never": 0, "if ill": "L > 0"},
    "of the trial": {"grace": "grace(L > 0, 1)", "as at first": "baseline(L) > 0", "assigned": "initially(1)"},
    "policies": {"more": "incremental(2)", "if ill": "maximum(natural(A), L > 0)"},
}


@pytest.mark.parametrize(
    ("design", "arms", "method", "cap"),
    [
        (design, arms, method, cap)
        for i, design in enumerate(DESIGNS)
        for j, (method, cap) in enumerate([*product(METHODS, [None]), *product(METHODS[1:], [3.5])])
        for arms in [list(ARMS_OF_ALL_KINDS)[(i + j) % 3]]
    ],
)
def test_the_influence_is_the_derivative_in_the_subjects_weights(design, arms, method, cap):
    left, more, world, options = DESIGNS[design]
    data, late = cohort(4, 500, **world), " after outcome if t < 3" * world.get("late_loss", False)
    if design == "repeated":
        data = data.assign(C=(data.C + data.D) * (data.t < 3))
    formula = f"{left} | trials: A_lag == 0 | treat: A ~ L + A_lag | censor: C ~ L{late} | outcome: L + V + A{more}"
    options = {**options, "regimes": ARMS_OF_ALL_KINDS[arms], "method": method, "truncate": cap}
    assert_influence_is_derivative(formula, data, time="t", **options)


@pytest.mark.parametrize("method", METHODS)
def test_two_treatments_of_which_one_has_a_grace_period(method):
    data = cohort(5, 500)
    data["B"] = (np.random.default_rng(0).random(len(data)) < expit(data.A + 0.5 * data.L)) * 1
    formula = f"{CURVES} | treat: A ~ L + A_lag | treat: B ~ L + A | censor: C ~ L | outcome: L + A + B"
    regimes = {"late": {"A": "grace(True, 1)", "B": 1}, "none": {"A": 0, "B": "initially(0)"}, "B": {"B": 1}}
    assert_influence_is_derivative(formula, data, time="t", regimes=regimes, method=method, max_followup=3)


@pytest.mark.parametrize("method", ["gcomp", "dr", "sdr"])
def test_the_equations_of_a_long_curve_give_the_same_influence_in_batches(method, monkeypatch):
    monkeypatch.setattr("causalregimes._msm.estimators.ahead.means._EQUATIONS", 1)
    regimes = {"never": 0, "grace": "grace(L > 0, 1)"}
    assert_influence_is_derivative(CURVES + MODELS, cohort(9, 500), time="t", regimes=regimes, method=method)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(METHODS), st.sampled_from(["1", "grace(L > 0, 1)", "initially(0)"]))
def test_a_cap_that_no_weight_reaches_changes_nothing(seed, method, rule):
    """It takes each entry along its own rows, and so checks the recursion on all rows against another way."""
    options = {**LONG, "regimes": {"a": rule, "b": 0}, "method": "dr" if method == "gcomp" else method}
    plain, capped = (quiet_fit(CURVES + MODELS, cohort(seed, 300), **options, truncate=cap) for cap in (None, 1e9))
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(plain.curves()[columns], capped.curves()[columns], atol=1e-8)


def test_a_regression_reports_only_the_terms_that_its_rows_determine():
    data = cohort(6, 600)
    res = quiet_fit(CURVES + MODELS + " + C(t)", data, **LONG, **ARMS)
    first, rows = res.models["outcome[never, 0 steps ahead]"], data[data.C == 0]
    x = np.c_[np.ones(len(rows)), rows[["L", "V", "A"]], pd.get_dummies(rows.t, drop_first=True)].astype(float)
    np.testing.assert_allclose(first.params[["L", "V", "A"]], logistic(x, rows.D.to_numpy(), 1)[1:4], rtol=1e-7)
    later = res.models["outcome[never, 2 steps ahead]"]
    assert set(first.params.index) - set(later.params.index) == {"C(t)[T.2]", "C(t)[T.3]"}
    assert later.nobs == (rows.t < 2).sum()
    assert (later.bse < 1).all()


def test_a_grace_period_has_its_own_regressions_only_while_it_lasts():
    res = quiet_fit(CURVES + MODELS, cohort(6, 600), **LONG, regimes={"grace": "grace(True, 2)", "never": 0})
    assert [name.removeprefix("outcome[grace, ") for name in res.models if "grace" in name] == [
        "0 steps ahead]",
        "from followup=0, 1 step ahead]",
        "from followup=1, 1 step ahead]",
        "from followup=0, 2 steps ahead]",
        "from followup=1, 2 steps ahead]",
        "3 steps ahead]",
    ]


def test_a_prediction_that_the_early_rows_leave_open_is_a_warning():
    data = cohort(7, 600)
    data.loc[(data.t == 0) & (data.V == 1), "A"] = 0
    formula = CURVES + " | treat: A ~ L | censor: C ~ L | outcome: L + V * A"
    names = [set(quiet_fit(formula, data, **LONG, **ARMS, max_followup=k).findings.name) for k in (3, 4)]
    assert ["undetermined-predictions" in said for said in names] == [False, True]


def test_a_rule_that_remembers_a_continuous_start_needs_right_weights():
    data, regimes = cohort(8, 4000), {"worse": "L > baseline(L)", "never": 0}
    with pytest.warns(cr.DataWarning, match="outcome-lacks-trial-start"):
        cr.fit(CURVES + MODELS, data, **LONG, regimes=regimes, method="gcomp")
    dr, ipw = (quiet_fit(CURVES + MODELS, data, **LONG, regimes=regimes, method=m).curves() for m in ("dr", "ipw"))
    assert (np.abs(dr["estimate"] - ipw["estimate"]) < ipw["std_error"]).all()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (CURVES + MODELS + " pooled", {}, "Write 'by steps ahead' or 'by time'"),
        (CURVES + MODELS, {"entry": "adjust"}, "Remove entry="),
        (CURVES + MODELS + " | covariate: L ~ L_lag", {}, "not by simulation"),
        (CURVES + " | treat: A ~ L by steps ahead", {}, "Only an outcome: clause"),
        ("risk(D) ~ regime * t" + MODELS + " by steps ahead | covariate: L ~ L_lag", {}, "Remove 'by steps ahead'"),
        ("risk(D) ~ regime * t" + MODELS + " by steps", {}, "also takes 'by steps ahead'"),
    ],
)
def test_what_is_not_served_is_refused_with_a_cure(formula, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(formula, cohort(0), **LONG, **ARMS, **options)
