"""Which models must be right, if the wrong one differs from one time to the next: Luedtke and others (2017).

Every possible life is a subject, with its probability as the sampling weight, so an estimate is its own limit.
"""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit
from scipy.special import expit

TIMES = 3
REGIMES = {"never": 0, "when ill": "L"}
STRUCTURES = {
    "cohort": "risk(D) ~ regime * C(t)",
    "trials": "risk(D) ~ regime * C(followup) | trials: A_lag == 0",
}


def coin(p):
    return enumerate((1 - p, p))


def illness(before, treated):
    return expit(-1 + 2.5 * before - 0.8 * treated)


def hazard(t, ill, treated):
    return expit(-2.5 + 0.3 * t + 2 * ill - 0.7 * treated)


@cache
def listed():
    def lives(t, was_ill, before):
        for ill, p_ill in coin(illness(was_ill, before)):
            for a, p_a in coin(expit(-1 + 1.8 * ill + 0.5 * before)):
                row, loss, risk = {"t": t, "L": ill, "A": a, "C": 0, "D": 0}, expit(-2 + ill), hazard(t, ill, a)
                yield [row | {"C": 1}], p_ill * p_a * loss
                yield [row | {"D": 1}], p_ill * p_a * (1 - loss) * risk
                for rest, p in lives(t + 1, ill, a) if t + 1 < TIMES else [([], 1)]:
                    yield [row, *rest], p_ill * p_a * (1 - loss) * (1 - risk) * p

    return pd.DataFrame([row | {"id": i, "w": p} for i, (rows, p) in enumerate(lives(0, 0, 0)) for row in rows])


def true_risk(treats_the_ill, t, ill, horizon):
    """It depends only on the time, illness and treatment, so `L * A` by time is exactly right."""
    a = ill * treats_the_ill
    now, following = hazard(t, ill, a), coin(illness(ill, a)) if horizon else ()
    return now + (1 - now) * sum(p * true_risk(treats_the_ill, t + 1, x, horizon - 1) for x, p in following)


def true_curves(design):
    data = listed()
    enters = data.t == 0 if design == "cohort" else data.groupby("id").A.shift(fill_value=0) == 0
    entries = data[enters].groupby(["t", "L"]).w.sum()
    return [
        np.average([true_risk(treats_the_ill, t, ill, horizon) for t, ill in reach.index], weights=reach)
        for treats_the_ill, horizon in product((0, 1), range(TIMES))
        for reach in [entries.loc[: TIMES - 1 - horizon]]
    ]


def bias(design, method, right):
    """At each time, `right` has W if only the weights' models are right, Q if only the outcome's is, and - if none."""
    clauses = [STRUCTURES[design]]
    for t, model in enumerate(right):
        treat, censor = ("L + A_lag" if t else "L", "L") if model == "W" else ("1", "1")
        outcome = "L * A" if model == "Q" else "A"
        clauses += [f"treat: A ~ {treat} if t == {t}", f"censor: C ~ {censor} if t == {t}"]
        clauses.append(f"outcome: {outcome} by time if t == {t}")
    res = quiet_fit(" | ".join(clauses), listed(), **LONG, weights="w", regimes=REGIMES, method=method)
    return np.abs(res.curves()["estimate"] - true_curves(design)).max()


@pytest.mark.parametrize("design", STRUCTURES)
@pytest.mark.parametrize("right", ["".join(models) for models in product("WQ", repeat=TIMES)])
def test_sdr_needs_only_one_right_model_at_each_time(design, right):
    assert bias(design, "sdr", right) < 1e-8


@pytest.mark.parametrize(("design", "method"), [("cohort", "dr"), ("trials", "dr"), ("cohort", "tmle")])
def test_dr_and_tmle_need_right_weights_up_to_some_time_and_right_regressions_after_it(design, method):
    """Across trials, tmle needs more, since one fluctuation serves several times."""
    assert max(bias(design, method, right) for right in ("WQQ", "WWQ")) < 1e-8
    assert min(bias(design, method, right) for right in ("QQW", "QWQ", "QWW", "WQW")) > 1e-4


@pytest.mark.parametrize("design", STRUCTURES)
def test_sdr_is_biased_if_both_models_are_wrong_at_one_time(design):
    assert bias(design, "sdr", "Q-W") > 1e-4
