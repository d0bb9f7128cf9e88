"""Yu and van der Laan's own doubly robust estimator."""

import pickle

import listed_world as listed
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from combinations import LAYOUTS, LEFT, Case, check_msm
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import fsolve
from scipy.special import expit

import causalregimes as cr

STEPS = 8
MODELS = """treat: A ~ t + L if A_lag == 0 and t in (0, 5) | outcome: t + L + A:L
    | covariate: L ~ exact(L_lag + 1 - A_lag) if t % 5 == 0"""
HAZARD = f"hazard(D) ~ t + A | {MODELS} | numer: A ~ 1"
NATURAL = ("intention to treat", "natural value", "written natural value", "grace", "initially")
OPTIONS = {**LONG, "method": "dr_yu"}


def cohort(n=200):
    return cr.datasets.decline(n, seed=1).data.query(f"t < {STEPS}")


def by_the_equations(data):
    """Equations 5, 12 to 14 and 19. The conditional means are sums over every future, with its fitted probability."""
    before = data.groupby("id")["A"].shift(fill_value=0)
    decisions = data[(before == 0) & data["t"].isin([0, 5])]
    g, numerator = smf.logit("A ~ t + L", decisions).fit(disp=0).params.to_numpy(), decisions["A"].mean()
    q = smf.logit("D ~ t + L + A:L", data).fit(disp=0).params.to_numpy()

    def options(t, marker, before):
        """Each treatment, with its fitted probability and that of the numerator."""
        if before or t not in (0, 5):
            return [(before, 1.0, 1.0)]
        p = expit(g @ [1, t, marker])
        return [(0, 1 - p, 1 - numerator), (1, p, numerator)]

    def hazard(t, marker, a):
        return expit(q @ [1, t, marker, a * marker])

    def term(t, a, y, alpha):
        return np.array([1, t, a]) * (y - expit(alpha @ [1, t, a]))

    def given_treatment(t, marker, a, weight, alpha):
        """E(IC_iptw | A_t, F_t), less the terms of earlier times, which cancel in equation 12."""
        p = hazard(t, marker, a)
        later = given_past(t + 1, marker + (t == 4) * (1 - a), a, weight, alpha) if t + 1 < STEPS else 0
        return weight * term(t, a, p, alpha) + (1 - p) * later

    def given_past(t, marker, before, weight, alpha):
        return sum(p * given_treatment(t, marker, a, weight * s / p, alpha) for a, p, s in options(t, marker, before))

    first = data.query("t == 0")["L"].to_numpy()
    paths = []  # equation 9: each path's failures and survivors, counted by the path's probability in the numerator
    for start in (0, 5, STEPS):  # the last two are one path until time 5, so each counts half
        alive = np.ones(len(first))
        for t in range(STEPS):
            a, marker = int(t >= start), first + (t >= 5 and start > 0)
            share = (
                numerator if start == 0 else (1 - numerator) * (numerator if a else 1 - numerator if t >= 5 else 0.5)
            )
            p = expit(q[0] + q[1] * t + (q[2] + q[3] * a) * marker)
            paths.append((1, t, a, alive @ p / alive.sum(), share * alive.sum()))
            alive = alive * (1 - p)
    paths = np.array(paths)
    mle = sm.GLM(paths[:, 3], paths[:, :3], sm.families.Binomial(), var_weights=paths[:, 4]).fit(tol=1e-13).params

    projections, weights = [], []
    for _, rows in data.groupby("id"):
        weight, before, total = 1.0, 0, 0
        for t, marker, a in zip(rows["t"], rows["L"], rows["A"], strict=True):
            past = given_past(t, marker, before, weight, mle) if t in (0, 5) else None
            weight *= next(s / p for level, p, s in options(t, marker, before) if level == a)
            total += 0 if past is None else given_treatment(t, marker, a, weight, mle) - past
            weights.append(weight)
            before = a
        projections.append(total)
    x, subject = np.column_stack([np.ones(len(data)), data["t"], data["A"]]), data["id"].factorize()[0]

    def equations(alpha):
        terms = x.T * (weights * (data["D"].to_numpy() - expit(x @ alpha)))
        return np.array([np.bincount(subject, line) for line in terms]) - np.transpose(projections)

    alpha = fsolve(lambda alpha: equations(alpha).sum(axis=1), mle, xtol=1e-12)
    mean = expit(x @ alpha)
    influence = np.linalg.solve((x.T * (weights * mean * (1 - mean))) @ x, equations(alpha))
    return alpha, np.linalg.norm(influence, axis=1)


def test_it_solves_the_papers_equations_and_has_its_conservative_variance():
    params, errors = by_the_equations(cohort())
    res = quiet_fit(HAZARD, cohort(), **OPTIONS, cov_type="robust")
    np.testing.assert_allclose(res.params, params, rtol=1e-7)
    np.testing.assert_allclose(res.bse, errors, rtol=1e-6)
    assert not np.allclose(quiet_fit(HAZARD, cohort(), **LONG, method="dr").params, params, rtol=1e-5)
    assert "Yu and van der Laan's doubly robust estimator by forward simulation (dr_yu)" in flat(res)


def test_one_mean_is_the_augmented_estimator_with_weights_that_sum_to_one():
    data = cohort(400).query("t == 0").assign(Y=lambda d: np.sqrt(d["L"]) + d["A"] + np.sin(d["id"]))
    weight = data["A"] / smf.logit("A ~ L", data).fit(disp=0).predict()
    fitted = smf.ols("Y ~ L + A", data).fit().predict(data.assign(A=1))
    formula = "Y ~ 1 | treat: A ~ L | outcome: L + A | covariate: L ~ L_lag"
    res = cr.fit(formula, data, **OPTIONS, regimes=1)
    assert res.params.iloc[0] == pytest.approx(fitted.mean() + np.average(data["Y"] - fitted, weights=weight))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (HAZARD, {}),
        (HAZARD, {"truncate": 1.2, "family": sm.families.Binomial(sm.families.links.CLogLog())}),
        (f"risk(D) ~ regime * t | {MODELS}", {"regimes": {"never": 0, "late": "t >= 5"}, "times": [3, 7]}),
    ],
)
def test_the_influence_is_the_derivative_in_the_weights(formula, options):
    assert_influence_is_derivative(formula, cohort(), **OPTIONS, **options)


@settings(max_examples=8)
@given(
    st.tuples(*[st.sampled_from([-1.0, 0.8])] * 4),
    st.sampled_from(LEFT[1:5]),
    st.sampled_from([name for name in listed.REGIMES if name != "incremental"]),
    st.sampled_from(["outcome", "treat"]),
    st.sampled_from(LAYOUTS[:3]),
)
def test_one_right_model_gives_the_truth_in_a_population(world, left, regime, wrong, layout):
    assume(wrong == "outcome" or regime not in NATURAL)  # those draw from the treatment model
    assert check_msm(Case("dr_yu", left, regime, layout, wrong, ("simulation",)), world)


def test_a_right_likelihood_protects_it_from_truncation():
    world, formula = (0.8, 0.8, -1.0, 0.8), "hazard(Y) ~ C(t) | treat: A ~ L + A_lag | outcome: L * A * A_lag by time"
    data, truth = listed.population(world, "hazard(Y)", "long, no loss"), 0
    for rows, p in listed.lives(world, "hazard(Y)", "long", lambda *_: 1):
        truth += p * rows[-1]["Y"]
    options = {**LONG, "regimes": 1, "weights": "w", "truncate": 2}
    res = quiet_fit(f"{formula} | covariate: L ~ L_lag + A_lag", data, **options, method="dr_yu", n_sim=100_000)
    assert res.regime_means()["estimate"].iloc[0] == pytest.approx(truth, abs=0.001)
    assert abs(quiet_fit(formula, data, **options, method="ipw").regime_means()["estimate"].iloc[0] - truth) > 0.005


def test_results_survive_pickling():
    res = quiet_fit(HAZARD, cohort(), **OPTIONS)
    again = pickle.loads(pickle.dumps(res))
    assert_same(res, again)
    np.testing.assert_allclose(again.truncation_path([None])["std_error"], res.bse)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("hazard(D) ~ t + A | treat: A ~ L if A_lag == 0 and t in (0, 5) | outcome: L + A", {}, "Add covariate:"),
        (HAZARD, {"stabilize": True, "regimes": 0}, "Use method='ipw'"),
        (f"risk(D) ~ t | {MODELS}", {"regimes": "incremental(2)"}, "'dr_yu' takes neither"),
    ],
)
def test_what_it_cannot_serve_is_refused(formula, options, message):
    with pytest.raises(cr.OptionError, match=message):
        quiet_fit(formula, cohort(), **OPTIONS, **options)


def test_a_term_that_no_follower_informs_is_refused_and_not_left_to_the_likelihood():
    data = cohort().groupby("id").filter(lambda rows: not rows["A"].iloc[0])
    with pytest.raises(cr.EstimationError, match="Nobody follows always"):
        quiet_fit(f"risk(D) ~ regime + t | {MODELS}", data, **OPTIONS, regimes={"never": 0, "always": 1})
