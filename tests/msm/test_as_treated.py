"""A model in the treatment history across trials, against the expanded table of person-trials and a known truth."""

import itertools
import pickle
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from expanded import TIMES, cohort, logistic, solve
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import causalregimes as cr
from causalregimes._msm.structure.as_treated import structure

DATA = cohort(0, 300)
OPTIONS = {**LONG, "weights": "w"}
BY_HAND = {
    "cum(A)": "total",
    "A + A_lag": "now + last",
    "cummean(A)": "I(total / (followup + 1))",
    "ever(A)": "I(1.0 * (total > 0))",
    "since(A)": "since",
    "baseline(A)": "first",
    "lag(cum(A)) + A": "I(total - now) + now",
    "cum(A) + cum(A * V) + V": "total + I(total * V) + V",
    "cum(A) + baseline(L) + I(cum(A) * baseline(L))": "total + L0 + I(total * L0)",
    "cum(A) + baseline(lag(cum(A))) + trial": "total + earlier + trial",
    "I(cum(A) * followup) + lag(since(A == 0))": "I(total * followup) + off",
}


def formula(terms="cum(A) + followup", left="hazard", eligible="A_lag == 0", late_loss=False, more=""):
    outcome, timing = "Y" if left == "repeated" else "D", " after outcome" * late_loss
    return f"{left}({outcome}) ~ {terms} | trials: {eligible} | treat: A ~ L + A_lag | censor: C ~ L{timing}{more}"


def of_history(taken):
    """The last row's terms, from a list of the treatments since the trial's start."""
    off = [k for k, a in enumerate(taken[:-1] or [0]) if not a]
    return {
        "followup": len(taken) - 1,
        "total": sum(taken),
        "now": taken[-1],
        "last": [0, *taken][-2],
        "first": taken[0],
        "since": len(taken) - 1 - taken.index(1) if 1 in taken else -1,
        "off": max(len(taken) - 2, 0) - off[0] if off else -1,
    }


def expand(data, left="hazard", late_loss=False, adjust=False, limit=TIMES, numerator="before", is_new=True):
    at_risk = data[(data.D + data.E == 0) & (data.t < TIMES - 1)] if late_loss else data
    below, above = (logistic(f"A ~ {terms}", data).predict(data) for terms in ("L + before", numerator))
    lost_below, lost_above = (logistic(f"C ~ {terms}", at_risk).predict(data) for terms in ("L", "1"))
    data = data.assign(
        ratio=np.where(data.A, above / below, (1 - above) / (1 - below)), stays=(1 - lost_above) / (1 - lost_below)
    )
    table = []
    for _, own in data.groupby("id"):
        own = list(own.itertuples())
        for first, start in ((k, row) for k, row in enumerate(own) if not (is_new and row.before)):
            weight, rows = 1.0, own[first : first + limit]
            known = {"id": start.id, "trial": start.t, "V": start.V, "L0": start.L, "w": start.w, "p": start.before}
            for k, row in enumerate(rows):
                weight *= 1 if adjust and not k else row.ratio
                weight *= (rows[k - 1].stays if k else 1) if late_loss else (1 - row.C) * row.stays
                line = {"weight": weight, "outcome": row.Y if left == "repeated" else row.D}
                line |= {"earlier": sum(r.A for r in own[:first]), **of_history([r.A for r in rows[: k + 1]])}
                table.append(known | line)
    return pd.DataFrame(table)


@cache
def table_of_data():
    return expand(DATA)


def names(res):
    return set(res.findings["name"])


@pytest.mark.parametrize("terms", BY_HAND)
def test_coefficients_and_curves_are_those_of_the_expanded_table(terms):
    table = table_of_data()
    res = quiet_fit(formula(f"{terms} + C(followup)", more=" | numer: A ~ A_lag"), DATA, **OPTIONS)
    peer = solve(table[table.weight > 0], f"{BY_HAND[terms]} + C(followup)", "hazard")
    np.testing.assert_allclose(np.sort(res.params), np.sort(peer.params), rtol=1e-6)
    starts = table[table.followup == 0]
    for history in ([0, 1, 1, 0], [1, 1, 0, 1]):
        hazards = [peer.predict(starts.assign(**of_history(history[: k + 1]))) for k in range(TIMES)]
        risks = (1 - np.cumprod(1 - np.array(hazards), axis=0)) @ starts.w / starts.w.sum()
        np.testing.assert_allclose(res.curves(regimes=[history])["estimate"], risks, rtol=1e-6)
        if "baseline(lag" not in terms:
            people = starts.assign(L=starts.L0)[["L", "V", "followup"]].head(5)
            found = res.curves(regimes=[history], newdata=people)["estimate"]
            np.testing.assert_allclose(found, 1 - np.cumprod(1 - np.array(hazards)[:, :5], axis=0).mean(axis=1), 1e-6)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from(["hazard", "repeated"]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.sampled_from([2, 3, 4]),
    st.sampled_from([np.inf, 1.5]),
)
def test_any_design_gives_the_expanded_tables_fit(seed, left, late_loss, late_entry, adjust, limit, cap):
    data = cohort(seed, 120, late_loss, late_entry)
    if left == "repeated" and late_loss:  # an event would end the rows without being a loss
        data = data[data.groupby("id").D.transform("max") == 0]
    options = {"max_followup": limit, "entry": "adjust" if adjust else "weight", "truncate": cap if cap < 9 else None}
    text = formula("cum(A) + followup + baseline(L)", left, late_loss=late_loss)
    res = quiet_fit(text, data.sample(frac=1, random_state=0), **OPTIONS, **options)
    table = expand(data, left, late_loss, adjust, limit)
    peer = solve(table[table.weight > 0], "total + followup + L0", left, cap)
    np.testing.assert_allclose(res.params, peer.params, rtol=1e-6, atol=1e-9)


def test_a_naive_fit_and_its_errors_are_those_of_a_glm_clustered_by_subject():
    table = table_of_data().query("weight > 0")
    peer = smf.glm("outcome ~ total + followup", table, family=sm.families.Binomial()).fit(
        cov_type="cluster", cov_kwds={"groups": table.id, "use_correction": False}
    )
    res = quiet_fit(formula(), DATA, **LONG, method="naive")
    np.testing.assert_allclose(res.params, peer.params, rtol=1e-7)
    np.testing.assert_allclose(res.bse, peer.bse, rtol=1e-6)


def test_one_trial_on_the_first_rows_is_the_cohorts_model():
    text = "hazard(D) ~ cum(A) + A_lag + V + C({}) | treat: A ~ L + V + A_lag | censor: C ~ L + A"
    alone, trial = (
        quiet_fit(f, DATA, **OPTIONS) for f in (text.format("t"), text.format("followup") + "| trials: t == 0")
    )
    assert_same(trial, alone)
    np.testing.assert_allclose(trial.curves(), alone.curves(), rtol=1e-6)
    np.testing.assert_allclose(trial.regime_means(), alone.regime_means(), rtol=1e-6)
    pd.testing.assert_frame_equal(trial.optimal(), alone.optimal(), rtol=1e-6)
    np.testing.assert_allclose(trial.table(), alone.table(), rtol=1e-6)
    np.testing.assert_allclose(trial.positivity(), alone.positivity())
    np.testing.assert_allclose(trial.balance()["after"], alone.balance()["after"])
    np.testing.assert_allclose(trial.weights, alone.weights)
    np.testing.assert_allclose(trial.predict(DATA), alone.predict(DATA))


@pytest.mark.parametrize(
    ("left", "late_loss", "options"),
    [
        ("hazard", False, {}),
        ("hazard", True, {"truncate": 1.5, "max_followup": 3}),
        ("hazard", False, {"entry": "adjust"}),
        ("hazard", False, {"estimand": "ATT"}),
        ("repeated", False, {"times": [1, 2]}),
    ],
)
def test_the_influence_is_the_derivative(left, late_loss, options):
    text = formula("cum(A) + C(followup) + baseline(L) + V", left, late_loss=late_loss)
    assert_influence_is_derivative(text, cohort(1, 150, late_loss, late_entry=True), time="t", **options)


def world(n, seed=0, times=5):
    """Each treatment lowers L for good, and so Y by 0.8 then and at every later time. L and U raise both A and Y."""
    random, rows = np.random.default_rng(seed), []
    level, taken = random.normal(size=n), np.zeros(n)
    for t in range(times):
        level = level + random.normal(0, 0.5, n)
        taken = random.binomial(1, expit(-0.5 + 0.4 * level + 1.5 * taken))
        outcome = level - 0.8 * taken + random.normal(size=n)
        rows.append(pd.DataFrame({"id": range(n), "t": t, "L": level, "A": taken, "Y": outcome}))
        level = level - 0.8 * taken
    return pd.concat(rows, ignore_index=True)


@pytest.mark.parametrize("eligible", ["A_lag == 0", "L > -1"])
def test_the_effect_of_each_treatment_is_the_truth_with_or_without_prevalent_users(eligible):
    text, data = f"repeated(Y) ~ cum(A) + C(followup) | trials: {eligible} | treat: A ~ L + A_lag", world(8000)
    res, naive = (cr.fit(text, data, **LONG, max_followup=3, method=method) for method in ("ipw", "naive"))
    assert abs(res.params["cum(A)"] + 0.8) < 3.5 * res.bse["cum(A)"] < abs(naive.params["cum(A)"] + 0.8) / 2


def test_hazards_and_risks_are_exact_in_a_listed_world():
    """L is drawn anew at each time, so the hazard under a history is the mean over L."""
    rows = []
    for number, path in enumerate(itertools.product(itertools.product((0, 1), repeat=2), repeat=3)):
        for death in range(4):
            chance, before, own = 1.0, 0, []
            for t, (level, a) in enumerate(path[: death + 1]):
                treated, hazard = expit(-1 + level + before), (0.1 + 0.2 * level) * 0.5**a
                chance *= 0.5 * (treated if a else 1 - treated) * (hazard if t == death else 1 - hazard)
                own, before = [*own, (4 * number + death, t, level, a, int(t == death))], a
            rows += [(*row, chance / 4 ** (3 - len(own))) for row in own]
    data = pd.DataFrame(rows, columns=["id", "t", "L", "A", "D", "w"])
    res = quiet_fit("hazard(D) ~ A + cum(A) + followup | trials: A_lag == 0 | treat: A ~ L + A_lag", data, **OPTIONS)
    np.testing.assert_allclose(res.curves()["estimate"], 1 - np.power([[0.8], [0.9]], [1, 2, 3]).ravel(), atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "eligible", "model", "kept"),
    [
        ("cum(A)", "A_lag == 0", "L + A_lag + A_lag2 + lag(cum(A))", "A_lag"),
        (
            "cum(A)",
            "not lag(ever(A))",
            "A_lag + A_lag2 + lag(cum(A)) + lag(cummean(A))",
            "A_lag + A_lag2 + lag(cum(A))",
        ),
        ("cum(A)", "A_lag2 == 0", "A_lag2", "1"),
        ("cum(A) + A_lag", "L > -1", "L + A_lag", "1"),
        ("cum(A) + baseline(A_lag)", "L > -1", "L + A_lag + A_lag2", "A_lag"),
        ("cum(A) + cum(A):baseline(A_lag)", "L > -1", "L + A_lag", "1"),
        ("cum(A) + baseline(lag(cum(A)))", "L > -1", "A_lag + lag(cum(A))", "lag(cum(A))"),
        ("cum(A) + baseline(L) + V + followup", "A_lag == 0", "L + baseline(L) + V + t", "V"),
        ("cum(A) + trial + followup", "A_lag == 0", "V + t", "t"),
    ],
)
def test_the_default_numerator_reads_only_what_the_model_adjusts_for(terms, eligible, model, kept):
    text = f"hazard(D) ~ {terms} | trials: {eligible} | treat: A ~ {model} | censor: C ~ 1"
    written = quiet_fit(f"{text} | numer: A ~ {kept}", DATA, **LONG)
    assert_same(quiet_fit(text, DATA, **LONG), written)
    assert "confounded-numerator" not in names(written)


@pytest.mark.parametrize("term", ["A_lag", "lag(ever(A))", "L", "baseline(L)", "t", "I(A_lag * V)"])
def test_a_written_numerator_that_reads_more_is_warned_of(term):
    text = formula("cum(A) + baseline(L) + V", eligible="L > -1", more=f" | numer: A ~ {term}")
    assert "confounded-numerator" in names(quiet_fit(text, DATA, **LONG))


def test_a_condition_that_only_leaves_out_rows_before_all_trials_is_no_confounder():
    text = "repeated(Y) ~ cum(A) + followup | trials: t >= 1 and A_lag == 0 | treat: A ~ L + A_lag if t >= 1"
    assert "confounded-numerator" not in names(quiet_fit(text, world(300), **LONG))
    assert "confounded-numerator" in names(quiet_fit(text.replace("if t >= 1", "if t >= 2"), world(300), **LONG))


def test_treatment_before_the_start_counts_only_inside_baseline():
    table = expand(DATA, is_new=False).query("weight > 0")
    res = quiet_fit(formula("A + A_lag + baseline(A_lag)", eligible="t >= 0"), DATA, **OPTIONS)
    np.testing.assert_allclose(res.params, solve(table, "now + last + p", "hazard").params, rtol=1e-6)
    assert "lag-before-trial" in names(res) - names(quiet_fit(formula("A + A_lag"), DATA, **LONG))
    assert "numerator-without-earlier-treatment" in names(quiet_fit(formula(eligible="t >= 0"), DATA, **LONG)) - names(
        res
    )


def test_the_datas_own_lag_means_the_same_as_the_built_in_one():
    text = formula("A + A_lag + baseline(A_lag)", eligible="L > -1")
    own, built_in = (quiet_fit(text, data, **LONG) for data in (DATA.assign(A_lag=DATA.before), DATA))
    assert_same(own, built_in)
    np.testing.assert_allclose(own.curves(), built_in.curves(), rtol=1e-6)


def test_a_lag_that_knows_the_time_before_entry_stays_in_the_numerator_of_new_users():
    data = DATA.query("t > 0")
    res, table = quiet_fit(formula(), data.assign(A_lag=data.before), **OPTIONS), expand(data).query("weight > 0")
    np.testing.assert_allclose(res.params, solve(table, "total + followup", "hazard").params, rtol=1e-6)


def test_earlier_treatment_that_the_model_lacks_is_warned_of():
    with pytest.warns(cr.DataWarning, match="omitted-earlier-treatment"):
        cr.fit("repeated(Y) ~ A + C(followup) | trials: A_lag == 0 | treat: A ~ L + A_lag", world(2000), **LONG)


def test_the_correction_for_confounding_sums_over_the_trials_own_rows():
    data, text = world(300), "repeated(Y) ~ cum(A) + C(followup) | trials: t == 2 | treat: A ~ L if t >= 2"
    late, cut = (quiet_fit(text, rows, **LONG).sensitivity([0.2], time=1) for rows in (data, data.query("t >= 2")))
    cohorts = quiet_fit("repeated(Y) ~ cum(A) + C(t) | treat: A ~ L", data.query("t >= 2"), **LONG)
    for table in (late, cut):
        np.testing.assert_allclose(table["estimate"], cohorts.sensitivity([0.2], time=3)["estimate"], rtol=1e-6)


def test_a_sample_of_the_rows_still_shows_every_level(monkeypatch):
    text = formula("C(cum(A)) + I(cum(A) * V) + V")
    whole = quiet_fit(text, DATA, **LONG)
    curves = whole.curves()
    monkeypatch.setattr(structure, "_LEARNT_FROM", 10)
    assert_same(sampled := quiet_fit(text, DATA, **LONG), whole)
    np.testing.assert_allclose(sampled.curves(), curves)


def test_a_dose_and_a_second_treatment_are_summed_from_the_start():
    random = np.random.default_rng(0)
    data = DATA.assign(X=DATA.L + random.normal(size=len(DATA)), B=random.choice(["no", "yes"], len(DATA)))
    rows = data.merge(data.query("L > 0")[["id", "t"]].rename(columns={"t": "trial"})).query("t >= trial and C == 0")
    sums = rows.assign(B=1 * (rows.B == "yes")).groupby(["id", "trial"])[["A", "B", "X"]].cumsum().assign(Y=rows.Y)
    for pair, history in ((["X"], 0.5), (["A", "B"], {"A": 1, "B": "yes"})):
        terms, clauses = " + ".join(f"cum({a})" for a in pair), "".join(f" | treat: {a} ~ L" for a in pair)
        text = f"repeated(Y) ~ {terms} | trials: L > 0 {clauses} | censor: C ~ L"
        res, peer = quiet_fit(text, data, **LONG, method="naive"), smf.ols(f"Y ~ {' + '.join(pair)}", sums).fit().params
        np.testing.assert_allclose(res.params, peer, rtol=1e-7)
        steps = np.arange(1, 5) * (0.5 if pair == ["X"] else 1)
        np.testing.assert_allclose(res.curves(regimes=[history])["estimate"], peer.iloc[0] + steps * peer[pair].sum())
        assert_influence_is_derivative(text, data, time="t")


def test_the_results_count_and_describe_the_person_trials():
    table = table_of_data().query("followup < 3")
    res = pickle.loads(pickle.dumps(quiet_fit(formula("cum(A) + baseline(L)"), DATA, **OPTIONS, max_followup=3)))
    always = table[table.total == table.followup + 1]
    assert res.table().iloc[1, :2].tolist() == [(always.followup == 0).sum(), always.outcome.sum()]
    seen = table[table.weight > 0].groupby("followup")
    np.testing.assert_allclose(res.positivity()["max_weight"], seen.weight.max())
    assert res.trials()["followers"].tolist() == seen.size().tolist()
    np.testing.assert_allclose(res.weights, table.groupby(["id", "trial"]).weight.last())
    assert "as treated" in res.methods_text()
    assert "treatment history from the trial's start" in flat(res)
    with pytest.raises(cr.OptionError, match="one person-trial for each id"):
        res.predict()


def test_the_bootstrap_learners_and_dask_give_the_same_estimates():
    text = formula("cum(A) + followup + baseline(L)")
    res, resampled = (
        quiet_fit(text, DATA, **LONG),
        quiet_fit(text, DATA, **LONG, cov_type="bootstrap", n_boot=100, seed=0),
    )
    np.testing.assert_allclose(resampled.bse, res.bse, rtol=0.25)
    learnt = quiet_fit(text, DATA, **LONG, learners={"treat": LogisticRegression()}, seed=0)
    assert (np.abs(learnt.params - res.params) < res.bse).all()
    with dask.config.set(scheduler="synchronous"):
        assert_same(collected := quiet_fit(text, dd.from_pandas(DATA, 2), **LONG), res)
    assert "dask-frame-collected" in names(collected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (formula(left="risk"), {}, "write hazard"),
        (formula(more=" | outcome: L + A"), {}, "Use method='ipw'"),
        (formula(more=" | allowed: L > 0"), {}, "no allowed: clause"),
        (formula("followup + baseline(A_lag)"), {}, "needs its arms"),
        (formula("cum(A) + L"), {}, "value at the trial's start"),
        (formula("cum(A * L)"), {}, "value at the trial's start"),
        (formula("cum(A) + t"), {}, "Write followup"),
        (formula("cum(A_lag)"), {}, r"as in lag\(cum\(A\)\)"),
        (formula("cum(A * followup)"), {}, "Put the rest outside"),
        (formula("A + lag(baseline(L))"), {}, "put the lag inside"),
        (formula(more=" | numer: A ~ 1 by time"), {}, "Remove 'by time'"),
    ],
)
def test_what_is_not_served_is_refused(text, options, message):
    with pytest.raises(cr.CausalRegimesError, match=message):
        quiet_fit(text, DATA, **LONG, **options)
