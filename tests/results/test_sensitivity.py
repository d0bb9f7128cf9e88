"""Unmeasured confounding: a hidden confounder of known strength is undone by its true value."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import LONG, MODELS, derivative, quiet_fit, read, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import causalregimes as cr

ARMS = {"never": 0, "always": 1}
BLIP = "Y ~ blip(A + A:L) by time | treat: A ~ L + A_lag | censor: C ~ L + A | outcome: V + L"
AFT = "Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + A_lag"


def hidden(strength):
    """Every possible life over two times, weighted by its probability. Each treatment adds 1 to the outcome.

    At each time a hidden U is higher by 0.4 among the treated, whatever their history, and adds `strength` to it.
    """
    names = [f"{name}{t}" for t in (0, 1) for name in "LAU"]
    d = pd.MultiIndex.from_product([[0, 1]] * 6, names=names).to_frame(index=False).assign(w=1.0, Y=0.0)
    for t, before in ((0, 0), (1, d.A0)):
        level, a, u = (d[f"{name}{t}"] for name in "LAU")
        p = expit(level - 0.5 + before)
        for x, share in ((level, 0.5), (a, p), (u, 0.5 + 0.4 * (a - p))):
            d["w"] *= np.where(x, share, 1 - share)
        d["Y"] += a + level + strength * u
    return d


@settings(max_examples=12)
@given(st.floats(-2, 2), st.sampled_from(["ipw", "gcomp", "dr", "tmle", "sdr", "gest", "dwols", "qlearning"]))
def test_the_true_value_recovers_the_true_effect_on_a_mean(strength, method):
    is_blip = method in ("gest", "dwols", "qlearning")
    terms, outcome = (
        ("blip(A0) + blip(A1)", "L0 | outcome: L0*A0*L1") if is_blip else ("A0 + A1", "L0*A0 | outcome: L0*A0*L1*A1")
    )
    text = f"Y ~ {terms} | treat: A0 ~ L0 | treat: A1 ~ L1 + A0 | outcome: {outcome}"
    res = quiet_fit(text, hidden(strength), weights="w", method=method)
    assert res.params.iloc[-1] == pytest.approx(1 + 0.4 * strength, abs=1e-7)
    np.testing.assert_allclose(res.sensitivity(0.4 * strength)["estimate"].iloc[-2:], 1, atol=1e-7)


def confounded_lifetimes(n, losses=False):
    """The log odds of treatment rise by 0.3 with each unit of the untreated lifetime, and treatment doubles it."""
    random = np.random.default_rng(0)
    untreated, level = random.exponential(2, n), random.normal(size=n)
    a = random.binomial(1, expit(-0.6 + 0.5 * level + 0.3 * untreated))
    lost = random.binomial(1, expit(-1.5 + level + a)) * losses
    time = np.where(lost, np.nan, untreated * 2.0**a)
    return pd.DataFrame({"id": range(n), "L": level, "A": a, "C": lost, "time": time, "died": 1 - lost})


@pytest.mark.parametrize("losses", [False, True])
def test_the_true_value_recovers_the_true_effect_on_a_lifetime(losses):
    text = "Surv(time, died) ~ aft(A) | treat: A ~ L" + " | censor: C ~ L + A" * losses
    res = quiet_fit(text, confounded_lifetimes(5000, losses), bounds=(-2, 1))
    biased, near, right = res.sensitivity([0, 1e-9, 0.3]).itertuples()
    assert biased.conf_high < np.log(0.5) - 0.3
    assert (near.estimate, near.std_error) == pytest.approx((biased.estimate, biased.std_error), abs=1e-6)
    assert right.estimate == pytest.approx(np.log(0.5), abs=3 * right.std_error) and right.std_error < 0.06


def test_the_value_is_the_coefficient_of_the_untreated_time_at_the_estimate():
    data = confounded_lifetimes(500)
    res = quiet_fit("Surv(time, died) ~ aft(A) | treat: A ~ L", data, bounds=(-2, 1))

    def coefficient(psi):
        x = sm.add_constant(data[["L"]].assign(g=data.time * np.exp(psi * data.A)))
        return sm.Logit(data.A, x).fit(disp=0).params["g"]

    assert coefficient(res.sensitivity(0.2)["estimate"].item()) == pytest.approx(0.2)
    with pytest.warns(cr.ConvergenceWarning, match="open-ended"):  # so strong an offset leaves the test little power
        assert res.tipping_point().loc["A", "estimate"] == pytest.approx(coefficient(0))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"Y ~ regime + V | {MODELS}", {"regimes": ARMS, "method": "ipw", "stabilize": True, "truncate": 4}),
        (f"Y ~ regime + V | {MODELS}", {"regimes": {"a": 0, "b": "incremental(2)"}, "method": "dr"}),
        (f"Y ~ cum(A) | {MODELS} pooled", {"method": "gcomp"}),
        (f"B ~ regime | {MODELS}", {"regimes": ARMS, "method": "tmle", "family": "binomial"}),
        (f"Y ~ regime + V | {MODELS}", {"regimes": ARMS, "method": "sdr"}),
        (f"B ~ regime | {MODELS}", {"regimes": ARMS, "method": "sdr", "truncate": 4}),
        (f"Y ~ cum(A) | {MODELS} by steps ahead", {"method": "gcomp"}),
        (f"Y ~ regime | {MODELS} by steps ahead", {"regimes": ARMS, "method": "tmle"}),
        (f"Y ~ regime + V | {MODELS}", {"regimes": ARMS, "method": "sdr", "estimand": "ATO"}),
        (f"Y ~ regime | {MODELS}", {"regimes": ARMS, "method": "gcomp", "estimand": "ATO"}),
        (BLIP, {"method": "qlearning"}),
        (BLIP.replace(" by time", ""), {"method": "imor"}),
        ("Surv(time, died) ~ aft(A) | treat: A ~ L | censor: C ~ L + A", {"bounds": (-2, 0)}),
    ],
)
def test_the_standard_error_counts_the_treatment_model_in_the_correction(text, options):
    """With two clusters whose influences cancel, the standard error is √2 times the derivative in one's weight."""
    is_aft = "aft" in text
    data = with_weights(confounded_lifetimes(300, True) if is_aft else read("cohort.csv")).eval("half = id % 2")
    options = {"id": "id", "time": None if is_aft else "t", "weights": "w", **options}

    def table(frame, **more):
        return quiet_fit(text, frame, **options, **more).sensitivity(0.05, "2*A - 1" if is_aft else "A + V - A_lag")

    direction = data.groupby("id").w.first() * data.groupby("id").half.first()
    expected = np.sqrt(2) * np.abs(derivative(lambda frame: table(frame)["estimate"], data, direction, 1e-4))
    with pytest.warns() if is_aft else np.errstate():  # two clusters leave the test without power
        found = table(data, cluster="half")["std_error"]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_resampling_corrects_the_outcome_again_in_each_resample(cov_type):
    data = read("clinics.csv")
    options = {
        "cov_type": cov_type,
        "cluster": "site",
        **({"n_boot": 30, "seed": 1} if cov_type == "bootstrap" else {}),
    }
    text = "Y ~ cum(A) | treat: A ~ known(0.3)"
    shifts = ((2 * data.A - 1) * np.where(data.A, 0.7, 0.3)).groupby(data.id).transform("sum")
    expected = quiet_fit(text, data.assign(Y=data.Y - 0.4 * shifts), **LONG, **options).tidy()
    pd.testing.assert_frame_equal(
        quiet_fit(text, data, **LONG, **options).sensitivity(0.4).drop(columns="value"), expected
    )


def test_many_values_give_what_each_gives_alone(cohort):
    res, values = (
        quiet_fit(f"B ~ regime | {MODELS}", cohort, **LONG, regimes=ARMS, method="tmle"),
        np.linspace(-0.05, 0.1, 20),
    )
    together, alone = res.sensitivity(values), pd.concat(res.sensitivity(value) for value in values[3::4])
    both = alone.merge(together, on=["value", "term"])
    for column in ("estimate", "std_error"):
        assert ((both[f"{column}_x"] - both[f"{column}_y"]).abs() < 1e-5 * both["std_error_x"]).sum() == len(alone)


def test_a_in_the_shape_is_the_code_of_the_treatment_whatever_it_is_called(cohort):
    shape, text = "2*A - 1 + A_lag * V + 0.1 * cum(A)", "Y ~ regime | treat: {0} ~ L + {0}_lag | censor: C ~ L"
    expected = quiet_fit(text.format("A"), cohort, **LONG, regimes=ARMS).sensitivity([-1, 1], shape)
    for name in ("drug", "A"):
        renamed = cohort.assign(**{"A": 7, name: cohort.A + 1})
        res = quiet_fit(text.format(name), renamed, **LONG, regimes={"never": 1, "always": 2})
        pd.testing.assert_frame_equal(res.sensitivity([1, -1], shape), expected)


@pytest.mark.parametrize(
    ("text", "options", "asked"),
    [
        (f"Y ~ cum(A) | {MODELS}", {}, {"term": "cum(A)"}),
        (f"B ~ regime | {MODELS}", {"regimes": ARMS}, {"contrast": ("never", "always", "ratio")}),
        (BLIP, {}, {"term": "A[t=0]"}),
    ],
)
def test_at_the_tipping_points_the_estimate_and_its_limit_are_no_effect(cohort, text, options, asked):
    res, null = quiet_fit(text, cohort, **LONG, **options), float("contrast" in asked)
    ((name, points),) = res.tipping_point(**asked).iterrows()
    at_limit, at_estimate = (
        res.sensitivity(points[column], contrast=asked.get("contrast")).pipe(lambda t: t[t.iloc[:, 1] == name]).iloc[0]
        for column in ("limit", "estimate")
    )
    assert at_estimate.estimate == pytest.approx(null, abs=1e-6)
    assert at_limit.p_value == pytest.approx(0.05, abs=1e-6) and 0 < points["limit"] / points["estimate"] < 1


def test_an_interval_that_holds_no_effect_tips_at_once():
    data = read("point.csv").assign(Y=lambda d: d.Y - 0.8 * d.A)
    res = cr.fit("Y ~ A | treat: A ~ L + V", data)
    assert res.tipping_point().loc["A"].tolist() == pytest.approx([res.params["A"], 0], abs=1e-3)


def test_a_benchmark_is_the_strength_that_the_confounder_would_have_if_it_were_hidden():
    data = hidden(1.5).assign(Y=lambda d: d.Y - d.A1 - d.L1 - 1.5 * d.U1)
    for text in ("Y ~ A0 | treat: A0 ~ L0 * U0", "Y ~ blip(A0) | treat: A0 ~ L0 * U0"):
        found = quiet_fit(text, data, weights="w").benchmark("U0").loc["A0"]
        assert found.tolist() == pytest.approx([1, 1.6, -0.6], abs=0.03)


def test_a_benchmark_of_a_lifetime_reproduces_the_fit_without_the_confounder():
    data = read("survival.csv").query("id <= 400")
    res = quiet_fit(AFT, data, **LONG, bounds=(-2, 1))
    found, without = res.benchmark("L").loc["A"], quiet_fit(AFT.replace("L + ", ""), data, **LONG, bounds=(-2, 1))
    assert found["without"] == pytest.approx(without.params["A"])
    assert res.sensitivity(found["value"])["estimate"].item() == pytest.approx(without.params["A"], abs=1e-6)


def test_the_e_value_is_that_of_the_published_formula():
    data = pd.DataFrame({"A": [0] * 400 + [1] * 400, "Y": [1] * 40 + [0] * 360 + [1] * 156 + [0] * 244})
    res = cr.fit("Y ~ regime | treat: A ~ 1", data, regimes=ARMS)
    limit = 3.9 * np.exp(-1.959964 * np.sqrt(1 / 40 + 1 / 156 - 2 / 400))
    for pair in (("always", "never"), ("never", "always")):
        assert res.e_value(*pair).iloc[0].tolist() == pytest.approx(
            [7.263, limit + np.sqrt(limit**2 - limit)], abs=1e-3
        )


def test_a_value_that_no_risk_can_bear_is_warned_of(cohort):
    for family, words in (("gaussian", "outside \\[0, 1\\]"), ("binomial", "no estimate")):
        res = quiet_fit(f"B ~ regime | {MODELS}", cohort, **LONG, regimes=ARMS, method="ipw", family=family)
        with pytest.warns(cr.ConvergenceWarning, match=f"in doubt at 2.*{words}"):
            assert res.sensitivity([0.01, 2])["estimate"].head(2).notna().all()


def test_a_value_beyond_an_arms_own_risk_is_warned_of_though_the_means_stay_possible():
    data = pd.DataFrame({"A": [0] * 900 + [1] * 100, "Y": [1] * 45 + [0] * 855 + [1] * 15 + [0] * 85})
    res = cr.fit("Y ~ regime | treat: A ~ 1", data, regimes=ARMS)
    assert res.sensitivity(-0.04)["estimate"].tolist() == pytest.approx([0.046, 0.14])
    with pytest.warns(cr.ConvergenceWarning, match="cannot be that strong"):
        res.sensitivity(-0.3)


def test_labels_in_alphabetical_order_are_warned_of():
    data = read("point.csv").assign(A=lambda d: np.where(d.A, "drug", "placebo"))
    with pytest.warns(cr.DataWarning, match="takes 'placebo' as treated"):
        quiet_fit("Y ~ A | treat: A ~ L", data).sensitivity(0.1)


def test_a_shape_cannot_read_a_later_stages_covariate():
    res = quiet_fit("Y ~ A0 + A1 | treat: A0 ~ L0 | treat: A1 ~ L1 + A0", hidden(1), weights="w")
    with pytest.raises(cr.FormulaError, match="come after 'A0'"):
        res.sensitivity(0.1, "(2*A - 1) * L1")


def test_by_default_an_interaction_gets_no_tipping_point(cohort):
    assert quiet_fit(BLIP, cohort, **LONG).tipping_point().index.tolist() == ["A[t=0]", "A[t=1]", "A[t=2]"]


def test_the_plot_draws_the_table(cohort):
    from matplotlib.figure import Figure

    res = quiet_fit(BLIP, cohort, **LONG)
    line = res.plot("sensitivity", ax=Figure().subplots(), term="A[t=1]").lines[1]
    table = res.sensitivity(line.get_xdata()).query("term == 'A[t=1]'")
    np.testing.assert_allclose(line.get_ydata(), table["estimate"])
    assert table["estimate"].min() < 0 < table["estimate"].max()


@pytest.mark.parametrize(
    ("text", "options", "ask", "words"),
    [
        (f"Y ~ cum(A) | {MODELS}", {"method": "naive"}, lambda res: res.sensitivity(1), "refits by weighting"),
        (
            f"Y ~ cum(A) | {MODELS} | covariate: L ~ L_lag",
            {"n_sim": 100},
            lambda res: res.sensitivity(1),
            "no covariate",
        ),
        (
            "Y ~ cum(A) | treat: A | censor: C | outcome: L + A",
            {},
            lambda res: res.sensitivity(1),
            "needs the treatment",
        ),
        (f"Y ~ 1 | {MODELS}", {"regimes": "1 - natural(A)"}, lambda res: res.sensitivity(1), "natural one"),
        (f"Y ~ cum(A) | {MODELS}", {}, lambda res: res.sensitivity([]), "finite numbers"),
        (f"Y ~ cum(A) | {MODELS}", {}, lambda res: res.sensitivity(1, "A * Y"), "not known when"),
        (f"Y ~ cum(A) | {MODELS}", {}, lambda res: res.sensitivity(1, "0"), "0 on every row"),
        (f"Y ~ cum(A) | {MODELS}", {}, lambda res: res.tipping_point("A"), "no term 'A'"),
        (f"Y ~ cum(A) | {MODELS}", {}, lambda res: res.benchmark("ok"), "no covariate of the treat"),
        (f"Y ~ cum(A) | {MODELS}", {}, lambda res: res.plot(values=[1]), "only to the plot"),
        (BLIP, {}, lambda res: res.benchmark("L"), "changing what"),
        (BLIP, {}, lambda res: res.sensitivity(1, contrast=(1, 0)), "Name a term"),
        (BLIP, {}, lambda res: res.e_value(1, 0), "does not give"),
        ("Y ~ cum(L) | treat: L ~ V | censor: C ~ V", {}, lambda res: res.sensitivity(1), "two levels"),
    ],
)
def test_what_cannot_be_corrected_is_refused(cohort, text, options, ask, words):
    res = quiet_fit(text, cohort, **LONG, **options)
    with pytest.raises(cr.CausalRegimesError, match=words):
        ask(res)


def test_a_lag_that_the_user_supplies_counts_as_the_built_in_one(complete):
    data = complete.sort_values(["id", "t"]).assign(A=lambda d: d["A"] + 1)
    before = data.groupby("id")[["L", "A"]].shift()
    supplied = data.assign(L_lag=before["L"].fillna(data["L"]), A_lag=before["A"].fillna(1))
    formula, regimes = "Y ~ regime | treat: A ~ L + L_lag + A_lag", {"never": 1, "always": 2}
    own, built_in = (cr.fit(formula, frame, **LONG, regimes=regimes) for frame in (supplied, data))
    pd.testing.assert_frame_equal(own.benchmark("L"), built_in.benchmark("L"))
    pd.testing.assert_frame_equal(*(res.sensitivity([0.3], "A * (1 + A_lag)") for res in (own, built_in)))


def test_a_confounder_that_a_condition_reads_is_no_benchmark(complete):
    res = cr.fit("Y ~ regime | treat: A ~ V if L > 0 | treat: A ~ L + V if L <= 0", complete, **LONG, regimes=ARMS)
    with pytest.raises(cr.OptionError, match="also reads the confounder in 'L > 0'"):
        res.benchmark("L")
