"""Analyses that once gave a plausible wrong number, or were refused. The data are simulated, with known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit
from scipy.special import expit
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}


def visits(n, periods, propensity, seed=0):
    """L has mean 0, and treatment does not move it. Y gains 0.5 from each treated row."""
    random, rows = np.random.default_rng(seed), []
    marker, treated = random.normal(size=n), np.zeros(n, int)
    for t in range(periods):
        treated = random.binomial(1, propensity(marker, treated), n)
        rows.append(pd.DataFrame({"id": range(n), "t": t, "L": marker, "A": treated}))
        marker = 0.5 * marker + random.normal(0, 0.8, n)
    data = pd.concat(rows).sort_values(["id", "t"], ignore_index=True)
    total = (0.5 * data.A + 0.2 * data.L).groupby(data.id).transform("sum")
    return data.assign(Y=total + random.normal(size=n)[data.id], M=data.A + data.L + random.normal(size=len(data)))


def coin(marker, before):
    return 0.5


def sticky(marker, before):
    return expit(-0.6 + 0.5 * marker + 1.2 * before)


def with_events(data, hazard, competing=0.0, seed=1):
    draw = np.random.default_rng(seed).random(len(data))
    data = data.assign(D=(draw < hazard) * 1, E=(draw > 1 - competing) * 1)
    return data[(data.D + data.E).groupby(data.id).cumsum() == data.D + data.E]


def assert_near(table, truth):
    assert abs(table["estimate"] - truth) < 3.5 * table["std_error"]


@pytest.mark.parametrize("method", ["dr", "tmle"])
def test_histories_that_nobody_follows_are_in_the_sum(method):
    data = visits(120, 8, lambda marker, _: expit(0.3 * marker))
    res = quiet_fit("Y ~ cum(A) | treat: A ~ L | outcome: L + A", data, **LONG, method=method)
    assert_near(res.tidy().iloc[1], 0.5)
    assert res.bse["cum(A)"] < 0.15


@pytest.mark.parametrize("method", ["ipw", "naive", "gcomp", "dr"])
def test_a_risk_over_sparse_histories_counts_every_way_that_a_history_could_go_on(method):
    data = with_events(visits(250, 7, coin), 0.1, competing=0.05)
    res = quiet_fit("risk(D, competing=E) ~ C(t) + A | treat: A ~ 1 | outcome: 1", data, **LONG, method=method)
    last = res.curves(regimes=[0]).iloc[-1]
    assert_near(last, 0.1 * (1 - 0.85**7) / 0.15)
    assert last["std_error"] < 0.06


def test_start_times_that_nobody_had_are_possible_histories():
    data = with_events(visits(150, 12, lambda marker, before: np.where(before, 1, 0.25)), 0.06)
    res = quiet_fit("risk(D) ~ C(t) + A | treat: A ~ 1 if A_lag == 0", data, **LONG)
    assert_near(res.curves(regimes=[1]).iloc[-1], 1 - 0.94**12)


def test_a_sample_of_very_many_histories_will_do_while_it_has_followers(monkeypatch):
    monkeypatch.setattr("causalregimes._msm.structure.possible_histories.MAX_HISTORIES", 64)
    formula = "Y ~ cum(A) | treat: A ~ L | outcome: L + A"
    res = quiet_fit(formula, visits(2000, 8, lambda marker, _: expit(0.3 * marker)), **LONG)
    assert_near(res.tidy().iloc[1], 0.5)
    assert "the sum runs over 64" in flat(res)
    with pytest.raises(cr.EstimationError, match=r"That is too few\..*method='ipw'"):
        quiet_fit(formula, visits(200, 14, coin), **LONG)


def test_a_history_for_which_a_term_has_no_level_is_left_out():
    data = visits(600, 4, coin)
    data = data[data.groupby("id").A.transform("sum") < 4]
    res = quiet_fit("Y ~ C(cum(A)) | treat: A ~ 1 | outcome: cum(A)", data, **LONG, method="gcomp")
    assert_near(res.tidy().iloc[3], 1.5)


def until_departure(data):
    """Each subject's time and cause, censored before the first untreated row."""
    rows = data[data.groupby("id").A.cummin() == 1].groupby("id").last()
    return rows.t, rows.D + 2 * rows.E


def test_a_naive_risk_is_kaplan_meier_among_followers():
    data = with_events(visits(1500, 4, sticky), 0.15)
    found = cr.fit("risk(D) ~ C(t) | treat: A", data, **LONG, regimes=1, method="naive").curves()
    expected = SurvfuncRight(*until_departure(data))
    np.testing.assert_allclose(found["estimate"], 1 - expected.surv_prob)
    np.testing.assert_allclose(found["std_error"], expected.surv_prob_se)


def test_a_naive_risk_with_a_competing_event_is_aalen_johansen():
    data = with_events(visits(1500, 4, sticky), 0.15, competing=0.1)
    found = cr.fit("risk(D, competing=E) ~ C(t) | treat: A", data, **LONG, regimes=1, method="naive").curves()
    np.testing.assert_allclose(found["estimate"], CumIncidenceRight(*until_departure(data)).cinc[0])


@pytest.mark.parametrize(("terms", "regimes"), [("regime", {"a": 1, "b": "bernoulli(0.3)"}), ("cum(A)", None)])
def test_the_influence_of_a_naive_risk_is_its_derivative(terms, regimes):
    data = with_events(visits(400, 3, sticky), 0.15)
    data = data[(data.t < 2) | (data.id % 5 > 0)]
    formula = f"risk(D) ~ {terms} + C(t) | treat: A ~ L | censor: ~ 1 after outcome"
    assert_influence_is_derivative(formula, data, **LONG, regimes=regimes, method="naive")


def tablets(n=3000):
    """Two decisions of 0 to 2 tablets, each of which adds 1."""
    random, rows, before = np.random.default_rng(0), [], np.zeros(n)
    for t in range(2):
        marker = random.binomial(1, 0.5, n)
        before = random.binomial(2, 0.25 + 0.3 * marker + 0.1 * before)
        rows.append(pd.DataFrame({"id": range(n), "t": t, "L": marker, "A": before}))
    data = pd.concat(rows, ignore_index=True)
    return data.assign(Y=(data.A + data.L).groupby(data.id).transform("sum") + random.normal(size=n)[data.id])


SHIFT = "Y ~ 1 | treat: multinomial(A) ~ L * C(A_lag) | outcome: cum(A) + L * C(A) + L_lag"


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr", "tmle"])
def test_a_function_that_reads_the_current_treatment_shifts_the_natural_one(method):
    def one_more(p):
        return 2 - (1 - p) ** 2

    first = [(0.5, 0.25 + 0.3 * marker) for marker in (0, 1)]
    second = [(w * share / 2, 0.25 + 0.3 * marker + 0.1 * given) for w, p in first for marker in (0, 1)
              for given, share in ((1, (1 - p) ** 2), (2, 1 - (1 - p) ** 2))]  # fmt: skip
    truth = 1 + sum(w * one_more(p) for w, p in first + second)
    options = {**LONG, "regimes": lambda history: np.minimum(history.A + 1, 2), "method": method}
    assert_near(cr.fit(SHIFT, tablets(), **options).tidy().iloc[0], truth)
    assert_influence_is_derivative(SHIFT, tablets(600), **options)


def test_a_function_that_returns_the_current_treatment_is_the_natural_course():
    data = tablets()
    assert cr.fit(SHIFT, data, **LONG, regimes=lambda h: h.A, method="ipw").params.item() == pytest.approx(
        data.Y.mean()
    )


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda h: h.groupby("id").A.shift(fill_value=0).clip(upper=1), "minimum(A_lag, 1)"),
        (lambda h: np.minimum(h.groupby("id").A.cumsum() - h.A, 1), "minimum(A_lag, 1)"),
        (lambda h: h.L * (h.id < 3000 * h.A.mean()), "L * (id < LIMIT)"),
    ],
)
def test_a_function_of_earlier_treatment_or_of_the_whole_sample_is_no_shift(function, text):
    data = tablets()
    text = text.replace("LIMIT", str(3000 * data.A.mean()))
    assert_same(*(quiet_fit(SHIFT, data, **LONG, regimes=rule) for rule in (function, text)))


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr"])
@pytest.mark.parametrize("lag", [1, 2])
def test_a_numerator_that_keeps_an_effective_treatment_is_named(method, lag):
    data = visits(1500, 3, sticky)
    data["M"] += data.groupby("id").A.shift(lag, fill_value=0)
    models = "treat: A ~ L + A_lag | outcome: L + A + A_lag + A_lag2"
    with pytest.warns(
        cr.DataWarning, match=r"numerator of the weights keeps it \('A_lag'\).*A_lag and lag\(cum\(A\)\)"
    ):
        cr.fit(f"repeated(M) ~ A + C(t) | {models}", data, **LONG, method=method)
    for cure in ("A + A_lag + lag(cum(A)) + C(t)", "A + C(t) | numer: A ~ 1"):
        res = cr.fit(f"repeated(M) ~ {cure} | {models}", data, **LONG, method=method)
        assert_near(res.tidy().set_index("term").loc["A"], 1)


def test_a_numerator_may_keep_a_treatment_that_has_no_effect():
    res = cr.fit("repeated(M) ~ A + C(t) | treat: A ~ L + A_lag", visits(1500, 3, sticky), **LONG)
    assert_near(res.tidy().set_index("term").loc["A"], 1)


def test_a_risk_model_without_time_is_an_average_over_times():
    data, formula = with_events(visits(1500, 3, coin), 0.15), "risk(D) ~ regime | treat: A ~ 1"
    with pytest.warns(cr.DataWarning, match=r"no term in 't'.*\(regime\) \* C\(t\).*times="):
        cr.fit(formula, data, **ARMS)
    assert_near(cr.fit(formula, data, **ARMS, times=2).regime_means().iloc[0], 1 - 0.85**3)


@pytest.mark.parametrize(("terms", "options", "name"), [("regime", ARMS, "always"), ("A", LONG, "A = 1")])
def test_a_cap_that_flattens_a_group_is_named(terms, options, name):
    data = visits(6000, 1, lambda marker, _: expit(-3 - 0.5 * marker))
    formula = f"Y ~ {terms} | treat: A ~ L" + " | numer: A ~ known(0.5)" * (terms == "A")
    with pytest.warns(cr.PositivityWarning, match=f"caps the weights of most subjects under {name}"):
        cr.fit(formula, data, **options, truncate="95%")
    assert_near(cr.fit(formula, data, **options, truncate="99.9%").tidy().iloc[1], 0.5)


def test_a_treatment_that_is_impossible_for_some_matters_only_if_a_regime_assigns_it():
    data = visits(800, 2, coin).assign(responds=lambda d: (d.t == 1) & (d.L > 0), A=lambda d: d.A * ~d.responds)
    found = cr.fit("Y ~ 1 | treat: A ~ responds", data, **LONG, regimes="not responds")
    assert_same(found, cr.fit("Y ~ 1 | treat: A ~ 1 if not responds", data, **LONG, regimes=1))
    with pytest.warns(cr.PositivityWarning) as caught:
        cr.fit("Y ~ 1 | treat: A ~ responds", data, **LONG, regimes=1)
    assert any("assigns a treatment with probability 0" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("skipped", [[0], [1, 2], [3]])
@pytest.mark.parametrize("more", ["", "| outcome: L + A", "| censor: ~ 1 after outcome | outcome: L + A"])
def test_an_outcome_may_be_measured_at_some_waves_only(skipped, more):
    data = visits(600, 4, sticky)
    data = data[(data.t < 3) | (data.id % 7 > 0)] if "censor" in more else data
    formula, kept = f"repeated(M) ~ regime * C(t) | treat: A ~ L + A_lag {more}", sorted({0, 1, 2, 3} - set(skipped))
    found = quiet_fit(formula, data.assign(M=data.M.mask(data.t.isin(skipped))), **ARMS)
    assert "no mean is fitted there" in flat(found)
    expected = quiet_fit(formula, data.assign(M=data.M.mask(data.t.isin(skipped), 0)), **ARMS, times=kept)
    assert_same(found, expected)


@pytest.mark.parametrize("left", ["risk(D) ~ C(t)", "Y ~ 1"])
def test_simulation_needs_no_clause_for_the_losses_that_it_does_not_model(left):
    data = with_events(visits(800, 3, sticky), 0.1 * ("D" in left))
    data = data[(data.t < 2) | (data.id % 4 > 0)].assign(Y=lambda d: d.Y.where(d.id % 4 > 0))
    formula = f"{left} | regime: 1 | treat: A | outcome: cum(L) + cum(A) | covariate: L ~ L_lag"
    clause = " | censor: ~ 1" + " after outcome" * ("D" in left)
    found, expected = (cr.fit(text, data, **LONG, n_sim=2000) for text in (formula, formula + clause))
    assert_same(found, expected)
    assert "rows stop early count as lost" in flat(found)


@pytest.mark.parametrize("seed", range(8))
def test_tmle_gives_whole_curves_from_few_events(seed):
    data = with_events(visits(250, 5, sticky, seed), 0.012, seed=seed)
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | outcome: L * A + A_lag"
    risks = quiet_fit(formula, data, **ARMS, method="tmle").curves()["estimate"]
    assert len(risks) == 10 and risks.between(-1e-9, 0.35).all()


@pytest.mark.parametrize(
    ("written", "meant"), [("aipw", "dr"), ("IPTW", "ipw"), ("gformula", "gcomp"), ("g-formula", "gcomp")]
)
def test_a_method_goes_by_its_other_names(written, meant):
    assert cr.fit("Y ~ A | treat: A ~ L | outcome: L + A", visits(200, 1, sticky), method=written).method == meant


def test_a_list_of_levels_is_not_taken_for_several_regimes():
    with pytest.raises(cr.FormulaError, match="keys of a dict"):
        cr.fit("Y ~ regime | treat: A ~ L", visits(200, 2, coin), **LONG, regimes=[0, 1])


def test_results_beyond_the_data_are_called_extrapolations():
    data = visits(600, 1, sticky).assign(dose=lambda d: d.id % 6, V=lambda d: d.id % 10)
    doses = cr.fit("Y ~ dose + V | treat: dose ~ L", data)
    grid = cr.fit("Y ~ theta + V | treat: A ~ L", data, regimes="L < theta", grid={"theta": [0, 1]})
    blips = cr.fit("Y ~ blip(A + A:V) | treat: A ~ L", data)
    for call in (
        lambda far: doses.contrast(5 * far, 0),
        lambda far: doses.predict({"dose": 5 * far, "V": 1}),
        lambda far: doses.contrast(5, 0, newdata={"V": 9 * far}),
        lambda far: grid.predict({"theta": far, "V": 1}),
        lambda far: grid.regime_means({"V": 9 * far}),
        lambda far: blips.recommend({"V": 9 * far}),
    ):
        call(1)
        with pytest.warns(cr.PositivityWarning, match="runs from 0 to"):
            call(2)


def test_the_nuisance_models_can_be_pickled():
    models = cr.fit("Y ~ A | treat: A ~ bs(L, df=3) | outcome: L + A", visits(300, 1, sticky)).models
    copied = pickle.loads(pickle.dumps(models))
    for name, model in models.items():
        assert_same(copied[name], model)
        assert_same(pickle.loads(pickle.dumps(model)), model)
