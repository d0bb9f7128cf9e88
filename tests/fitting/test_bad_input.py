"""Each mistake gets an error, or a warning that stays in the summary, which names the cause and the cure."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, MODELS, RULES, flat

import causalregimes as cr

FORMULA = f"Y ~ theta + V | {MODELS}"


def on_row(column, value, row=4):
    return lambda d: d.assign(**{column: d[column].astype(float).mask(d.index == row, value)})


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda d: pd.concat([d, d[3:4]]), r"\(id, t\) is repeated on 1 row: \(2, 0\).*Keep one"),
        (on_row("L", np.nan), r"'L' is missing on 1 row \(ids 2\) that the treatment model needs. Fill"),
        (on_row("L", np.inf), r"'L' is infinite on 1 row \(ids 2\).*Replace"),
        (on_row("A", np.nan), "'A' is missing"),
        (on_row("C", np.nan), "'C' is missing"),
        (on_row("C", 2), "'C' must be 0 or 1, but is 2"),
        (on_row("id", np.nan), "'id' is missing"),
        (on_row("t", np.nan), "'t' is missing"),
        (on_row("Y", np.nan, 5), "outcome 'Y' is missing for 1 subject.*censor:"),
        (on_row("Y", np.inf, 5), "outcome 'Y' is infinite"),
        (on_row("Y", 0), r"varies within 1 subject.*last\(Y\).*repeated\(Y\)"),
        (on_row("V", 7), r"'V' varies within.*baseline\(V\)"),
        (lambda d: d.assign(A=1), "'A' is always 1"),
        (lambda d: d.assign(C=1), "Every subject is censored"),
        (lambda d: d.assign(t="visit " + d["t"].astype(str)), "no order"),
        (lambda d: d.assign(L=d["L"].astype(str).str.replace(".", ",")), "'L' holds numbers as text.*to_numeric"),
        (lambda d: d.assign(A=np.where(d["A"], "yes", np.where(d["V"], "no", "No "))), "only by case or spaces"),
        (lambda d: pd.concat([d, d["L"]], axis=1), "2 columns called 'L'"),
        (lambda d: d.assign(theta=1), "'theta' is both a column and a regime's index"),
        (lambda d: d.rename(columns={"id": "ID"}), "id='id' is not a column.*'ID'"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.to_numpy(), "must be a pandas, polars or pyarrow frame"),
    ],
)
def test_bad_data_is_a_data_error(cohort, spoil, words):
    with pytest.raises(cr.DataError, match=words):
        cr.fit(FORMULA, spoil(cohort), **RULES)


@pytest.mark.parametrize("regimes", ["X <= theta", lambda history, theta: history["X"] <= theta])
def test_a_gap_that_only_the_rule_reads_is_not_taken_as_false(cohort, regimes):
    with pytest.raises(cr.DataError, match="'X' is missing on 1 row.*the regime needs"):
        cr.fit(FORMULA, cohort.assign(X=cohort["L"].mask(cohort.index == 4)), **{**RULES, "regimes": regimes})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methd": "ipw"}, "Unknown option 'methd'. Did you mean 'method'"),
        ({"method": "ipww"}, "Did you mean 'ipw'"),
        ({"cov_type": "HC0"}, "Use one of 'sandwich'"),
        ({"family": "binomal"}, "Did you mean 'binomial'"),
        ({"family": "binomial"}, "needs an outcome from 0 to 1"),
        ({"missing": "omit"}, "Unknown missing"),
        ({"n_boot": 100}, "applies only to the bootstrap"),
        ({"cov_type": "bootstrap", "n_boot": 1}, "2 or more"),
        ({"cov_type": "bootstrap", "m": 10**6}, "Lower it"),
        ({"truncate": 0.99}, "'99%'"),
        ({"truncate": 10, "method": "gcomp"}, "no weights to truncate"),
        ({"weights": "L"}, "varies within"),
        ({"weights": [1, 2]}, "takes a column's name"),
        ({"cluster": "site"}, "cluster='site' is not a column"),
        ({"id": None}, "id= must name"),
        ({"regimes": None}, "no regime for it to index"),
        ({"regimes": "L <= 0"}, "No regime uses the index 'theta'"),
        ({"regimes": "2 * (L <= theta)"}, "2.0 is a value that the column never takes"),
        ({"regimes": "A == 1 or L <= theta"}, "not decided yet"),
        ({"regimes": ["L <= theta", 1]}, "2 levels, but treatment is decided at 3 times"),
        ({"regimes": lambda history: 1}, r"function\(history, theta=...\)"),
        ({"grid": None}, "'theta' is not a column.*grid="),
        ({"grid": {"theta": []}}, "some values"),
        ({"grid": {"theta": [0, 0, 1]}}, "theta=0 twice"),
        ({"grid": {"theta": range(200), "b": range(200)}}, "limit is 10,000"),
        ({"grid": {"theta": [0.5]}}, "'theta' is aliased.*Remove it"),
        ({"regime_weights": "theta"}, "negative for theta=-0.5"),
    ],
)
def test_a_bad_option_is_an_error(cohort, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(FORMULA, cohort, **{**RULES, **options})


def test_an_option_in_the_wrong_place_is_pointed_to_the_right_one(cohort):
    with pytest.raises(cr.OptionError, match=r"option of fit\(\)"):
        cr.ModelSpec(FORMULA, method="ipw", **RULES)
    with pytest.raises(cr.OptionError, match=r"option of ModelSpec\(\)"):
        cr.ModelSpec(FORMULA, **RULES).fit(cohort, family="binomial")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Y ~ cum(A) + V + I(2*V) | treat: A ~ L", {}, r"'I\(2 \* V\)' is aliased"),
        ("Y ~ cum(A) + L | treat: A ~ L", {}, r"baseline\(L\)"),
        ("Y ~ V | treat: A ~ L", {}, "no treatment, and there is no regime"),
        ("Y ~ A | treat: A ~ L | regime: 1", {}, "The regime sets 'A'"),
        ("Y ~ 1 | treat: A ~ L | regime: 1", {"regimes": 0}, "given twice"),
        ("Y ~ 1 | treat: A ~ L | regime: 1 if t == 0", {}, "No regime clause covers"),
        ("Y ~ cum(A) | treat: A", {}, "Nothing adjusts"),
        ("Y ~ cum(A) | treat: A | outcome: A", {"method": "dr"}, "needs the treatment model"),
        ("Y ~ cum(A) | treat: A ~ L", {"method": "gcomp"}, "needs an outcome model"),
        ("Y ~ cum(A) | treat: A ~ cum(A)", {}, r"not decided yet.*lag\(cum\(A\)\)"),
        ("Y ~ cum(A) | treat: A ~ L + Y", {}, "outcome is not known"),
        ("Y ~ cum(A) | treat: A ~ L | treat: A ~ V if t > 0", {}, "both cover"),
        ("Y ~ cum(A) | treat: A ~ L if t > 9", {}, "holds on no row"),
        ("Y ~ cum(A) | treat: A ~ L if L", {}, "must be true or false"),
        ("Y ~ cum(A) | treat: A ~ L if A_lag == 2", {}, "never takes"),
        ("Y ~ cum(A) | treat: A ~ L | treat: ok ~ L", {}, "no term in the treatment 'ok'"),
        ("Y ~ blip(A) | treat: A ~ L | treat: ok ~ L", {}, "one treatment column"),
        ("Y ~ cum(A) | treat: A ~ L | outcome: A if t > 0", {}, "No outcome clause covers"),
        ("Y ~ cum(A) | treat: A ~ L | numer: ok ~ 1", {}, "numer: must have"),
        ("Y ~ cum(A) | treat: A ~ L if t != 1 | outcome: A", {}, "no regime that could be imposed"),
        ("Y ~ cum(A) | treat: A ~ known(50)", {}, "not percentages"),
        ("Y ~ cum(A) | treat: A ~ known(1)", {}, "probability 0 to what happened"),
        ("Y ~ cum(A) | treat: A ~ L", {"time": None}, "'id' repeats.*pass time="),
        ("Y ~ A | treat: A ~ lag(L)", {"id": None, "time": None}, "needs long data"),
    ],
)
def test_a_formula_that_cannot_mean_anything_is_an_error(complete, formula, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(formula, complete, **{**LONG, **options})


@pytest.mark.parametrize(
    ("clauses", "words"),
    [
        ("censor: C0 ~ L0", "2 stages.*the stage of 'A1' has none"),
        ("censor: ~ L0 | censor: ~ L1 | outcome: A0 + A1", "'A1' is decided at a later stage"),
        ("censor: ~ L0 | censor: ~ L1 | outcome: V pooled", "reshape them to long"),
    ],
)
def test_wide_clauses_must_match_the_stages(wide, clauses, words):
    with pytest.raises(cr.FormulaError, match=words):
        cr.fit(f"Y ~ A0 | treat: A0 ~ L0 | treat: A1 ~ L1 | {clauses}", wide)


@pytest.fixture
def never_always(complete):
    """Nobody is treated at all three times."""
    return complete[complete.groupby("id")["A"].transform("sum") < 3]


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr"])
def test_no_follower_of_any_regime_is_an_error(never_always, method):
    with pytest.raises(cr.EstimationError, match="No subject follows any regime.*Check the rule"):
        cr.fit(f"Y ~ 1 | {MODELS} | regime: 1", never_always, method=method, **LONG)


def test_a_coefficient_that_only_an_unfollowed_regime_could_give_is_an_error(never_always):
    with pytest.raises(cr.EstimationError, match="Nobody follows always"):
        cr.fit("Y ~ regime | treat: A ~ L", never_always, regimes={"never": 0, "always": 1}, **LONG)


def assert_warns_and_keeps(category, words, formula, data, **options):
    with pytest.warns() as caught:
        res = cr.fit(formula, data, **options)
    assert any(issubclass(w.category, category) and words in str(w.message) for w in caught)
    assert {w.filename for w in caught} == {__file__}
    assert words in flat(res)
    assert np.isfinite(res.bse).all()


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr"])
def test_a_regime_that_nobody_follows_is_a_warning(never_always, method):
    options = {**RULES, "grid": {"theta": [0, 0.5, 99]}, "method": method}
    assert_warns_and_keeps(cr.PositivityWarning, "Nobody follows theta=99", FORMULA, never_always, **options)


def test_separation_in_the_treatment_model_is_a_warning(complete):
    data = complete.assign(A=complete.groupby("id")["A"].cummax())
    assert_warns_and_keeps(cr.PositivityWarning, "'if A_lag == 0'", "Y ~ cum(A) | treat: A ~ L + A_lag", data, **LONG)
    data = complete.assign(X=complete["A"] * 2 - 1 + complete["L"] / 100)
    assert_warns_and_keeps(cr.ConvergenceWarning, "Separation", "Y ~ cum(A) | treat: A ~ X", data, **LONG)


def test_separation_in_other_models_is_a_warning(cohort):
    data = cohort.assign(B=cohort["B"] * cohort["V"], X=cohort["C"] * (cohort["id"] % 2))
    assert_warns_and_keeps(
        cr.ConvergenceWarning, "Separation: the outcome model", f"B ~ theta | {MODELS}", data, **RULES
    )
    options = {"family": "binomial", "method": "ipw", **RULES}
    assert_warns_and_keeps(cr.ConvergenceWarning, "Separation in the structural", f"B ~ V | {MODELS}", data, **options)
    assert_warns_and_keeps(cr.PositivityWarning, "certain", "Y ~ theta | treat: A ~ L | censor: C ~ X", data, **RULES)


def test_a_tiny_effective_sample_is_a_warning(complete):
    data = complete.query("id <= 30")
    assert_warns_and_keeps(
        cr.PositivityWarning, "effective sample size is tiny", "Y ~ theta | treat: A ~ L", data, **RULES
    )


def test_a_regime_that_asks_for_the_impossible_is_a_warning(complete):
    data = complete.assign(A=complete["A"] * complete["ok"])
    formula = "Y ~ 1 | treat: A ~ known(ok / 2)"
    assert_warns_and_keeps(cr.PositivityWarning, "probability 0", formula, data, regimes=1, **LONG)
    assert "Warnings" not in flat(cr.fit(formula, data, regimes="ok", **LONG))


def test_a_prediction_that_the_data_do_not_determine_is_a_warning(complete):
    data = complete.assign(A=complete["A"] * complete["ok"])
    formula = "Y ~ 1 | treat: A | outcome: A * ok + lag(cum(A))"
    assert_warns_and_keeps(cr.PositivityWarning, "do not determine", formula, data, regimes=1, **LONG)
    assert "Warnings" not in flat(cr.fit(formula, data, regimes="ok", **LONG))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("Y ~ cum(A) | treat: A ~ L | numer: A ~ V", "confounding by it remains"),
        ("Y ~ cum(A) | treat: A ~ L if ok == 1", "confounding by it remains"),
        ("Y ~ cum(A) + cum(A):V | treat: A ~ L + V", "confounding by it remains"),
        ("Y ~ cum(A) | treat: A | outcome: L", "no treatment term"),
    ],
)
def test_a_model_that_leaves_confounding_in_is_a_warning(complete, formula, words):
    assert_warns_and_keeps(cr.DataWarning, words, formula, complete, **LONG)


def test_data_that_probably_mean_something_else_are_a_warning(cohort, complete):
    assert_warns_and_keeps(
        cr.DataWarning, "count as having finished", "last(L) ~ cum(A) | treat: A ~ V", cohort, **LONG
    )
    assert_warns_and_keeps(cr.DataWarning, "'id' repeats", "Y ~ A | treat: A ~ L", complete)
    marked = cohort.assign(C=cohort.groupby("id")["C"].transform("max"))
    assert_warns_and_keeps(cr.DataWarning, "never changes within a subject", FORMULA, marked, **RULES)


def test_a_later_covariate_in_an_earlier_stage_is_a_warning(wide):
    formula = "Y ~ 1 | treat: A0 ~ L0 | treat: A1 ~ L1 | censor: ~ L0 | censor: ~ L1 | regime: L1 < 0"
    assert_warns_and_keeps(
        cr.DataWarning, "'L1' seems to be measured just before 'A1'", formula, wide.fillna({"L1": 0})
    )
