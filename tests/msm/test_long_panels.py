"""What lets a fit scale to long panels: chosen times, time indicators that are not columns, and bounded memory."""

import sys
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, derivative, quiet_fit, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from slip_data import until_failure, world

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
MODELS = "treat: A ~ L + A_lag + I(t == 0) | censor: C ~ L | outcome: L + A"


@cache
def monthly(n, periods, log_odds=-2.5):
    """Simulated rows in which treatment seldom changes. D ends them; M is measured on each."""
    random, rows = np.random.default_rng(0), []
    who, marker, treated = np.arange(n), random.normal(size=n), np.zeros(n)
    for t in range(periods):
        treated = random.binomial(1, expit(0.5 * marker + (7 * treated - 3.5) * (t > 0)))
        lost, died = (random.binomial(1, expit(log_odds - less + 0.4 * marker)) for less in (1, 0.4 * treated))
        columns = {"L": marker, "A": treated, "C": lost, "D": died * (1 - lost), "V": who % 2, "Z": np.sin(who)}
        rows.append(pd.DataFrame({"id": who, "t": t, "M": marker + treated + random.normal(size=len(who)), **columns}))
        marker = 0.8 * marker - 0.1 * treated + random.normal(0, 0.5, len(who))
        who, marker, treated = (values[lost + died == 0] for values in (who, marker, treated))
    return pd.concat(rows, ignore_index=True)


@pytest.mark.parametrize("left", ["risk(D)", "repeated(M)"])
@pytest.mark.parametrize(
    ("more", "options"),
    [
        *(("", {"method": method}) for method in ("ipw", "gcomp", "dr", "tmle")),
        ("", {"method": "dr", "truncate": "90%"}),
        (" + C(t) pooled", {"method": "dr"}),
        (" | covariate: L ~ L_lag + A_lag", {"method": "gcomp", "n_sim": 2000}),
        (" | covariate: L ~ L_lag + A_lag", {"method": "dr", "n_sim": 2000}),
    ],
)
def test_chosen_times_give_the_full_fit_at_those_times(left, more, options):
    data = monthly(900, 5, -2.5 if left == "risk(D)" else -30)
    formula = f"{left} ~ regime * C(t) | {MODELS}{more}"
    full, chosen = (quiet_fit(formula, data, **ARMS, **options, times=times) for times in (None, [3, 1]))
    columns = ["estimate", "std_error"]
    expected = full.curves()[columns].query("t in (1, 3)")
    pd.testing.assert_frame_equal(chosen.curves()[columns], expected, rtol=1e-6)
    pd.testing.assert_frame_equal(chosen.regime_means(), full.regime_means(time=3), rtol=1e-6)
    with pytest.raises(cr.OptionError, match="time=2 is not one of the model's times: 1, 3"):
        chosen.contrast("always", "never", time=2)


@pytest.mark.parametrize("method", ["ipw", "dr", "tmle"])
def test_chosen_times_serve_treatment_histories(method):
    formula = f"repeated(M) ~ 0 + C(t) + C(t):A | {MODELS}"
    full, one = (quiet_fit(formula, monthly(900, 3, -30), **LONG, method=method, times=t) for t in (None, 1))
    np.testing.assert_allclose(one.params, full.params[one.params.index], rtol=1e-7)
    np.testing.assert_allclose(one.bse, full.bse[one.params.index], rtol=1e-6)


@pytest.mark.parametrize(
    ("left", "times", "message"),
    [
        ("hazard(D)", [1], "only to risk.*needs every time"),
        ("last(M)", [1], "only to risk"),
        ("risk(D)", [], "one or more values"),
        ("risk(D)", [[1, 2]], "one or more values"),
        ("risk(D)", [1, 12], "times=12 is not one of the model's times"),
    ],
)
def test_times_that_cannot_apply_are_refused(left, times, message):
    with pytest.raises(cr.OptionError, match=message):
        cr.fit(f"{left} ~ regime | {MODELS}", monthly(900, 5), **ARMS, times=times)


@settings(max_examples=12)
@given(
    st.sampled_from(["C(t)", "C(t, Sum)", "bs(t, df=3)", "t"]), st.sampled_from(["+", "*"]), st.sampled_from([0, 1e5])
)
def test_time_terms_in_a_treatment_model_give_the_fit_of_statsmodels(time, join, offset):
    data = monthly(900, 5)
    found = quiet_fit(
        f"risk(D) ~ regime * t | treat: A ~ {time} {join} L | censor: C ~ 1", data.assign(L=data.L + offset), **ARMS
    )
    expected = smf.logit(f"A ~ {time} {join} L", data.drop(columns="C")).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False}
    )
    slopes = expected.params.index.str.endswith("L")
    np.testing.assert_allclose(found.models["treat"].params[slopes], expected.params[slopes], rtol=1e-6)
    np.testing.assert_allclose(found.models["treat"].bse[slopes], expected.bse[slopes], rtol=1e-5)


@pytest.mark.parametrize("treatment", ["A", "ordinal(G)", "multinomial(G)", "M"])
def test_time_indicators_give_what_columns_of_them_do(treatment):
    data = monthly(900, 3, -30).assign(
        G=lambda d: np.digitize(d.M, [0, 1]), first=lambda d: d.t == 0, second=lambda d: d.t == 1
    )
    name = treatment.removesuffix(")").split("(")[-1]
    fits = (
        quiet_fit(f"repeated(Z) ~ {name} | treat: {treatment} ~ L * ({time}) | numer: {name} ~ 1", data, **LONG)
        for time in ("C(t)", "first + second")
    )
    assert_same(*fits, rtol=1e-6)


DAYS = "(I(1.0 * (t // 1 == 1)) + I(1.0 * (t // 1 == 2)) + I(1.0 * (t // 1 == 3)))"


def irregular(data):
    """Subjects enter late, skip visits, and are seen at any hour of the day."""
    random = np.random.default_rng(0)
    data = data[(data.t >= data.id % 3) & ((random.random(len(data)) > 0.2) | (data.t == 3) | (data.C + data.D > 0))]
    return data.assign(t=data.t + random.uniform(0, 0.9, len(data)))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("hazard(D) ~ regime * {0} | treat: A ~ L * {0} | censor: C ~ {0}", {**ARMS, "truncate": "90%"}),
        ("hazard(D) ~ A + {0} | treat: A ~ L + {0} if V == 1 | treat: A ~ L if V == 0 | censor: C ~ 1", LONG),
        ("hazard(D) ~ regime + followup | trials: A_lag == 0 | treat: A ~ L + {0} | censor: C ~ 1", ARMS),
        ("repeated(Z) ~ G + {0} | treat: ordinal(G) ~ L + {0}", LONG),
        ("Z ~ 1 | regime: natural(M) + 0.1 | treat: M ~ L + {0}", LONG),
        ("Z ~ 1 | regime: incremental(2) | treat: A ~ L + {0} | outcome: L + A pooled", LONG),
        ("Z ~ blip(A) | treat: A ~ L + {0} | outcome: L + {0} pooled", LONG),
    ],
)
def test_at_irregular_times_indicators_give_what_columns_of_them_do(formula, options):
    data = irregular(monthly(900, 4, -2.5 if "hazard" in formula else -30).assign(G=lambda d: np.digitize(d.M, [0, 1])))
    assert_same(*(quiet_fit(formula.format(time), data, **options) for time in ("C(t // 1)", DAYS)))


def test_at_irregular_times_a_hazard_is_that_of_statsmodels():
    data = irregular(monthly(900, 4)).query("C == 0").drop(columns="C")
    found = quiet_fit("hazard(D) ~ A + C(t // 1) | treat: A ~ L", data, **LONG, method="naive")
    expected = smf.logit(f"D ~ A + {DAYS}", data).fit(disp=0)
    np.testing.assert_allclose(found.predict(), expected.fittedvalues.map(expit), rtol=1e-6)


@pytest.mark.parametrize("method", ["dr", "tmle"])
def test_pooled_outcome_clauses_for_each_treatment_give_the_fit_of_their_interaction(method):
    apart, crossed = "L + C(t) pooled if A == 1 | outcome: L + C(t) pooled if A == 0", "A * (L + C(t)) pooled"
    formula = "last(M) ~ regime | treat: A ~ L + A_lag | outcome: "
    assert_same(*(quiet_fit(formula + own, monthly(900, 4, -30), **ARMS, method=method) for own in (apart, crossed)))


def test_a_regime_may_bring_rows_under_an_outcome_clause_at_a_time_when_it_had_none():
    data = monthly(900, 4, -30).assign(A=lambda d: d.A * (d.t != 2))
    formula = "last(M) ~ regime | treat: A ~ L | outcome: {0} pooled if A == 1 | outcome: {0} pooled if A == 0"
    fits = (quiet_fit(formula.format(time), data.assign(k=data.t), **ARMS, method="gcomp") for time in "tk")
    assert_same(*fits)
    with pytest.raises(cr.DataError, match="is 2 on 900 rows.*never saw"):
        quiet_fit(formula.format("C(t)"), data, **ARMS, method="gcomp")


@pytest.mark.parametrize(
    ("formula", "options", "is_late"),
    [
        ("hazard(D) ~ A + {0} | treat: A ~ L + {0} | censor: C ~ L", {**LONG, "method": "ipw"}, True),
        (
            "risk(D) ~ regime | treat: A ~ L | censor: C ~ L "
            "| outcome: {0} pooled if A == 1 | outcome: L pooled if A == 0",
            {**ARMS, "method": "gcomp", "times": 23},
            False,
        ),
    ],
)
def test_time_indicators_take_little_more_memory_than_one_column(formula, options, is_late):
    data = monthly(1000, 24, -4.5)
    data = data[data.t >= is_late * (data.id % 3)]

    def peak(time):
        tracemalloc.start()
        quiet_fit(formula.format(time), data, **options)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak("t") > peak("C(t)") / 1.5


@pytest.mark.parametrize("method", ["dr", "tmle"])
def test_the_influence_is_the_derivative_with_time_indicators_in_every_model(method):
    formula = (
        "hazard(D) ~ regime + C(t) + Z | treat: A ~ L + A_lag + C(t) | censor: C ~ C(t) | outcome: L + A + C(t) pooled"
    )
    assert_influence_is_derivative(formula, monthly(900, 4), **ARMS, method=method)


def test_an_outcome_regression_counts_the_fitted_part_of_its_regime():
    data = with_weights(monthly(900, 2, -30))
    options = {**LONG, "regimes": "mix(0.5, 1)", "weights": "w", "method": "gcomp"}

    def model(frame):
        return quiet_fit("last(M) ~ 1 | treat: A ~ L + A_lag | outcome: L + A", frame, **options).models["outcome[t=0]"]

    direction = pd.Series(np.random.default_rng(0).normal(size=900))
    expected, fitted = derivative(lambda frame: model(frame).params, data, direction), model(data)
    found = fitted._report.influence() @ direction.to_numpy()
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["ipw", "dr", "tmle"])
def test_nothing_needs_to_stay_in_memory(monkeypatch, method):
    formula, data = f"risk(D) ~ regime * C(t) + Z | {MODELS}", monthly(900, 4)
    kept = quiet_fit(formula, data, **ARMS, method=method, family="binomial")
    monkeypatch.setattr("causalregimes._panel.layout.BUDGET", -(10**9))
    assert_same(quiet_fit(formula, data, **ARMS, method=method, family="binomial"), kept)


def test_simulated_horizons_may_come_in_groups(monkeypatch):
    formula, options = f"risk(D) ~ regime * C(t) | {MODELS} | covariate: L ~ L_lag + A_lag", {**ARMS, "n_sim": 2000}
    at_once = quiet_fit(formula, monthly(900, 4), **options)
    monkeypatch.setattr("causalregimes._msm.estimators.simulated._BUDGET", 0)
    assert_same(quiet_fit(formula, monthly(900, 4), **options), at_once)


@pytest.mark.parametrize("method", ["ipw", "dr", "tmle"])
def test_memory_grows_with_the_rows_and_not_with_rows_times_horizons(method):
    def peak_for_each_row(periods):
        data = monthly(3000, periods, -4.5)
        formula = f"risk(D) ~ regime * C(t) + Z | {MODELS.replace('I(t == 0)', 'C(t)')}"
        tracemalloc.start()
        quiet_fit(formula, data, **ARMS, method=method).curves()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / len(data)

    peak_for_each_row(2)  # loads the code
    assert peak_for_each_row(20) < 1.2 * peak_for_each_row(5)


@pytest.mark.parametrize(
    ("is_terminal", "patience", "is_shown"), [(True, 0, True), (True, 60, False), (False, 0, False)]
)
def test_a_long_fit_shows_its_progress_on_a_terminal(monkeypatch, capsys, is_terminal, patience, is_shown):
    monkeypatch.setattr("causalregimes._inference.progress._PATIENCE", patience)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    quiet_fit(f"risk(D) ~ regime * C(t) | {MODELS}", monthly(900, 4), **ARMS)
    shown = capsys.readouterr().err
    assert ("estimates" in shown and "standard errors" in shown) if is_shown else shown == ""


def lifetimes(n, periods):
    """`s1`, `s2` and so on are indicators of the times, as ordinary columns."""
    rows = world(n, periods)
    data = until_failure(rows, -0.5 * rows["A"], mean=periods)
    return data.assign(W=(data["A"] + data["V"] > 1) + 1.0, **{f"s{k}": (data["t"] == k) * 1.0 for k in range(periods)})


@pytest.mark.parametrize("effect", ["A", "A:W"])
def test_time_indicators_in_the_models_of_aft_give_what_columns_of_them_do(effect):
    found, expected = (
        quiet_fit(
            f"Surv(time, died, end=end) ~ aft({effect}) | treat: A ~ L * ({time}) | outcome: L * ({time})",
            lifetimes(1500, 4),
            **LONG,
        )
        for time in ("C(t)", "s1 + s2 + s3")
    )
    assert_same(found, expected)
    assert_same(found.models["outcome"], expected.models["outcome"])
    if effect == "A":
        pd.testing.assert_frame_equal(found.sensitivity([-0.1, 0.3]), expected.sensitivity([-0.1, 0.3]), rtol=1e-6)


def test_time_indicators_take_little_more_memory_than_one_column_in_aft():
    data = lifetimes(1000, 40)

    def peak(time):
        tracemalloc.start()
        formula = f"Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + {time} | outcome: L + {time}"
        quiet_fit(formula, data, **LONG).sensitivity([0.001])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak("t") > peak("C(t)") / 1.5
