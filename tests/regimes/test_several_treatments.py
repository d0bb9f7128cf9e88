"""Two treatments in a row, in a world of two times whose possible lives are listed, with their probabilities."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import causalregimes as cr

WEIGHTS = "treat: A ~ L + B_lag | treat: B ~ L + A"
# Each rule, and the probability of treatment under it, given L, the earlier treatment and the propensity.
FOR_A = {
    None: lambda x, a, p: p,
    1: lambda x, a, p: 1,
    "L": lambda x, a, p: x,
    "bernoulli(0.3)": lambda x, a, p: 0.3,
    "maximum(natural(A), L)": lambda x, a, p: max(p, x),
    "incremental(3)": lambda x, a, p: 3 * p / (2 * p + 1),
}
FOR_B = {
    None: lambda x, a, p: p,
    0: lambda x, a, p: 0,
    "1 - A": lambda x, a, p: 1 - a,
    "bernoulli(0.2 + 0.5 * A)": lambda x, a, p: 0.2 + 0.5 * a,
    "natural(B) * A": lambda x, a, p: p * a,
    "incremental(0.5)": lambda x, a, p: 0.5 * p / (1 - 0.5 * p),
}
METHODS = ["ipw", "gcomp", "dr", "tmle", "dr, wrong outcome", "tmle, wrong outcome", "simulated gcomp"]


def lives(loss, first=FOR_A[None], second=FOR_B[None], t=0, before=0):
    def coin(p):
        return [(value, share) for value, share in ((0, 1 - p), (1, p)) if share > 0]

    for x, p_x in coin(expit(0.3 - before)):
        for a, p_a in coin(first(x, None, expit(x - 0.6 + 0.5 * before))):
            for b, p_b in coin(second(x, a, expit(0.2 - x + 0.8 * a))):
                outcomes = coin(expit(-1 + x - 0.6 * a - 0.9 * b))
                for (y, p_y), (c, p_c) in product(outcomes, coin(expit(-2 + x + b) * bool(loss))):
                    is_late, ends = loss == "after outcome", bool(t or y)
                    row = {"t": t, "L": x, "A": a, "B": b, "C": c * (not (is_late and ends))}
                    row["D"] = np.nan if c and not is_late else y
                    for rest, p in [([], 1)] if ends or c else lives(loss, first, second, 1, b):
                        yield [row, *rest], p_x * p_a * p_b * p_y * p_c * p


@cache
def population(loss):
    return pd.DataFrame([{**row, "id": k, "w": p} for k, (rows, p) in enumerate(lives(loss)) for row in rows])


def true_risk(first, second):
    return sum(p * rows[-1]["D"] for rows, p in lives("", first, second))


def formula_for(structure, loss, method):
    clauses = [structure, WEIGHTS, "outcome: " + ("L" if "wrong" in method else "L * A * B * B_lag") + " by time"]
    clauses += [f"censor: C ~ L + B {loss.removeprefix('before')}"] * bool(loss)
    return " | ".join(clauses + ["covariate: L ~ B_lag"] * ("simulated" in method))


def fit(structure, loss, method, **options):
    name = method.split(",")[0].removeprefix("simulated ")
    return quiet_fit(
        formula_for(structure, loss, method), population(loss), **LONG, weights="w", method=name, **options
    )


def regime_of(a, b):
    return {name: rule for name, rule in (("A", a), ("B", b)) if rule is not None}


def tolerance(res):
    return 1e-7 if res.mc_error is None else 1e-7 + 5 * np.abs(res.mc_error).sum()


PAIRS = st.tuples(st.sampled_from(list(FOR_A)), st.sampled_from(list(FOR_B)))
LOSSES = st.sampled_from(["", "before", "after outcome"])


@settings(max_examples=120)
@given(st.lists(PAIRS, min_size=2, max_size=2), LOSSES, st.sampled_from(METHODS), st.sampled_from(["risk", "hazard"]))
def test_any_two_regimes_give_their_true_risks(pairs, loss, method, left):
    regimes = {f"r{k}": regime_of(*pair) for k, pair in enumerate(pairs)}
    res = fit(f"{left}(D) ~ regime * C(t)", loss, method, regimes=regimes)
    expected = [true_risk(FOR_A[a], FOR_B[b]) for a, b in pairs]
    np.testing.assert_allclose(res.regime_means()["estimate"], expected, atol=tolerance(res))


@pytest.mark.parametrize("method", METHODS)
def test_risks_over_the_histories_of_both_are_true(method):
    res = fit("risk(D) ~ C(t) * A * B + (A_lag + B_lag + A_lag:B_lag) * (A * B)", "before", method)
    found = res.contrast({"A": 1, "B": [1, 1]}, {"A": 0, "B": 0}).iloc[0]["estimate"]
    expected = np.subtract(*(true_risk(lambda *_, a=a: a, lambda *_, a=a: a) for a in (1, 0)))
    assert found == pytest.approx(expected, abs=tolerance(res))


@cache
def sample(loss="before"):
    data = population(loss)
    shares = data.groupby("id")["w"].first()
    drawn = np.random.default_rng(0).choice(shares.index, 700, p=shares / shares.sum())
    return pd.DataFrame({"life": drawn, "id": range(700)}).merge(data.rename(columns={"id": "life"})).drop(columns="w")


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr", "tmle"])
@pytest.mark.parametrize("loss", ["before", "after outcome"])
def test_the_sandwich_counts_every_model_under_regimes_with_different_runs(method, loss):
    pairs = [("incremental(3)", "1 - A"), ("L", None), ("maximum(natural(A), L)", "incremental(0.5)"), (None, 0)]
    regimes = {f"r{k}": regime_of(*pair) for k, pair in enumerate([*pairs, ("incremental(3)", "mix(0.5, 1)")])}
    formula = formula_for("risk(D) ~ regime + C(t)", loss, method).replace("L * A * B * B_lag", "L + A + B")
    assert_influence_is_derivative(formula, sample(loss), time="t", regimes=regimes, method=method)


def test_clauses_a_dict_and_functions_are_the_same_regime():
    formula = formula_for("risk(D) ~ C(t)", "before", "dr").replace("L * A * B * B_lag", "L * A * B")
    written = quiet_fit(formula + " | regime: A = L | regime: B = 1 - A", sample(), **LONG, method="ipw")
    for regime in ({"A": "L", "B": "1 - A"}, {"A": lambda h: h.L, "B": lambda h: 1 - h.A}):
        assert_same(quiet_fit(formula, sample(), **LONG, regimes={"one": regime}, method="ipw"), written)


def test_a_stage_of_wide_data_that_is_not_named_runs_its_natural_course():
    first = population("").query("t == 0").assign(D=lambda data: data["D"].astype(float))
    formula = "D ~ 1 | treat: A ~ L | treat: B ~ L + A | outcome: L * A | outcome: L * A * B"
    expected = sum(p * rows[0]["D"] for rows, p in lives("", FOR_A[1]))
    for method in ("ipw", "gcomp", "dr", "tmle"):
        for clause, options in ((" | regime: A = 1", {}), ("", {"regimes": {"A alone": {"A": 1}}})):
            res = quiet_fit(formula + clause, first, weights="w", method=method, **options)
            assert res.params.iloc[0] == pytest.approx(expected)


def test_the_diagnostics_cover_each_treatment():
    res = fit("risk(D) ~ regime * C(t)", "before", "ipw", regimes={"a": {"A": 1}, "b": {"A": 1, "B": 0}})
    least = res.positivity().xs(0, level="t").set_index("treatment", append=True)["min_probability"]
    np.testing.assert_allclose(least[[("a", "A"), ("a", "B"), ("b", "B")]], [expit(-0.6), 1, expit(-1)])
    balance = res.balance()
    assert set(balance["treatment"]) == {"A", "B"}
    assert balance["before"].abs().max() > 0.3
    np.testing.assert_allclose(balance["after"], 0, atol=1e-7)
    assert all(res.plot(kind).lines for kind in ("balance", "positivity"))


@pytest.mark.parametrize(
    ("clauses", "regimes", "message"),
    [
        (WEIGHTS, {"a": {"A": "B", "B": 1}}, "'B' is decided later.*B_lag"),
        (WEIGHTS, {"a": {"A": lambda h: h.B}}, "reads 'B', which is decided later"),
        ("treat: A ~ L + B | treat: B ~ L", {"a": {"A": 1}}, "'B' is decided later"),
        (WEIGHTS, {"a": {"AA": 1}}, "'AA', which is no treatment"),
        (WEIGHTS, {"A": 1, "B": 0}, "must say which it sets"),
        (WEIGHTS, {"a": {"B": "natural(A)"}}, "only natural.B."),
        (WEIGHTS + " | allowed: A + B < 2", {"a": {"A": 1}}, "limits 'B', which no regime sets"),
        (WEIGHTS + " | regime: A = 1 | regime: 0", None, "in every regime: clause or in none"),
    ],
)
def test_a_regime_that_cannot_be_meant_is_refused(clauses, regimes, message):
    with pytest.raises(cr.CausalRegimesError, match=message):
        quiet_fit(f"risk(D) ~ C(t) | {clauses} | censor: C ~ L", sample(), **LONG, regimes=regimes)


def test_a_model_over_histories_must_hold_every_treatment():
    with pytest.raises(cr.FormulaError, match="no term in the treatment 'B'"):
        fit("hazard(D) ~ A + C(t)", "", "ipw")


def test_an_outcome_model_without_a_treatment_that_is_set_is_a_warning():
    formula, options = f"risk(D) ~ C(t) | {WEIGHTS} | censor: C | outcome: L + A", {**LONG, "method": "gcomp"}
    assert "no term in 'B'" in flat(quiet_fit(formula, sample(), regimes={"a": {"A": 1, "B": 1}}, **options))
    assert "no term in 'B'" not in flat(quiet_fit(formula, sample(), regimes={"a": {"A": 1}}, **options))
