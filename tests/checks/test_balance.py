"""The test of balance finds weights that do not do their job, and each cure that it names gives the truth."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import LONG
from scipy.special import expit
from slip_data import ARMS, as_wide, until_failure

import causalregimes as cr
from causalregimes._models.balance import check

BY_REGIME = {**LONG, "regimes": ARMS}
STARTING = {**LONG, "regimes": {"never": "initially(0)", "always": "initially(1)"}, "max_followup": 2}


def cohort(n, periods, treat, hazard=lambda s: 0, lost=lambda s: 0, outcome=lambda s: s.L, seed=0):
    """Each function of a row gives a probability, or what the row adds to Y. Treatment has no effect on anything."""
    random, rows = np.random.default_rng(seed), []
    s = pd.DataFrame({"id": np.arange(n), "before": 0, "ill": 0, "treated": 0})
    y = random.normal(size=n)
    for t in range(periods):
        s = s.assign(t=t, L=random.normal(size=len(s)), ill=np.maximum(s["ill"], random.random(len(s)) < 0.2))
        for name, chance in (("A", treat), ("C", lost), ("D", hazard)):
            s[name] = (random.random(len(s)) < chance(s)) * 1
        rows.append(s := s.assign(D=s["D"] * (1 - s["C"])))
        y[s["id"]] += np.where(s["C"], np.nan, outcome(s))
        s = s.assign(before=s["A"], treated=s["treated"] + s["A"])[s["C"] + s["D"] == 0]
    data = pd.concat(rows, ignore_index=True)
    return data.assign(Y=y[data["id"]])


def warned(formula, data, **options):
    """The fit, and the text of each of its warnings by name."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = cr.fit(formula, data, **options)
    return res, {w.message.name: str(w.message) for w in caught if hasattr(w.message, "name")}


def imbalance(formula, data, **options):
    return warned(formula, data, **options)[1].get("imbalance-after-weighting", "")


def errors_from(truth, row):
    return abs(row["estimate"] - truth) / row["std_error"]


def difference(res):
    return res.contrast("always", "never").iloc[0]


def coefficient(res, term="A"):
    return res.tidy().set_index("term").loc[term]


CURVED = cohort(4000, 1, lambda s: expit(0.6 * s.L**2 - 0.8), outcome=lambda s: s.L**2)
ONLY_IF_ILL = cohort(12000, 4, lambda s: np.maximum(s.before, s.ill * expit(s.L)), lambda s: expit(-2.5 + 0.8 * s.L))
LATE_STARTS = cohort(5000, 8, lambda s: np.maximum(s.before, expit(-5 + 0.9 * s.t + s.L)), lambda s: expit(-3 + s.L))
ILL_TRIALS = "risk(D) ~ regime * C(followup) | trials: ill == 1 and A_lag == 0 | treat: A ~ L if "


def test_ineligible_rows_in_the_treatment_model_are_found_and_the_offered_condition_cures_them():
    said = imbalance(ILL_TRIALS + "A_lag == 0", ONLY_IF_ILL, **STARTING)
    assert "related to whether a row is eligible" in said
    condition = re.search("the condition 'if (.*?)'", said)[1]
    assert errors_from(0, difference(cr.fit(ILL_TRIALS + condition, ONLY_IF_ILL, **STARTING))) < 3


def test_a_second_clause_covers_the_decisions_after_eligibility_ends():
    def treat(s):
        return np.where(s.ill, expit(1 + s.L), expit(-1 - 0.5 * s.L))

    data = cohort(8000, 4, treat, lambda s: expit(-2.5 + 0.8 * s.L))
    formula, options = (
        "risk(D) ~ regime * C(followup) | trials: ill == 0 | treat: A ~ L",
        BY_REGIME | {"max_followup": 2},
    )
    assert "a second clause with 'if not (ill == 0)'" in imbalance(formula, data, **options)
    cured = cr.fit(formula + " if ill == 0 | treat: A ~ L if not (ill == 0)", data, **options)
    assert errors_from(0, difference(cured)) < 3


@pytest.mark.parametrize("cure", ["+ bs(t, df=4) if A_lag == 0", "+ C(t) if A_lag == 0", "by time if A_lag == 0"])
def test_a_missed_trend_in_treatment_is_found_in_a_cox_model_and_cured(cure):
    formula = "Surv(t, t + 1, D) ~ A | treat: A ~ L "
    assert "related to time ('t')" in imbalance(formula + "if A_lag == 0", LATE_STARTS, **LONG)
    res, said = warned(formula + cure, LATE_STARTS, **LONG)
    assert errors_from(0, coefficient(res)) < 3 and "imbalance-after-weighting" not in said


def test_a_missed_trend_in_loss_is_found_and_cured():
    data = cohort(8000, 4, lambda s: 0.5, lost=lambda s: expit(-4 + s.t + s.L), outcome=lambda s: s.L * (s.t == 3))
    formula = "Y ~ 1 | regime: natural(A) | treat: A ~ 1 | censor: C ~ L"
    assert "loss to follow-up is still related to time" in imbalance(formula, data, **LONG)
    assert errors_from(0, coefficient(cr.fit(formula + " + C(t)", data, **LONG), "Intercept")) < 3


def test_a_curve_in_loss_is_found_although_the_forecast_of_its_move_falls_short():
    def hazard(s):
        return expit(-3 + 0.5 * s.L + 0.4 * s.L**2)

    def lost(s):
        return expit(-3.5 + 0.3 * s.L + 0.6 * s.L**2)

    data = cohort(3000, 3, lambda s: expit(s.L / 2 - 1 + 2 * s.before), hazard, lost, seed=12)
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ L"
    assert "loss to follow-up is still related to" in imbalance(formula, data, **BY_REGIME)


def test_trends_that_differ_between_starting_and_stopping_are_found_and_cured():
    def treat(s):
        return expit(0.7 * s.L + (2 * s.before - 1) * 0.8 * (s.t - 1))

    data = cohort(20000, 5, treat, outcome=lambda s: s.L * (s.t < 2))
    said = imbalance("Y ~ regime | treat: A ~ L + A_lag + C(t)", data, **BY_REGIME)
    assert "differently for each value of 'A_lag'" in said
    terms = re.search("terms such as '(.*?)'", said)[1]
    assert errors_from(0, difference(cr.fit(f"Y ~ regime | treat: A ~ L + {terms}", data, **BY_REGIME))) < 3


def test_a_covariate_that_acts_differently_on_starting_and_stopping_is_found_in_long_and_wide_data():
    data = cohort(5000, 2, lambda s: expit(np.where(s.before, 1 - s.L, s.L - 0.5)))
    assert "'A_lag * (...)'" in imbalance("Y ~ regime | treat: A ~ L + A_lag", data, **BY_REGIME)
    assert errors_from(0, difference(cr.fit("Y ~ regime | treat: A ~ A_lag * (L)", data, **BY_REGIME))) < 3
    wide = as_wide(data[["id", "t", "L", "A", "Y"]].assign(V=0))
    assert "'A0 * (...)'" in imbalance("Y ~ regime | treat: A0 ~ L0 | treat: A1 ~ L1 + A0", wide, regimes=ARMS)


def test_adherence_that_grows_with_time_on_treatment_is_found_and_cured():
    def treat(s):
        return expit(s.L + 3 * s.before * s.treated / np.maximum(s.t, 1) - 1)

    data = cohort(20000, 5, treat)
    formula = "Y ~ regime | treat: A ~ L + A_lag * C(t)"
    terms = re.search("history, such as '(.*?)'", imbalance(formula, data, **BY_REGIME))[1]
    assert errors_from(0, difference(cr.fit(f"Y ~ regime | treat: A ~ L + {terms}", data, **BY_REGIME))) < 3


@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("Y ~ A", {}),
        ("Y ~ A | outcome: A + L", {"method": "dr"}),
        ("Y ~ A | outcome: A + L", {"method": "tmle"}),
        ("Y ~ blip(A)", {}),
    ],
)
def test_a_curve_in_a_covariate_is_found_and_the_offered_spline_cures_it(structure, options):
    spline = re.search(r"such as (bs.*?\))", imbalance(f"{structure} | treat: A ~ L", CURVED, **options))[1]
    res, said = warned(f"{structure} | treat: A ~ {spline}", CURVED, **options)
    assert "imbalance-after-weighting" not in said
    assert errors_from(0, res.tidy().iloc[-1]) < 3


def test_the_offered_spline_can_be_pasted_whatever_the_column_is_called():
    assert "bs(`blood sugar`, df=4)" in imbalance(
        "Y ~ A | treat: A ~ `blood sugar`", CURVED.rename(columns={"L": "blood sugar"})
    )


def test_a_curve_in_a_covariate_is_found_under_aft():
    data = cohort(3000, 1, lambda s: expit(0.6 * s.L**2 - 0.8))
    data = until_failure(data, 0.5 * data["L"] ** 2, mean=1)
    formula = "Surv(time, died, end=end) ~ aft(A) | treat: A ~ "
    assert "related to 'L'" in imbalance(formula + "L", data, **LONG)
    assert errors_from(0, coefficient(cr.fit(formula + "I(L^2)", data, **LONG))) < 3


def test_a_curve_in_one_of_three_levels_is_found():
    third = np.random.default_rng(1).random(len(CURVED)) < 0.3
    data, formula = CURVED.assign(A=np.where(third, 1, 2 * CURVED["A"])), "Y ~ C(A) | treat: multinomial(A) ~ L"
    assert "related to 'L'" in imbalance(formula, data)
    assert not imbalance(formula + " + I(L^2)", data)


def test_an_imbalance_that_cannot_move_the_estimate_is_no_warning():
    assert not imbalance("Y ~ A | treat: A ~ L", CURVED.assign(Y=CURVED["Y"] - CURVED["L"] ** 2))
    assert not imbalance("Y ~ A | treat: A ~ L | outcome: A + I(L^2)", CURVED, method="dr")


def test_an_imbalance_that_cannot_move_the_estimate_costs_no_second_fit(monkeypatch):
    monkeypatch.delattr(check, "_corrected")
    noise = np.random.default_rng(1).normal(size=len(CURVED))
    pairs = pd.concat([CURVED.assign(Y=noise), CURVED.assign(Y=-noise)], ignore_index=True)
    assert not imbalance("Y ~ A | treat: A ~ L", pairs)


@pytest.mark.parametrize("intercept", [0, -4])
def test_sampling_the_rows_of_a_right_model_gives_no_small_p_values(monkeypatch, intercept):
    p_values, imbalances = [], check.imbalances

    def recorded(*arguments):
        results = imbalances(*arguments)
        p_values.extend(result.p_value for result in results)
        return results

    monkeypatch.setattr(check, "imbalances", recorded)
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(200_000, 21))).add_prefix("x")
    data["A"] = (random.random(len(data)) < expit(intercept + data["x1"])) * 1
    cr.fit("x0 ~ A | treat: A ~ " + " + ".join(data.columns[1:-1]), data)
    assert len(p_values) == 20 and min(p_values) > 0.001 and np.median(p_values) < 0.95


def test_a_slip_that_explains_the_imbalance_is_the_only_warning():
    data = cohort(2000, 1, lambda s: expit(s.L))
    coded = data.assign(L=data["L"].mask(data.index % 50 == 0, -999))
    assert list(warned("Y ~ A | treat: A ~ L", coded)[1]) == ["missing-value-code"]


def test_a_slight_misfit_in_a_huge_cohort_is_no_warning_but_a_gross_one_with_a_rare_treatment_is():
    slight = cohort(300_000, 1, lambda s: expit(0.5 * s.L + 0.03 * s.L**2), outcome=lambda s: s.L**2)
    rare = cohort(300_000, 1, lambda s: expit(-6 + 0.6 * np.abs(s.L)), outcome=lambda s: s.L**2)
    assert not imbalance("Y ~ A | treat: A ~ L", slight)
    assert imbalance("Y ~ A | treat: A ~ L", rare)


def test_clusters_that_are_treated_alike_show_no_imbalance():
    random, site = np.random.default_rng(0), np.arange(6000) % 40
    for _ in range(10):
        level, taken, shared = random.normal(size=(3, 40))[:, site]
        data = pd.DataFrame({"site": site, "L": level, "A": (taken > 0) * 1, "Y": level**2 + shared})
        assert not imbalance("Y ~ A | treat: A ~ L", data, cluster="site")


def test_times_as_dates_and_late_entry_are_read():
    data = LATE_STARTS[LATE_STARTS["t"] >= LATE_STARTS["id"] % 2]
    data = data[data.groupby("id")["before"].transform("first") == 0]
    dated = data.assign(t=pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(7 * data["t"], "D"))
    assert "related to time" in imbalance(
        "hazard(D) ~ A + C(t) | numer: A ~ C(t) | treat: A ~ L if A_lag == 0", dated, **LONG
    )


def test_a_dask_frame_gets_the_same_warning():
    dd = pytest.importorskip("dask.dataframe")
    formula, data = ILL_TRIALS + "A_lag == 0", ONLY_IF_ILL[ONLY_IF_ILL["id"] < 6000]
    assert (
        imbalance(formula, dd.from_pandas(data, npartitions=2), **STARTING)
        == imbalance(formula, data, **STARTING)
        != ""
    )


def doses(dose, n=4000):
    random = np.random.default_rng(0)
    level, noise, error = random.normal(size=(3, n))
    return pd.DataFrame({"L": level, "A": dose(level, noise), "error": 0.3 * error})


def test_a_skewed_dose_is_found_and_a_log_normal_model_cures_it():
    data = doses(lambda level, noise: np.exp(2 + 0.3 * level + 0.5 * noise)).eval("Y = L + log(A) + error")
    options = {"regimes": {"never": "natural(A)", "always": "1.2 * natural(A)"}}
    said = warned("Y ~ regime | treat: A ~ L", data, **options)[1]["misfitting-dose-density"]
    assert "not normal" in said and "'lognormal(A)'" in said
    assert errors_from(np.log(1.2), difference(cr.fit("Y ~ regime | treat: lognormal(A) ~ L", data, **options))) < 3


def test_a_dose_whose_variance_differs_is_found_and_a_model_of_it_cures_that():
    data = doses(lambda level, noise: 0.3 * level + np.exp(0.4 * level) * noise).eval("Y = L + A + error")
    options = {"regimes": {"never": "natural(A)", "always": "natural(A) + 0.3"}}
    said = warned("Y ~ regime | treat: A ~ L", data, **options)[1]["misfitting-dose-density"]
    assert "variance depends on 'L'" in said
    assert errors_from(0.3, difference(cr.fit("Y ~ regime | treat: gaussian(A, sigma = ~ L) ~ L", data, **options))) < 3


def test_a_density_that_the_estimate_does_not_need_may_be_wrong():
    data = doses(lambda level, noise: np.exp(0.5 * noise)).eval("Y = L + log(A) + error")
    assert not warned("Y ~ A | treat: A ~ L", data)[1]
    confounded = data.eval("A = A + L").eval("Y = A + L + error")
    assert errors_from(1, coefficient(cr.fit("Y ~ blip(A) | treat: A ~ L", confounded, optimal=False))) < 3


@pytest.mark.parametrize(("structure", "options"), [("A", {}), ("blip(A)", {"optimal": False})])
def test_a_curve_in_the_mean_dose_is_found(structure, options):
    data = doses(lambda level, noise: 0.3 * level**2 + noise).eval("Y = L**2 + error")
    assert "related to 'L'" in imbalance(f"Y ~ {structure} | treat: A ~ L", data, **options)


def _starts_and_deaths(n=3000):
    """V hastens both a useless drug and death."""
    random = np.random.default_rng(0)
    frail = random.binomial(1, 0.5, n)
    begins, death = random.exponential(8 / np.exp(1.2 * frail), (2, n))
    return pd.DataFrame(
        {"id": np.arange(n), "V": frail, "begins": begins, "exit": np.minimum(death, 4), "died": death < 4}
    )


def _split(people, cuts):
    """A row from each cut, which is given for each subject, to the next."""
    rows = pd.concat([people.assign(start=cut) for cut in cuts]).query("start < exit").sort_values(["id", "start"])
    rows = rows.reset_index(drop=True)
    stop = rows.groupby("id")["start"].shift(-1).fillna(rows["exit"])
    return rows.assign(
        stop=stop, A=(rows["start"] >= rows["begins"]) * 1, D=(rows["died"] & (stop == rows["exit"])) * 1
    )


COX = "Surv(start, stop, D) ~ A | treat: A ~ V"


@pytest.mark.parametrize("rest", [" if A_lag == 0", " + A_lag", " + start if A_lag == 0"])
def test_rows_that_are_cut_where_treatment_starts_are_found(rest):
    people = _starts_and_deaths()
    said = warned(COX + rest, _split(people, [0.0, people["begins"]]), id="id", time="start")[1]
    assert "rows-cut-at-treatment" in said and "imbalance-after-weighting" not in said


def test_rows_that_are_cut_at_visits_too_are_found_and_a_shared_grid_cures_them():
    people = _starts_and_deaths()
    rows = _split(people, [0.0, 1.0, 2.0, 3.0, people["begins"]])
    assert "If rows are cut where treatment changes" in imbalance(COX + " if A_lag == 0", rows, id="id", time="start")
    cured = cr.fit(COX + " if A_lag == 0 and start > 0", _split(people, np.arange(0, 4, 0.25)), id="id", time="start")
    assert errors_from(0, coefficient(cured)) < 3
