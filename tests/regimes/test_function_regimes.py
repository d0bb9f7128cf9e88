"""Regimes that are Python functions, and whether they read the natural treatment."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_influence_is_derivative, assert_same, quiet_fit
from visits_data import assert_near

import causalregimes as cr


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
