"""Windows of history terms against pandas, and against the same terms written with lags."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, quiet_fit
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import causalregimes as cr
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.syntax.expression import expression_from
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

ARMS = {"regimes": {"never": 0, "always": 1}}
WITH_LAGS = {
    "cum(A, 3)": "I(A + A_lag + A_lag2)",
    "ever(A, 2)": "maximum(A, A_lag)",
    "ever(A_lag, 2)": "maximum(A_lag, A_lag2)",
    "lag(cum(A, 2))": "I(A_lag + A_lag2)",
    "ever(L > 0, 2)": "I(1 * (L > 0 or L_lag > 0))",
    "cummean(L, 2)": "I((L + L_lag) / 2)",
}


def by_row(text, x, lengths):
    """The values in the order of x, with NaN for a gap."""
    frame = pd.DataFrame({"id": np.repeat(range(len(lengths)), lengths), "x": x})
    panel = Panel.of(frame.assign(t=frame.groupby("id").cumcount()), **LONG)
    value = evaluate(expression_from(text), View(panel, panel.layout.all), {})
    return np.where(value.missing(len(x)), np.nan, value.data)[np.argsort(panel.source)]


def simulated(n=600, periods=6, late_effect=0.0):
    random, rows, past = np.random.default_rng(3), [], [np.zeros(n)] * 3
    level = random.normal(size=n)
    for t in range(periods):
        level = 0.5 * level - 0.3 * past[-1] + random.normal(size=n)
        past.append((random.random(n) < expit(-1 + 0.5 * level + 1.5 * past[-1])) * 1)
        score = level + 0.3 * sum(past[-3:]) + late_effect * past[-4] + random.normal(size=n)
        rows.append(pd.DataFrame({"id": range(n), "t": t, "L": level, "A": past[-1], "R": score}))
    data = pd.concat(rows, ignore_index=True).assign(D=lambda d: (random.random(len(d)) < expit(d.L / 2 - 2.5)) * 1)
    return data.assign(Y=data.groupby("id").R.transform("last")).sort_values(["id", "t"], ignore_index=True)


def until_event(data):
    data = data[data.groupby("id").D.cumsum() - data.D == 0]
    last = data.groupby("id").t.transform("max")
    return data.assign(died=data.groupby("id").D.transform("max"), time=last + 1 - data.id % 7 / 7 * (last < 5), end=6)


@given(st.lists(st.integers(1, 20), min_size=1, max_size=4), st.integers(1, 22), st.integers(0, 99))
def test_a_window_reads_the_last_rows_and_forgets_older_gaps(lengths, window, seed):
    x = np.random.default_rng(seed).choice([0, 0.1, 7.3, np.nan], sum(lengths), p=[0.6, 0.15, 0.15, 0.1])
    lives = np.split(x, np.cumsum(lengths)[:-1])
    windows = [life[max(k + 1 - window, 0) : k + 1] for life in lives for k in range(len(life))]
    np.testing.assert_allclose(by_row(f"cum(x, {window})", x, lengths), [w.sum() for w in windows], rtol=1e-14)
    np.testing.assert_allclose(by_row(f"cummean(x, {window})", x, lengths), [w.mean() for w in windows], rtol=1e-14)
    ever = [1 if (w > 0).any() else w.sum() for w in windows]
    np.testing.assert_array_equal(by_row(f"ever(x > 0, {window})", x, lengths), ever)


def test_a_huge_value_leaves_no_rounding_behind():
    x = [1e17, 0.1, 0.2, 0, 0, 0, 0.1]
    assert by_row("cum(x, 3)", x, [7])[4:].tolist() == [0.2, 0, 0.1]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Y ~ cum(A, 3) + ever(A, 2) | treat: A ~ cummean(L, 2) + lag(cum(A, 2))", {}),
        ("Y ~ cum(A, 3) | treat: A ~ L + A_lag | outcome: cummean(L, 2) + cum(A, 3)", {"method": "dr"}),
        ("hazard(D) ~ cum(A, 3) + t | treat: A ~ L + ever(A_lag, 2)", {}),
        ("risk(D) ~ regime * C(t) | treat: A ~ L | outcome: ever(L > 0, 2) + cum(A, 3)", {**ARMS, "method": "tmle"}),
        ("Y ~ regime | treat: A ~ L + A_lag", {"regimes": {"a": "ever(L > 0, 2)", "b": "ever(A_lag, 2) == 0"}}),
        (
            "Y ~ regime | treat: A | covariate: L ~ L_lag + lag(cum(A, 2)) | outcome: cummean(L, 2) + cum(A, 3)",
            {**ARMS, "method": "gcomp", "n_sim": 1000, "seed": 0},
        ),
        ("risk(D) ~ regime * C(followup) | trials: ever(A_lag, 2) == 0 | treat: A ~ L + ever(A_lag, 2)", ARMS),
        ("risk(D) ~ regime + followup | trials: A_lag == 0 | treat: A ~ L | outcome: L + ever(A, 2)", ARMS),
        ("hazard(D) ~ cum(A, 3) + followup | trials: ever(A_lag, 2) == 0 | treat: A ~ L + ever(A_lag, 2)", {}),
        ("hazard(D) ~ ever(A, 2) + lag(cum(A, 2)) + baseline(cummean(L, 2)) | trials: L > 0 | treat: A ~ L", {}),
        ("Y ~ blip(ever(A, 2) + A:cummean(L, 2)) | treat: A ~ L + A_lag | outcome: lag(cum(A, 2))", {}),
        ("Surv(time, died, end=end) ~ aft(ever(A, 2)) | treat: A ~ L + ever(A_lag, 2)", {}),
    ],
)
def test_a_window_is_the_same_as_its_lags_in_every_model(formula, options):
    def with_lags(text):
        for window, lags in WITH_LAGS.items():
            text = text.replace(window, lags)
        return text

    data = simulated() if formula.startswith("Y") else until_event(simulated())
    rules = options.get("regimes", {})
    written = {"regimes": {k: with_lags(r) if isinstance(r, str) else r for k, r in rules.items()}} if rules else {}
    found = quiet_fit(formula, data.sample(frac=1, random_state=0).sort_values("id"), **LONG, **options)
    expected = quiet_fit(with_lags(formula), data, **LONG, **options | written)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)
    if isinstance(found, cr.MSMResults) and not rules:
        assert_same(found, expected)
        history = [1, 0, 0, 1, 1, 0]
        pd.testing.assert_frame_equal(found.contrast(history, 0), expected.contrast(history, 0), rtol=1e-6)


@pytest.mark.parametrize(("late_effect", "is_found"), [(0, False), (1.5, True)])
def test_a_window_does_not_stand_for_all_earlier_treatment(late_effect, is_found):
    formula = "Y ~ regime | treat: A | outcome: L + cum(A, 3)"
    res = quiet_fit(formula, simulated(late_effect=late_effect), **LONG, **ARMS)
    assert ("outcome-lacks-earlier-treatment" in set(res.findings["name"])) == is_found


@pytest.mark.parametrize(("washout", "is_found"), [(3, False), (2, True)])
def test_a_numerator_may_read_as_far_back_as_the_washout(washout, is_found):
    clauses = f"trials: ever(A_lag, {washout}) == 0 | treat: A ~ L + cum(A_lag, 3)"
    res = quiet_fit(f"hazard(D) ~ cum(A) + followup + baseline(L) | {clauses}", until_event(simulated()), **LONG)
    assert ("numerator-without-earlier-treatment" in set(res.findings["name"])) == is_found


@pytest.mark.parametrize(
    ("term", "words"),
    [
        *((f"cum(L, {window})", "whole number of rows") for window in ("0", "2.5", "'6M'", "t", "Inf", "k=2", "2, 3")),
        ("since(L > 0, 2)", "one variable and nothing more"),
        ("ever(A, 2)", "not decided yet"),
    ],
)
def test_a_bad_window_is_refused(complete, term, words):
    with pytest.raises(cr.FormulaError, match=words):
        cr.fit(f"Y ~ cum(A) | treat: A ~ {term}", complete, **LONG)
