"""A sequence of trials gives what its expanded table gives."""

from functools import cache

import expanded
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit, read
from hypothesis import given, settings
from hypothesis import strategies as st

import causalregimes as cr
from causalregimes._regimes.rules.trials import TrialRules

ARMS = {"never": 0, "always": 1}
REGIMES = {
    "1": lambda rows: 1,
    "L > 0": lambda rows: int(rows[-1].L > 0),
    "followup < 2": lambda rows: int(len(rows) <= 2),
    "L > baseline(L) - 0.3 * trial": lambda rows: int(rows[0].L - 0.3 * rows[0].t < rows[-1].L),
    "initially(1)": lambda rows: None if rows[1:] else 1,
    "where(followup < 2, 1, natural(A))": lambda rows: None if rows[2:] else 1,
    "bernoulli(0.7)": lambda rows: 0.7,
    "grace(True, 2)": expanded.grace(lambda *_: True, 2),
    "grace(L > 0.2, 1, 'uniform')": expanded.grace(lambda row, _: row.L > 0.2, 1, True),
    "grace(L > baseline(L), 1)": expanded.grace(lambda row, start: row.L > start.L, 1),
}
FIXED, CERTAIN = ["1", "followup < 2"], list(REGIMES)[:6]
cohort = cache(expanded.cohort)


def formula(left="hazard(D)", terms="regime + followup", late_loss=False, condition="A_lag == 0"):
    after = " after outcome" * late_loss
    return f"{left} ~ {terms} | trials: {condition} | treat: A ~ L + A_lag | censor: C ~ L{after}"


def fit(text, data, regimes=ARMS, **options):
    return quiet_fit(text, data, **LONG, regimes=regimes, **options)


@settings(max_examples=30)
@given(
    st.sampled_from(["risk(D)", "risk(D, competing=E)", "hazard(D)", "repeated(Y)"]),
    st.sampled_from(FIXED) | st.sampled_from(list(REGIMES)),
    st.tuples(*[st.booleans()] * 5),
    st.sampled_from([None, 3]),
    st.sampled_from([None, 4]),
)
def test_estimates_are_those_of_the_expanded_table(left, rule, flags, limit, cap):
    (late_loss, late_entry, adjust, stabilize, is_plain), kind = flags, left.split("(")[0]
    adjust, stabilize, late_loss = adjust and rule in CERTAIN, stabilize and rule in FIXED, late_loss and "D" in left
    data = cohort(1, 120, late_loss, late_entry, "E" in left)
    regimes = {"never": lambda rows: 0, "other": REGIMES[rule]}
    table = expanded.expand(data, kind, regimes, late_loss, adjust, stabilize, limit or expanded.TIMES)
    options, terms = (
        {"entry": "adjust" if adjust else "weight", "stabilize": stabilize, "max_followup": limit},
        "regime + followup + L0 + trial",
    )
    if kind == "risk" and not is_plain:
        expected = expanded.solve(expanded.product_limit(table, cap or np.inf), terms, kind)
    else:
        expected = expanded.solve(table, terms, kind, cap or np.inf)
        options |= {"normalize": False} if kind == "risk" else {}
    text = formula(left, "regime + followup + baseline(L) + trial", late_loss)
    res = fit(text, data, {"never": 0, "other": rule}, weights="w", truncate=cap, **options)
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("left", "rule", "late_loss", "options"),
    [
        ("risk(D)", "1", True, {"stabilize": True}),
        ("risk(D)", "followup < 2", False, {"stabilize": True, "entry": "adjust"}),
        ("risk(D)", "grace(L > 0.2, 1)", True, {"stabilize": True}),
        ("risk(D)", "grace(L > 0.2, 1, 'uniform')", True, {"method": "naive"}),
        ("hazard(D)", "initially(1)", False, {"entry": "adjust", "truncate": 3}),
        ("hazard(D)", "incremental(2)", False, {"regime_weights": "1 + followup + V"}),
        ("repeated(Y)", "maximum(natural(A), L > 0)", False, {"times": [0, 2]}),
    ],
)
def test_influence_is_the_derivative_in_a_subjects_weight(left, rule, late_loss, options):
    text, data = formula(left, "regime + followup + V", late_loss), cohort(2, 120, late_loss, True)
    assert_influence_is_derivative(text, data, time="t", regimes={"never": 0, "other": rule}, **options)


@pytest.mark.parametrize("rule", ["grace(L > 0, 1)", "initially(1)", "natural(A) if L > baseline(L) else 0"])
@pytest.mark.parametrize("options", [{}, {"truncate": 3, "stabilize": True}])
def test_influence_is_right_when_a_long_curve_is_differentiated_in_parts(monkeypatch, rule, options):
    for name in (
        "trial_slopes._EQUATIONS",
        "trial_slopes._PIECE",
        "rescaling._MULTIPLIERS",
        "rescaling._LEAST_EQUATIONS",
    ):
        monkeypatch.setattr(f"causalregimes._regimes.weights.{name}", 1)
    text, regimes = formula("risk(D)", "regime * C(followup)"), {"never": 0, "other": rule}
    assert_influence_is_derivative(text, cohort(2, 120, False, True), time="t", regimes=regimes, **options)


def test_a_rule_is_read_once_at_each_followup_however_many_resamples_there_are(monkeypatch):
    followups, read = [], TrialRules.read
    monkeypatch.setattr(TrialRules, "read", lambda *given: followups.append(given[-1]) or read(*given))
    regimes = {"never": 0, "soon": "grace(L > 0, 1)"}
    fit(formula("risk(D)", "regime * C(followup)"), cohort(1), regimes, cov_type="bootstrap", n_boot=3, seed=0)
    assert followups == list(range(max(followups) + 1))


def test_one_trial_on_the_first_row_is_the_ordinary_analysis():
    data, regimes = read("trials_stops.csv"), {"never": 0, "soon": "grace(L > 0.5, 2)", "rule": "2 * L > baseline(L)"}
    for method in ("ipw", "naive"):
        one = fit(formula("risk(D)", "regime * C(followup)", condition="t == 0"), data, regimes, method=method)
        plain = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ L"
        assert_same(one, usual := fit(plain, data, regimes, method=method))
        np.testing.assert_allclose(one.weights, usual.weights)


def test_diagnostics_of_one_trial_are_the_ordinary_ones():
    data, regimes = read("trials_stops.csv"), {"never": 0, "soon": "grace(L > 0.5, 2)"}
    one = fit(formula(condition="t == 0"), data, regimes, truncate="95%")
    usual = fit("hazard(D) ~ regime + t | treat: A ~ L + A_lag | censor: C ~ L", data, regimes, truncate="95%")
    np.testing.assert_allclose(one.positivity(), usual.positivity())
    np.testing.assert_allclose(one.balance()[["before", "after"]], usual.balance()[["before", "after"]], atol=1e-12)
    np.testing.assert_allclose(one.truncation_path([None, 5]), usual.truncation_path([None, 5]), rtol=1e-6)


def test_counts_and_weights_are_those_of_the_expanded_table():
    data, regimes = cohort(3).assign(w=1.0), {"never": lambda rows: 0, "always": lambda rows: 1}
    table, res = expanded.expand(data, "hazard", regimes), fit(formula(), data, truncate="90%")
    counts, groups = res.trials(), table.groupby(["regime", "followup"], observed=True)
    assert counts["followers"].tolist() == groups.size().tolist() == res.positivity()["followers"].tolist()
    assert counts["events"].tolist() == groups.outcome.sum().tolist()
    assert counts["eligible"].xs(0, level="followup").tolist() == [(data.before == 0).sum()] * 2
    assert (counts["eligible"] == counts[["lost", "deviate", "followers"]].sum(axis=1)).all()
    going_on = (counts["followers"] - counts["events"] - counts["ends"]).to_numpy().reshape(2, -1)
    assert going_on.tolist() == np.pad(counts["eligible"].to_numpy().reshape(2, -1)[:, 1:], ((0, 0), (0, 1))).tolist()
    by_trial = table.groupby(["regime", "trial"], observed=True)
    assert res.trials("trial")["events"].tolist() == by_trial.outcome.sum().tolist()
    assert res.trials("trial")["followers"].tolist() == by_trial.id.nunique().tolist()
    with_event = table[table.outcome == 1].groupby("regime", observed=True).id
    assert res.trials("regime")["events"].tolist() == with_event.size().tolist()
    assert res.trials("regime")["distinct_events"].tolist() == with_event.nunique().tolist()
    np.testing.assert_allclose(res.positivity()["mean_weight"], groups.weight.mean())
    assert res.positivity()["max_truncated"].max() == pytest.approx(np.percentile(table.weight, 90))
    assert res.weights.index.names == ["id", "trial"] and len(res.weights) == (data.before == 0).sum()


def test_curves_are_standardised_to_all_person_trials_or_to_new_rows():
    data = cohort(3)
    res, entries = (
        fit(formula(terms="regime + followup + baseline(L) + trial"), data, weights="w"),
        data[data.before == 0],
    )
    eta = res.params["Intercept"] + res.params["baseline(L)"] * entries.L + res.params["trial"] * entries.t
    hazards = 1 / (1 + np.exp(-(eta.to_numpy() + res.params["followup"] * np.arange(4)[:, None])))
    risks = 1 - np.cumprod(1 - hazards, axis=0)
    np.testing.assert_allclose(res.curves().loc["never", "estimate"], np.average(risks, 1, entries.w))
    some = entries.head(9).assign(trial=entries.t)
    np.testing.assert_allclose(res.curves(newdata=some).loc["never", "estimate"], risks[:, :9].mean(axis=1))


def test_the_structural_model_reads_history_from_before_the_trial():
    data = cohort(3)
    made = data.assign(past=data.groupby("id").before.cumsum(), earlier=data.groupby("id").L.shift().fillna(data.L))
    written = fit(formula(terms="regime + baseline(lag(cum(A))) + baseline(L_lag)"), data)
    ready = fit(formula(terms="regime + baseline(past) + baseline(earlier)"), made)
    assert_same(written, ready)
    np.testing.assert_allclose(written.curves(), ready.curves(), rtol=1e-6)


def test_a_list_of_levels_and_conditions_on_rules_count_in_followup():
    data, expected = cohort(3), fit(formula(terms="followup"), cohort(3), "followup < 2")
    assert_same(fit(formula(terms="followup"), data, [1, 1, 0, 0]), expected)
    clauses = " | regime: 1 if followup < 2 | regime: 0 if followup >= 2"
    assert_same(fit(formula(terms="followup") + clauses, data, None), expected)


def test_clusters_and_the_bootstrap_keep_a_subjects_trials_together():
    data = cohort(3)
    once = fit(formula(), data)
    twice = pd.concat([data.assign(pair=data.id), data.assign(pair=data.id, id=data.id + 1000)])
    assert_same(fit(formula(), twice, cluster="pair"), once)
    resampled = fit(formula(), data, cov_type="bootstrap", n_boot=100, seed=0)
    np.testing.assert_allclose(resampled.bse, once.bse, rtol=0.3)
    np.testing.assert_allclose(resampled.rmst()["std_error"], once.rmst()["std_error"], rtol=0.3)


def test_an_outcome_that_is_measured_at_some_times_counts_at_those():
    data = cohort(3)
    table = expanded.expand(data, "repeated", {"never": lambda rows: 0, "always": lambda rows: 1})
    expected = expanded.solve(table[(table.trial + table.followup) % 2 == 1], "regime + followup", "repeated")
    res = fit(formula("repeated(Y)"), data.assign(Y=data.Y.where(data.t % 2 == 1)), weights="w")
    np.testing.assert_allclose(res.params, expected.params)


def test_several_treatments_each_follow_their_own_rule():
    data = cohort(4, 300).assign(B=lambda d: (np.random.default_rng(0).random(len(d)) < 0.5 + 0.2 * d.A) * 1)
    text = "hazard(D) ~ regime + {} | treat: A ~ L + A_lag | treat: B ~ L + A | censor: C ~ L"
    regimes = {"A": {"A": "grace(L > 0, 1)"}, "both": {"A": "initially(1)", "B": "A"}}
    assert_same(fit(text.format("followup | trials: t == 0"), data, regimes), fit(text.format("t"), data, regimes))


@pytest.mark.parametrize("left", ["risk(D)", "hazard(D)", "repeated(Y)"])
@pytest.mark.parametrize("rule", ["1", "grace(L > 0, 1)"])
def test_stabilising_leaves_a_saturated_model_as_it_is(left, rule):
    text, regimes = f"{left} ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ L", {"never": 0, "other": rule}
    assert_same(fit(text, cohort(4, 300), regimes, stabilize=True), fit(text, cohort(4, 300), regimes), 1e-6)


def test_stabilised_weights_without_trials_are_those_of_the_first_trial():
    data, regimes = cohort(1), {"never": lambda rows: 0, "early": REGIMES["followup < 2"]}
    table = expanded.expand(data, "risk", regimes, stabilize=True)
    expected = expanded.solve(expanded.product_limit(table[table.trial == 0]), "regime + followup", "risk")
    text = "risk(D) ~ regime + t | treat: A ~ L + A_lag | censor: C ~ L"
    res = fit(text, data, {"never": 0, "early": [1, 1, 0, 0]}, stabilize=True, weights="w")
    np.testing.assert_allclose(res.params, expected.params)


def test_an_end_of_study_outcome_is_stabilised_alike_in_long_and_wide_data(wide):
    long = "Y ~ regime + V | treat: A ~ L + V by time | censor: C ~ L by time"
    stages = " | ".join(f"treat: A{k} ~ L{k} + V | censor: C{k} ~ L{k}" for k in range(3))
    res = fit(long, read("cohort.csv"), stabilize=True)
    assert_same(quiet_fit(f"Y ~ regime + V | {stages}", wide, regimes=ARMS, stabilize=True), res)
    assert res.weights[res.weights > 0].mean().between(0.8, 1.2).all()


def test_a_sound_sequence_of_trials_raises_no_warning_and_counts_those_outside_it():
    data = read("trials_stops.csv")
    text = formula(terms="regime + followup + V + baseline(L)", condition="ok == 1 and A_lag == 0")
    res = cr.fit(text, data, **LONG, regimes=ARMS, stabilize=True, entry="adjust")
    is_eligible = (data.ok == 1) & (data.groupby("id").A.shift(fill_value=0) == 0)
    assert f"{is_eligible.sum():,} person-trials" in flat(res)
    assert f"{data.id.nunique() - data.id[is_eligible].nunique()} subjects of" in flat(res)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (formula(condition="L > -9").replace("L + A_lag", "L if A_lag == 0"), {}, "count in every arm"),
        (formula(terms="regime + V"), {"entry": "adjust"}, "lacks 'L'"),
        (formula(terms="regime + I(baseline(L) > 0)"), {"entry": "adjust"}, "lacks 'L'"),
        (formula(terms="regime + baseline(L)").replace("~ L + A_lag", "~ L_lag"), {"entry": "adjust"}, "lacks 'L_lag'"),
        (formula(terms="regime + baseline(L)").replace("+ A_lag |", "by time |"), {"entry": "adjust"}, "lacks 't'"),
        (
            formula(terms="regime + baseline(L)").replace("+ A_lag |", "if V == 0 | treat: A ~ L if V == 1 |"),
            {"entry": "adjust"},
            "lacks 'V == 0'",
        ),
        (formula(condition="V == 1"), {"stabilize": True}, "treatment before a trial's start"),
        (formula() + " | numer: A ~ t", {"stabilize": True}, "depends on 't'"),
        (formula(terms="regime + baseline(L)") + " | numer: A ~ baseline(L)", {"stabilize": True}, "depends on 'basel"),
        (formula(condition="survives == 1 and A_lag == 0"), {}, "immortal time"),
        (formula(condition="rows_left >= 2 and A_lag == 0"), {}, "before followup=2"),
        (formula(), {"regimes": {"never": 0, "soon": "grace(True, 90)"}}, "not in days"),
        (formula("risk(D)", "regime"), {}, r"no term in 'followup'"),
    ],
)
def test_a_slip_is_warned_of(text, options, words, recwarn):
    data = read("trials_stops.csv")
    cr.fit(
        text,
        data.assign(survives=1 - data.D, rows_left=data.groupby("id").t.transform("max") - data.t),
        **LONG,
        **{"regimes": ARMS, **options},
    )
    assert [w for w in recwarn if words in str(w.message)]


def test_earlier_treatment_in_the_structural_model_satisfies_the_numerator():
    text = formula(terms="regime + followup + baseline(A_lag)", condition="V == 1")
    assert "before a trial's start" not in flat(fit(text, read("trials_stops.csv"), stabilize=True))


def test_a_column_called_followup_is_not_hidden():
    data = cohort(3)
    with pytest.warns(cr.DataWarning, match="'followup' is a column"):
        res = cr.fit(formula(), data.assign(followup=data.V), **LONG, regimes=ARMS)
    assert_same(res, fit(formula(terms="regime + V"), data))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (formula(condition="L > 99"), {}, "Nobody is eligible"),
        (formula(condition="A == 0"), {}, "cannot read the current 'A'"),
        (formula(condition="ever(A) == 0"), {}, "cannot read the current 'A'"),
        (formula(condition="D == 0"), {}, "not known until its end"),
        (formula(condition="C == 0"), {}, "'C' is not known yet"),
        (formula(condition="followup == 0"), {}, "only in the structural model"),
        (formula().replace("C ~ L", "C ~ followup"), {}, "only in the structural model"),
        (formula() + " | outcome: L + A", {"stabilize": True}, "makes the default, does not take stabilised"),
        (formula() + " | outcome: L + A", {"method": "dr_yu"}, "does not serve a sequence of trials"),
        (formula() + " | trials: V == 1", {}, "one trials: clause"),
        (formula("last(Y)", "regime"), {}, "outcome on every row"),
        (formula(terms="regime + t"), {}, "Write followup"),
        (formula(terms="regime + L"), {}, "at the trial's start"),
        (formula(terms="followup"), {"regimes": None}, "needs its arms"),
        (formula(), {"regimes": {"a": 0, "b": "grace(True, 2)"}, "entry": "adjust"}, "natural or to chance"),
        (formula(), {"regimes": {"a": 0, "b": "bernoulli(0.5)"}, "entry": "adjust"}, "natural or to chance"),
        (formula(), {"regimes": {"a": 0, "b": "natural(A)"}, "entry": "adjust"}, "natural or to chance"),
        (formula(), {"regimes": {"a": 0, "b": [1, 0]}}, "up to 4 rows"),
        (formula(), {"regimes": {"a": 0, "b": "mix(0.5, 1)"}}, "neither mix"),
        (formula(), {"regimes": {"a": 0, "b": "ever(L > baseline(L))"}}, "read back past the trial's start"),
        (formula(), {"regimes": {"a": 0, "b": "initially(1 - natural(A))"}}, "depends on the trial"),
        (formula() + " | allowed: A == 0 or L > -1", {}, "fallback='resume'"),
        (formula(), {"regimes": {"a": 0, "b": "grace(D == 0, 1)"}}, "not known until its end"),
        (formula(), {"regime_weights": "1 + baseline(D)"}, "not known until its end"),
        ("V ~ regime | treat: A ~ L | censor: C ~ L", {"regimes": {"a": 0, "b": "V > 0"}}, "not known before the end"),
        (formula(), {"entry": "ajdust"}, "Unknown entry"),
        (formula(), {"max_followup": 0}, "whole number"),
        (formula(), {"stabilize": True, "method": "naive"}, "has no meaning"),
        (formula("risk(D)"), {"times": [9]}, "not one of the model's times"),
        (formula("risk(D)") + " | numer: A ~ L", {"stabilize": True}, "depends on 'L'"),
        (formula() + " | numer: A ~ 1 by time", {"stabilize": True}, "Remove 'by time'"),
        ("hazard(D) ~ regime | treat: A ~ L", {"max_followup": 2}, "only to a trials: clause"),
        ("hazard(D) ~ regime | treat: A ~ L", {"entry": "weight"}, "only to a trials: clause"),
        ("hazard(D) ~ A | treat: A ~ L", {"regimes": None, "stabilize": False}, "always stabilised"),
    ],
)
def test_what_cannot_be_right_is_refused_with_its_cure(text, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        fit(text, cohort(3), **options)


def test_a_risk_needs_a_censor_clause_for_ends_that_differ():
    data = cohort(3).query("t < 2 + id % 3")
    with pytest.raises(cr.DataError, match="stop early"):
        fit(formula("risk(D)"), data)


def test_late_entry_is_stabilised_only_as_a_trial():
    data = cohort(1, 120, False, True)
    with pytest.raises(cr.OptionError, match="when they entered"):
        fit("hazard(D) ~ regime + t | treat: A ~ L + A_lag | censor: C ~ L", data, stabilize=True)
    assert fit(formula(condition="t == baseline(t)"), data, stabilize=True).trials("regime")["eligible"].eq(120).all()


def test_rows_of_unequal_length_are_warned_of_where_rows_are_counted():
    data = read("trials_stops.csv").assign(t=lambda d: d.t**2)
    assert "followup counts rows" in flat(fit(formula("risk(D)"), data))
    with pytest.warns(cr.DataWarning, match="restricted mean counts rows"):
        fit("risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ L", data).rmst()


def test_an_intention_to_treat_needs_no_model_of_later_changes():
    data, regimes = read("trials_stops.csv"), {"not now": "initially(0)", "now": "initially(1)"}
    res = cr.fit(formula().replace("+ A_lag |", "if A_lag == 0 |"), data, **LONG, regimes=regimes)
    assert_same(res, fit(formula().replace("+ A_lag |", "if A_lag == 0 | treat: A ~ L if A_lag == 1 |"), data, regimes))
