"""The contrasts of a marginal structural model within subgroups, against hand calculations and crossed models."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, derivative, quiet_fit, with_weights
from over_time_data import ARMS, WEIGHTS, sample
from population_data import TILTS, point, score
from scipy import stats

import causalregimes as cr

CURVES, OPTIONS = f"risk(D) ~ regime * C(t) | {WEIGHTS}", {**LONG, "regimes": ARMS}
FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
LEVELS = pd.DataFrame({"V": [0, 1]})


@pytest.fixture
def data():
    return sample("D", 2000, 0)


@pytest.mark.parametrize(("scale", "time"), [("difference", None), ("ratio", 1), ("odds_ratio", 2), ("rmst", None)])
def test_the_test_is_of_the_contrast_on_its_scale_at_its_time(data, scale, time):
    """With every model crossed with V, the two levels are separate studies."""
    formula = "risk(D) ~ regime * C(t) | treat: A ~ (L + A_lag) * V | censor: C ~ L * V"
    table = cr.fit(formula, data, **OPTIONS).subgroups("V", scale=scale, time=time)
    fits = [cr.fit(formula.replace(" * V", ""), data[data["V"] == v], **OPTIONS) for v in (0, 1)]
    apart = pd.concat(res.contrast("always", "never", scale, time=time) for res in fits)
    np.testing.assert_allclose(table[FIGURES], apart[FIGURES], rtol=1e-5)
    values, errors = apart["estimate"].to_numpy(), apart["std_error"].to_numpy()
    values, errors = (np.log(values), errors / values) if "ratio" in scale else (values, errors)
    z = (values[1] - values[0]) / np.hypot(*errors)
    np.testing.assert_allclose(table["p_interaction"], 2 * stats.norm.sf(abs(z)), rtol=1e-5)


@pytest.mark.parametrize(
    ("structure", "clauses", "options"),
    [
        ("hazard(D) ~ cum(A) + t", WEIGHTS.replace("A_lag", "A_lag + V"), LONG),
        ("risk(D) ~ regime * C(t)", f"{WEIGHTS} | outcome: L + A", {**OPTIONS, "method": "tmle"}),
        ("hazard(D) ~ regime + followup", f"{WEIGHTS} | trials: A_lag == 0", OPTIONS),
        ("risk(D) ~ regime * C(t)", WEIGHTS, {**OPTIONS, "cov_type": "bootstrap", "n_boot": 4, "seed": 0}),
    ],
)
def test_the_levels_are_those_of_the_crossed_model(data, structure, clauses, options):
    left, right = structure.split("~")
    crossed = cr.fit(f"{left} ~ ({right}) * V | {clauses}", data, **options)
    expected = crossed.contrast(*(("always", "never") if "regimes" in options else (1, 0)), newdata=LEVELS)
    res = cr.fit(f"{structure} | {clauses}", data, **options)
    table = res.subgroups("V")
    np.testing.assert_allclose(table[FIGURES], expected[FIGURES], rtol=1e-5)
    counts = res.table().iloc[:, :2]
    assert table[counts.columns].sum().tolist() == counts.sum().tolist()
    assert table["reference_events"].sum() == counts["events"].iloc[0]


def test_the_jackknife_gives_an_f_test():
    data, options = point(900, 0).assign(site=lambda d: d.index % 9, G=lambda d: d.index // 300), {"regimes": ARMS}
    options |= {"cov_type": "jackknife", "cluster": "site"}
    crossed = cr.fit("Y ~ regime * C(G) | treat: A ~ X + V", data, **options)
    test = crossed.wald_test([f"regime[T.always]:C(G)[T.{level}] = 0" for level in (1, 2)])
    table = cr.fit("Y ~ regime | treat: A ~ X + V", data, **options).subgroups("G")
    assert test.df_denom == 8 and table["p_interaction"].iloc[0] == pytest.approx(float(test.pvalue), rel=1e-6)


@pytest.mark.parametrize(("estimand", "trim"), [("ATE", None), ("ATT", None), ("ATO", (0.2, 0.7))])
def test_other_covariates_are_averaged_over_the_levels_own_population(estimand, trim):
    data = point(1500, 0)
    data["G"] = data["X"] + np.random.default_rng(1).normal(size=len(data)) > 0
    p = score(data, "A ~ X + V")
    tilt = TILTS[estimand](p) * (p.between(*trim) if trim else 1)
    weights, expected = tilt / np.where(data["A"], p, 1 - p), []
    for level in (False, True):
        is_in = data["G"] == level
        arms = (is_in & (data["A"] == a) for a in (1, 0))
        lines = [np.polyfit(data["X"][arm], data["Y"][arm], 1, w=np.sqrt(weights[arm])) for arm in arms]
        shares = data["A"] if estimand == "ATT" else tilt
        expected.append(np.average(np.polyval(lines[0] - lines[1], data["X"][is_in]), weights=shares[is_in]))
    res = cr.fit(
        "Y ~ regime * X | treat: A ~ X + V",
        data,
        regimes=ARMS,
        estimand=estimand,
        trim=trim,
        ignore="imbalance-in-subgroups",
    )
    table = res.subgroups("G")
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)
    assert table["subjects"].sum() == (tilt > 0).sum()


def test_the_errors_count_the_average_and_the_shared_models():
    """With sampling weights of 1, the variance is the sum of the squared derivatives in each cluster's weight."""
    data = with_weights(point(400, 0)).assign(w=1.0, site=lambda d: d["id"] % 5, G=lambda d: d["id"] < 150)
    options = {"regimes": ARMS, "id": "id", "weights": "w", "cluster": "site", "estimand": "ATO"}
    options["ignore"] = ["few-clusters", "imbalance-in-subgroups"]

    def table(frame):
        return cr.fit("Y ~ regime * X | treat: A ~ X + V", frame, **options).subgroups("G")

    sites = data.set_index("id")["site"]
    slopes = np.array([derivative(lambda d: table(d)["estimate"], data, 1.0 * (sites == k)) for k in range(5)])
    found = table(data)
    np.testing.assert_allclose(found["std_error"], np.linalg.norm(slopes, axis=0), rtol=1e-5)
    z = np.diff(found["estimate"]) / np.linalg.norm(slopes[:, 1] - slopes[:, 0])
    np.testing.assert_allclose(found["p_interaction"], 2 * stats.norm.sf(abs(z[0])), rtol=1e-4)


def test_each_regime_is_compared_with_the_reference(data):
    options = {**LONG, "regimes": {**ARMS, "if ill": "L == 1"}}
    res = cr.fit(CURVES, data, **options)
    table, crossed = (
        res.subgroups("V", reference="if ill", per=100),
        cr.fit(CURVES.replace("C(t)", "C(t) * V"), data, **options),
    )
    assert table["contrast"].tolist() == ["never vs if ill"] * 2 + ["always vs if ill"] * 2
    expected = pd.concat(crossed.contrast(regime, "if ill", newdata=LEVELS) for regime in ARMS)
    np.testing.assert_allclose(table["estimate"], 100 * expected["estimate"], rtol=1e-6)
    assert res.subgroups("V", regimes=["always"], reference="never")["contrast"].unique() == ["always vs never"]


@pytest.mark.parametrize(
    "structure", ["risk(D) ~ regime * C(t)", "hazard(D) ~ regime + t + V", "Surv(t, t + 1, D) ~ A + V"]
)
def test_levels_without_events_or_followers_leave_the_others_alone(data, structure):
    by_subject = data.groupby("id")
    is_few = data["id"] < 100
    cases = [is_few & (by_subject["D"].transform("max") == 0), is_few & (by_subject["A"].transform("max") == 0)]
    data["G"] = np.select([*cases, data["id"] % 3 == 0], ["healthy", "untreated", "x"], "y")
    data = data[~is_few | (data["G"] < "x")]
    options, known = LONG if "Surv" in structure else OPTIONS, "treat: A ~ known(0.5) | censor: C ~ known(0.1)"
    options = {**options, "ignore": "imbalance-in-subgroups"}
    with pytest.warns(cr.PositivityWarning, match="Where 'G' is 'healthy', 'untreated', the data give no estimate"):
        table = quiet_fit(f"{structure} | {known}", data, **options).subgroups("G", scale="ratio")
    alone = quiet_fit(f"{structure} | {known}", data[data["G"] >= "x"], **options).subgroups("G", scale="ratio")
    assert table["estimate"].iloc[:2].isna().all()
    shown = [*FIGURES, "p_interaction"]
    np.testing.assert_allclose(table[shown].iloc[2:], alone[shown], rtol=0.05 if "Surv" in structure else 1e-5)


def test_a_level_without_events_is_no_evidence_of_interaction(data):
    data["G"] = (data["id"] < 60) & (data.groupby("id")["D"].transform("max") == 0)
    table = cr.fit(CURVES, data, **OPTIONS).subgroups("G")
    low, high = table.loc[("G", "yes"), ["conf_low", "conf_high"]]
    assert low < table.loc[("G", "no"), "estimate"] < 0 < high and table["p_interaction"].iloc[0] > 0.05
    assert table.loc[("G", "no"), "p_value"] < 0.001


def test_a_cox_model_gives_hazard_ratios(data):
    crossed = cr.fit(f"Surv(t, t + 1, D) ~ A * V | {WEIGHTS}", data, **LONG)
    expected = crossed.t_test(["A = 0", "A + A:V = 0"])
    for res in (crossed, crossed.update(". ~ A")):
        table = res.subgroups("V")
        np.testing.assert_allclose(table[["conf_low", "conf_high"]], np.exp(expected.conf_int()), rtol=1e-6)
        assert table["p_interaction"].iloc[0] == pytest.approx(crossed.pvalues["A:V"], rel=1e-5)
        assert set(table["measure"]) == {"hazard ratio"} and table["events"].sum() == data["D"].sum()
    with pytest.raises(cr.OptionError, match="'A:V', the effect is not one number"):
        crossed.subgroups("L")
    with pytest.raises(cr.OptionError, match="time= applies only"):
        crossed.subgroups("V", time=1)


def test_an_offset_is_not_crossed():
    data = point(600, 0).assign(years=lambda d: 1 + d.index % 4)
    data["N"] = np.random.default_rng(0).poisson(data["years"])
    res = cr.fit("N ~ A + offset(log(years)) | treat: A ~ 1", data, family="poisson", method="naive")
    sums = data.groupby(["V", "A"])[["N", "years"]].sum()
    rates = (sums["N"] / sums["years"]).unstack()
    np.testing.assert_allclose(res.subgroups("V", scale="ratio")["estimate"], rates[1] / rates[0], rtol=1e-6)


def test_pooled_subgroups_follow_rubins_rules():
    data, random = point(800, 0), np.random.default_rng(1)
    copies = [data.assign(G=np.where(data.index < 200, random.integers(0, 3, 800), data.index % 3)) for _ in range(3)]
    formula = "Y ~ regime | treat: A ~ X + V + C(G)"
    pooled = cr.pool(cr.fit(formula, copy, regimes=ARMS) for copy in copies)
    crossed, table = pooled.update(". ~ . * C(G)"), pooled.subgroups("G")
    expected = crossed.contrast("always", "never", newdata=pd.DataFrame({"G": range(3)}))
    np.testing.assert_allclose(table[[*FIGURES, "df", "fmi"]], expected[[*FIGURES, "df", "fmi"]], rtol=1e-6)
    test = crossed.wald_test([f"regime[T.always]:C(G)[T.{level}] = 0" for level in (1, 2)])
    assert table["p_interaction"].iloc[0] == pytest.approx(float(test.pvalue), rel=1e-6)


def test_subgroups_end_where_the_fit_ran_out_of_followers(data):
    data["A"] = data["A"].mask((data["t"] == 2) & (data.groupby("id")["A"].transform("first") == 0), 1)
    formula = "risk(D) ~ regime * C(t) + baseline(L) | treat: A ~ known(0.5) | censor: C ~ known(0.1)"
    options = {**OPTIONS, "ignore": "imbalance-in-subgroups"}
    table = quiet_fit(formula, data, **options).subgroups("V")
    expected = quiet_fit(formula, data, **options, times=[0, 1]).subgroups("V")
    pd.testing.assert_frame_equal(table, expected)
    assert set(table["time"]) == {1}


@pytest.mark.parametrize(("scale", "nothing"), [("difference", 0), ("ratio", 1)])
def test_regimes_that_agree_in_a_level_have_no_effect_there(data, scale, nothing):
    table = cr.fit(CURVES, data, **LONG, regimes={"never": 0, "if V": "V == 1"}).subgroups("V", scale=scale)
    assert table.iloc[0][["estimate", "std_error"]].tolist() == [nothing, 0] and np.isnan(table["p_value"].iloc[0])
    assert table["p_interaction"].iloc[0] == pytest.approx(table["p_value"].iloc[1])


def test_late_entrants_who_never_reach_the_time_are_left_out_of_the_test(data):
    res = cr.fit(f"risk(D) ~ regime * followup | {WEIGHTS} | trials: A_lag == 0", data, **OPTIONS)
    with pytest.warns(cr.PositivityWarning, match="Where 'trial > 0' is 'yes', there are too few followers"):
        assert res.subgroups("trial > 0")["p_interaction"].isna().all()
    assert res.subgroups("trial > 0", time=1)["p_interaction"].notna().all()


@pytest.mark.parametrize("structure", ["risk(D) ~ regime * C(t)", "Surv(t, t + 1, D) ~ A"])
def test_a_level_of_a_few_clusters_has_no_standard_error(data, structure):
    """The clustered error of one clinic is nearly 0, whatever its size."""
    options = OPTIONS if "regime" in structure else LONG
    res = cr.fit(f"{structure} | {WEIGHTS}", data.assign(clinic=data["id"] % 41), **options, cluster="clinic")
    with pytest.warns(cr.PositivityWarning, match="there are under five clusters"):
        table = res.subgroups("cut(clinic, [-1, 0, 20, 40])")
    assert table["estimate"].notna().all() and table[FIGURES[1:]].isna().sum(axis=1).tolist() == [4, 0, 0]
    assert table["p_interaction"].iloc[0] > 0.001
    with pytest.warns(cr.DataWarning, match="only 8 clusters in a level of 'clinic < 8'"):
        res.subgroups("clinic < 8")
