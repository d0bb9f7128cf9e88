"""Less usual forms of slips and of closing rows, with their sound twins."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, flat, quiet_fit
from scipy.special import expit
from slip_data import ARMS, as_wide, until_event, world

import causalregimes as cr
from causalregimes._checks.miscoding import miscoding_findings
from causalregimes._formula import design
from causalregimes._panel.panel import Panel

FREE = world()
TOTAL = FREE.assign(total=FREE.groupby("id")["A"].cumsum())
TREAT = "treat: A ~ L + A_lag"


def said(formula, data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            cr.fit(formula, data, **options)
        except cr.EstimationError as error:
            return str(error)
    return " ".join(str(w.message) for w in caught if w.category is cr.DataWarning)


def count_miscoded(columns):
    panel = Panel.of(pd.DataFrame(columns).rename(columns=str))
    panel.usage.read.update(panel.names)
    return len(list(miscoding_findings(panel)))


@pytest.mark.parametrize("bounds", [(1, 10), (0, 10), (-3, 10), (85, 100)])
def test_a_number_that_six_sites_share_is_taken_for_a_code_in_under_one_in_a_hundred(bounds):
    random = np.random.default_rng(0)
    assert count_miscoded(random.integers(*bounds, (6, 1000))[random.integers(0, 6, 400)]) < 10


@pytest.mark.parametrize(("count", "bounds"), [(3, (-9, 10)), (10, (1, 10)), (15, (-1, 10))])
def test_a_number_that_unequal_sites_share_is_taken_for_a_code_in_under_one_in_a_hundred(count, bounds):
    random = np.random.default_rng(0)
    sizes = random.multinomial(300, random.dirichlet(np.full(count, 2), 2000))
    values = np.repeat(random.integers(*bounds, sizes.size), sizes.ravel())
    assert count_miscoded(values.reshape(2000, 300).T) < 20


def test_counts_laboratory_values_doses_years_and_scales_are_taken_for_codes_in_under_one_in_a_hundred():
    random, size = np.random.default_rng(0), (300, 300)
    for draws in (
        random.poisson(random.uniform(0.3, 12, 300), size),
        random.normal(5, 2, size).round(),
        random.lognormal(random.uniform(0, 4, 300), 0.7, size).round(1),
        (random.gamma(2, 15, size) / (unit := random.choice([1, 5, 10], size))).round() * unit,
        random.integers(85, 100, size),
        random.binomial(8, random.uniform(0.2, 0.8, 300), size) + 1,
    ):
        assert count_miscoded(draws) < 3


@pytest.mark.parametrize(("levels", "share"), [(range(1, 6), 0.2), (range(1, 6), 0.5), (range(5), 0.3)])
@pytest.mark.parametrize("n", [100, 1000])
def test_a_common_nine_beside_five_levels_is_found(levels, share, n):
    random = np.random.default_rng(0)
    assert count_miscoded(np.where(random.random((n, 20)) < share, 9, random.choice(levels, (n, 20)))) == 20


def test_a_code_among_real_values_or_below_doubling_doses_is_found():
    random, size = np.random.default_rng(0), (1000, 20)
    assert count_miscoded(np.where(random.random(size) < 0.2, -9, random.normal(0, 4, size).round())) == 20
    assert count_miscoded(np.where(random.random(size) < 0.015, -1, random.choice([1, 2, 4, 8, 16], size))) == 20


@pytest.mark.parametrize(("effect", "is_warned"), [(0, False), (0.1, True), (1, True)])
def test_in_large_data_earlier_treatment_is_told_from_a_curve_in_the_terms(effect, is_warned):
    data = world(13_000, effect=effect, feedback=1)
    data["Y"] += data.groupby("id")["L"].transform("last") ** 2
    found = said(f"Y ~ regime | {TREAT} | outcome: L + A", data, **LONG, regimes=ARMS, method="gcomp")
    assert ("Earlier treatment" in found) == is_warned


@pytest.mark.parametrize("term", ["cum(A * V)", "V:cum(A)"])
def test_earlier_treatment_that_is_only_crossed_with_a_covariate_is_a_warning_if_it_acts_on_everyone(term):
    formula, options = f"Y ~ regime | {TREAT} | outcome: L + A + {term}", {**LONG, "regimes": ARMS, "method": "gcomp"}
    assert "Earlier treatment" in said(formula, FREE, **options)
    only_some = FREE.assign(Y=FREE["Y"] - (1 - FREE["V"]) * FREE.groupby("id")["A"].transform("sum"))
    assert not said(formula, only_some, **options)


@pytest.mark.parametrize(
    ("code", "kind"), [(996, int), (666, int), (255, "uint8"), (-32768, "int16"), (999.9, "float32")]
)
def test_a_less_usual_code_is_found_in_any_type_of_number(code, kind):
    random = np.random.default_rng(0)
    ages = random.integers(40, 90, (400, 5))
    assert count_miscoded(np.where(random.random(ages.shape) < 0.03, code, ages).astype(kind)) == 5


def test_in_large_data_a_column_that_differs_by_arm_is_found_even_if_the_treated_come_last():
    data = world(5000, periods=1).assign(X=lambda d: (d["A"] - 0.5) * d["L"])
    for frame in (data, data.sort_values("A", ignore_index=True)):
        assert "'X' is a function" in said("Y ~ A | treat: A ~ L | outcome: A + L + X", frame, method="gcomp")


@pytest.mark.parametrize(
    ("levels", "code", "share"),
    [([0, 1], 9, 0.2), ([1, 2, 3, 4, 5], 9, 0.04), ([1, 2, 3], 99, 0.5), ([1, 2, 3, 4], -9, 0.3), ([0, 1, 2], 9, 0.1)],
)
def test_a_code_beside_a_short_scale_is_found(levels, code, share):
    random = np.random.default_rng(0)
    assert count_miscoded(np.where(random.random((1000, 20)) < share, code, random.choice(levels, (1000, 20)))) == 20


@pytest.mark.parametrize("data", [FREE, world(habit="for good")], ids=["free", "for good"])
def test_a_product_with_no_treatment_is_a_warning_and_the_term_offered_gives_the_truth(data):
    data = data.assign(X=(1 - data["A"]) * (data["L"] + 2), M=data["L"] + 2)
    data["Y"] += data.groupby("id")["X"].transform("last")
    formula, options = "Y ~ regime | treat: A | outcome: L + cum(A) + {}".format, {**LONG, "regimes": ARMS}
    (term,) = re.findall("'X' is a function.* Write (.*) in its place", said(formula("X"), data, **options))
    found = cr.fit(formula(term), data, **options).contrast("always", "never").iloc[0]
    assert abs(found["estimate"] - (3 - 2)) < 4 * found["std_error"]
    assert "is a function" not in said(formula("lag(X)"), data, **options)


def test_a_column_that_holds_the_next_treatment_is_a_warning():
    data = FREE.assign(X=FREE.groupby("id")["A"].shift(-1, fill_value=0))
    assert "'X' is a function" in said("Y ~ regime | treat: A ~ L + X", data, **LONG, regimes=ARMS)


def test_a_product_with_a_covariate_does_not_tell_a_model_that_treatment_is_for_good():
    formula, data = "Y ~ cum(A) | treat: A ~ L + {}".format, world(habit="for good")
    assert "never changes" in said(formula("L:A_lag"), data, **LONG)
    assert "never changes" not in said(formula("L * A_lag"), data, **LONG)


@pytest.mark.parametrize(
    ("times", "terms", "is_slip"),
    [([0, 1, 12, 13, 24], "t", True), ([0, 1, 12, 13, 24], "C(t)", False), ([0, 1, 3, 6, 10], "t", False)],
)
def test_a_line_in_time_cannot_follow_rows_that_are_long_and_short_by_turns(times, terms, is_slip):
    data = until_event(world(periods=5), 0.1)
    data = data.assign(t=np.take(times, data["t"]))
    assert ("unequal length" in said(f"hazard(D) ~ A + {terms} | treat: A ~ L", data, **LONG)) == is_slip


@pytest.mark.parametrize("spelling", ["{}%", "{} mg/dl", "${}", "site {}"])
def test_numbers_with_a_unit_are_a_warning_and_the_cure_gives_the_numbers(spelling):
    numbers = FREE["id"] % 12 + 0.5
    data = FREE.assign(X=numbers.map(spelling.format))
    message = said(f"Y ~ regime | {TREAT} + X", data, **LONG, regimes=ARMS)
    assert bool(message) != spelling.startswith("site")
    if message:
        exec(re.search(r"Convert it with (.*\))\. As it is", message)[1], {"data": data, "pd": pd})
        np.testing.assert_array_equal(data["X"].astype(float), numbers)


def below(history, column, most=2):
    return history[column] < most


@pytest.mark.parametrize(
    ("slip", "sound"),
    [
        ("total < 2", "lag(total, fill=0) < 2"),
        ([1, "total < 2", 0], [1, "lag(total) < 1", 0]),
        (lambda h: h.total < 2, lambda h: h.groupby("id").total.shift(fill_value=0) < 2),
        (partial(below, column="total"), partial(below, column="L")),
    ],
)
def test_a_rule_that_reads_a_ready_made_total_is_a_warning(slip, sound):
    formula, warning = f"Y ~ regime | {TREAT}", "'total' is a function of the current.* the regime"
    assert re.search(warning, said(formula, TOTAL, **LONG, regimes={"never": 0, "some": slip}))
    assert not said(formula, TOTAL, **LONG, regimes={"never": 0, "some": sound})


@pytest.mark.parametrize(("column", "is_slip"), [("total0", False), ("total1", True)])
def test_in_wide_data_a_rule_may_read_the_total_of_earlier_stages(column, is_slip):
    formula = "Y ~ 1 | treat: A0 ~ L0 | treat: A1 ~ L1 + A0"
    for rule in (["L0 > 0", f"{column} < 2 * (L1 > 0)"], lambda h: np.where(h.stage, h[column] < 1, h.L0 > 0)):
        assert ("is a function" in said(formula, as_wide(TOTAL), regimes=rule)) == is_slip


def test_bases_stop_being_built_once_they_pass_the_column_limit_together(monkeypatch):
    built, evaluate = [], design.evaluate
    monkeypatch.setattr(design, "evaluate", lambda e, *rest: built.append(e.text) or evaluate(e, *rest))
    terms = " + ".join(f"bs(L, df={df})" for df in range(700, 720))
    with pytest.raises(cr.FormulaError, match="at least 2,1.. columns, and the limit is 2,000"):
        cr.fit(f"Y ~ 1 | regime: 1 | treat: A ~ {terms}", FREE.query("id < 30"), **LONG)
    assert sum(text.startswith("bs(") for text in built) == 3


STAGES = "Y ~ regime | treat: A0 | treat: A1 | treat: A2 | outcome: L0 + A0 | outcome: {} | outcome: L2 + A0 + A1 + A2"


def test_a_middle_stage_that_forgets_treatment_is_a_warning_and_the_cure_gives_the_truth():
    data = as_wide(FREE)
    (terms,) = re.findall(r"'outcome: L1 \+ A1'.* as in '(.*?)'", said(STAGES.format("L1 + A1"), data, regimes=ARMS))
    found = cr.fit(STAGES.format(f"L1 + A1 {terms}"), data, regimes=ARMS).contrast("always", "never").iloc[0]
    assert abs(found["estimate"] - 3) < 4 * found["std_error"]


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("effect", [0, 1])
def test_a_middle_stage_may_omit_a_treatment_that_acts_only_through_later_ones(effect, is_binary):
    data, random = as_wide(world(3000, feedback=1)), np.random.default_rng(1)
    data["A2"] = random.binomial(1, expit(2 * data["A0"] - 1))
    mean = data["L2"] + 2 * data["A2"] + effect * data["A0"] - 2
    data["Y"] = random.binomial(1, expit(mean)) if is_binary else random.normal(mean)
    assert ("Earlier treatment" in said(STAGES.format("L1 + A1"), data, regimes=ARMS)) == bool(effect)


def closed(data, **columns):
    """Moves the outcome to a row of its own. A function gives a column from the row before."""
    last = data.query("t == 2")
    closing = last.assign(t=3, **columns)[["id", "t", "V", "Y", *columns]]
    return pd.concat([data.drop(columns="Y"), closing], ignore_index=True)


@pytest.mark.parametrize(
    "terms", ["A + A_lag + A_lag2", "A + lag(cum(A))", "cum(A) + cum(A * A_lag)", "cum(A * (t + 1))"]
)
def test_a_closing_row_is_removed_where_a_lag_or_the_time_has_one_meaning(terms):
    formula = f"Y ~ {terms} | {TREAT}"
    assert_same(quiet_fit(formula, closed(FREE), **LONG), quiet_fit(formula, FREE, **LONG))


@pytest.mark.parametrize("filled", [0, lambda last: last["A"]], ids=["zero", "carried"])
@pytest.mark.parametrize("terms", ["cum(A)", "cummean(A)", "A + lag(cum(A))", "regime"])
@pytest.mark.parametrize("outcome", ["", "| outcome: L + cum(A)"])
def test_a_treatment_that_is_filled_in_on_a_closing_row_does_not_count(filled, terms, outcome):
    formula, options = f"Y ~ {terms} | {TREAT} if t < 3 {outcome}", {"regimes": ARMS} if terms == "regime" else {}
    assert_same(*(cr.fit(formula, data, **LONG, **options) for data in (closed(FREE, A=filled), FREE)))


def test_a_treatment_that_goes_on_through_a_last_visit_counts():
    data = FREE.assign(A=FREE["A"].where(FREE["t"] < 2, FREE["A"].shift()))
    total = data.groupby("id")["A"].transform("sum")
    found = cr.fit(f"Y ~ cum(A) | {TREAT} if t < 2", data.assign(Y=2 * total), **LONG)
    assert found.params["cum(A)"] == pytest.approx(2)


def test_losses_on_closing_rows_move_back_unless_their_covariates_explain_them():
    lost = FREE["id"] % 6 == 0
    tidy = FREE.assign(C=lost * (FREE["t"] == 2), Y=FREE["Y"].mask(lost))
    data = closed(tidy, L=lambda last: -last["L"], C=lambda last: last["C"])
    data["C"] *= data["t"] == 3
    formula = f"Y ~ cum(A) | {TREAT} | censor: C ~ V + A"
    assert_same(cr.fit(formula, data, **LONG), cr.fit(formula, tidy, **LONG))
    with pytest.raises(cr.DataError, match="covariates may explain who is lost"):
        cr.fit(f"{formula} + L", data, **LONG)
    found = cr.fit(f"Y ~ lag(cum(A)) | {TREAT} if t < 3 | censor: C ~ V + A_lag + L", data, **LONG)
    assert abs(found.params.iloc[1] - 1) < 4 * found.bse.iloc[1]


def test_the_last_measurement_of_a_covariate_may_be_the_outcome_on_a_closing_row():
    data = closed(FREE, L=lambda last: last["Y"])
    found = cr.fit(f"last(L) ~ cum(A) | {TREAT} if t < 3", data, **LONG)
    assert_same(found, cr.fit(f"Y ~ cum(A) | {TREAT}", FREE, **LONG))


@pytest.mark.parametrize(
    "column", ["(A - 0.5) * L", "A * (L > 0)", "(1 - A) * (L < 0.3)", "L + 2 * A", "exp(L * (1 + A))"]
)
@pytest.mark.parametrize("is_wide", [False, True], ids=["long", "wide"])
def test_a_column_that_follows_a_covariate_differently_in_each_arm_is_a_warning(column, is_wide):
    data = FREE.assign(X=FREE.eval(column, engine="python"))
    formula = "Y ~ regime | treat: A ~ L | outcome: L + cum(A) + X"
    if is_wide:
        formula = "Y ~ regime | treat: A2 ~ L2 | outcome: L2 + A2 + X2"
    message = said(formula, as_wide(data) if is_wide else data, regimes=ARMS, **({} if is_wide else LONG))
    assert f"'X{'2' * is_wide}' is a function" in message


@pytest.mark.parametrize("column", ["L > 0", "L**3", "L**2", "L * V", "L > 2.5"])
@pytest.mark.parametrize("forces", [False, True])
def test_a_function_of_covariates_alone_is_no_warning_even_if_it_forces_treatment(column, forces):
    data = FREE.assign(X=FREE.eval(column, engine="python").astype(float))
    data["A"] |= ((data["X"] > 0.5) & forces).astype(int)
    formula = "Y ~ regime | treat: A | outcome: L + cum(A) + X"
    assert "is a function" not in said(formula, data, **LONG, regimes=ARMS)


@pytest.mark.parametrize("labels", [("No", "Yes"), ("n", "y")])
def test_the_cure_for_a_column_in_which_yes_means_staying_gives_the_fit_of_the_losses(labels):
    data = cr.datasets.start_stop(600, censoring=True).data
    formula, options = f"Y ~ regime | {TREAT} | censor: {{}} ~ L".format, {**LONG, "regimes": ARMS}
    data["S"] = np.take(labels, 1 - data["C"])
    with warnings.catch_warnings(record=True, action="always") as caught, pytest.raises(cr.CausalRegimesError) as error:
        cr.fit(formula("S"), data, **options)
    offered = re.search(r"'censor: (.*) ~", " ".join([str(error.value), *(str(w.message) for w in caught)]))[1]
    assert_same(cr.fit(formula(offered), data, **options), cr.fit(formula("C"), data, **options))


def test_normal_is_another_name_for_a_gaussian_treatment():
    formula, data = "Y ~ cum(A) | treat: {}(A) ~ L".format, world(habit="dose")
    assert_same(quiet_fit(formula("normal"), data, **LONG), quiet_fit(formula("gaussian"), data, **LONG))


@pytest.mark.parametrize("structure", ["Y ~ cum(A)", "Y ~ blip(A)"])
def test_known_probabilities_that_the_data_contradict_are_warned_of(structure):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(600), 2), "t": [0, 1] * 600, "A": (random.random(1200) < 2 / 3) * 1})
    data["Y"] = np.repeat(random.normal(size=600), 2) + data.groupby("id")["A"].transform("sum")
    cr.fit(f"{structure} | treat: A ~ known(2 / 3)", data, **LONG)
    with pytest.warns(cr.DataWarning, match="A = 1 a mean probability of 0.33.*second level"):
        cr.fit(f"{structure} | treat: A ~ known(1 / 3)", data, **LONG)


def test_a_few_randomised_clusters_need_not_split_as_known_says():
    data = pd.DataFrame({"clinic": np.arange(2000) % 10, "Y": np.random.default_rng(0).normal(size=2000)})
    res = quiet_fit("Y ~ A | treat: A ~ known(0.5)", data.assign(A=(data.clinic < 7) * 1), cluster="clinic")
    assert "mean probability" not in flat(res)


def test_g_computation_must_tell_who_is_on_a_treatment_that_is_never_stopped():
    data, formula = world(4000, 5, "for good"), "Y ~ regime | treat: A ~ L if A_lag == 0 | outcome: L + cum(A)"
    options = {**LONG, "regimes": ARMS, "method": "gcomp"}
    assert "Add '+ A'" in said(formula, data, **options)
    cured = cr.fit(f"{formula} + A", data, **options)
    assert abs(cured.params.iloc[1] - 5) < 3 * cured.bse.iloc[1] < 0.3


def test_a_stray_change_does_not_hide_a_treatment_that_is_never_stopped():
    data, options = world(2000, 4, "for good"), {**LONG, "regimes": ARMS}
    data["before"] = data.groupby("id")["A"].shift(fill_value=0)
    data.loc[data.query("t == 3 and before == 1").index[:3], "A"] = 0
    assert "hardly ever changes" in said("Y ~ regime | treat: A ~ L", data, **options)
    for lag in ("A_lag", "before"):
        cured = cr.fit(f"Y ~ regime | treat: A ~ L + {lag}", data, **options)
        assert abs(cured.params.iloc[1] - 4) < 3 * cured.bse.iloc[1]


def test_the_users_own_lag_in_the_numerator_is_earlier_treatment():
    data = world(3000, 4).assign(A_lag=lambda d: d.groupby("id")["A"].shift(fill_value=0)).eval("M = A_lag + L")
    assert "numerator of the weights keeps" in said(f"repeated(M) ~ A + C(t) | {TREAT}", data, **LONG)
    assert not said(f"repeated(M) ~ A + A_lag + C(t) | {TREAT}", data.drop(columns="A_lag"), **LONG)


def test_q_learning_is_warned_of_an_outcome_model_that_forgets_earlier_treatment():
    formula, options = "Y ~ blip(A) | treat: A | outcome: L", {**LONG, "method": "qlearning"}
    assert "Q-learning finds only" in said(formula, FREE, **options)
    assert not said(f"{formula} + lag(cum(A))", FREE, **options)


@pytest.mark.parametrize("code", [-1, 7, 8])
@pytest.mark.parametrize("name", ["A", "Y"])
def test_a_small_code_in_a_column_of_two_levels_is_found(name, code):
    data = world(800, 1).assign(Y=lambda d: (d["Y"] > 0.5) * 1)
    assert f"'{name}' is {code} on 20 rows" in said(
        "Y ~ A | treat: A ~ L", data.assign(**{name: data[name].mask(data.id < 20, code)})
    )
    assert "code" not in said("Y ~ A | treat: A ~ L", data.assign(**{name: data.id % 3 - 1}))


def test_numbered_times_in_alphabetical_order_are_warned_of():
    data, formula = world(200, 12), "Y ~ cum(A) | treat: A ~ A_lag"
    labels = "week" + data["t"].astype(str)
    assert "puts 'week11' before 'week2'" in said(formula, data.assign(t=pd.Categorical(labels, ordered=True)), **LONG)
    listed = pd.Categorical(labels, labels.unique(), ordered=True)
    assert_same(cr.fit(formula, data.assign(t=listed), **LONG), cr.fit(formula, data, **LONG))


def test_a_cap_that_takes_much_of_the_weight_from_few_subjects_is_warned_of():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"L": random.uniform(-2, 2, 30_000)})
    data = data.assign(A=random.binomial(1, expit(data["L"] - 4)), Y=data["L"])
    with pytest.warns(cr.PositivityWarning, match=r"always \(1\d% of its subjects"):
        cr.fit("Y ~ regime | treat: A ~ L", data, regimes=ARMS, truncate=55)


def test_a_prediction_for_a_history_longer_than_any_is_warned_of():
    res = cr.fit(f"Y ~ cum(A) | {TREAT}", FREE, **LONG)
    with pytest.warns(cr.DataWarning, match="more than the 3 rows"):
        res.predict(pd.DataFrame({"id": 0, "t": range(30), "A": 1}))


def test_a_column_that_only_follows_time_is_not_sent_to_baseline():
    with pytest.raises(cr.DataError, match="write t for it"):
        cr.fit(
            f"repeated(M) ~ regime * C(month) | {TREAT}",
            FREE.eval("month = 3 * t").eval("M = L + A"),
            **LONG,
            regimes=ARMS,
        )


def test_sound_twins_of_the_checks_for_kept_treatment_are_silent():
    data, options = world(2000, 4, "for good"), {**LONG, "regimes": ARMS}
    start = "Y ~ regime | treat: A ~ L if A_lag == 0 | outcome: L"
    assert not said(f"{start} + C(cum(A))", data, **options, method="gcomp")
    assert "Q-learning" not in said(start.replace("regime", "blip(A) by time"), data, **LONG, method="qlearning")
    data.loc[data.index[(data["t"] == 3) & (data.groupby("id")["A"].shift() == 1)][:3], "A"] = 0
    assert not said("Y ~ regime | treat: A ~ known(where(A_lag == 1, 0.999, expit(0.6 * L - 0.8)))", data, **options)


def test_a_blank_between_two_decisions_hides_no_change():
    data = FREE.assign(A=FREE["A"].mask(FREE["t"] == 1))
    assert not said("Y ~ regime | treat: A ~ L if t != 1", data, **LONG, regimes=ARMS)
