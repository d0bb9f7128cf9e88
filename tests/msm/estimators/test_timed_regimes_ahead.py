"""Regimes that change with time, under regressions by steps ahead."""

import numpy as np
import pandas as pd
import pytest
from expanded import cohort
from helpers import LONG, assert_same, quiet_fit
from scipy.special import expit


@pytest.mark.parametrize("method", ["gcomp", "dr"])
@pytest.mark.parametrize("rule", [[1, 1, 0, 0], "{time} < 2"])
def test_one_trial_is_a_cohort_when_two_treatments_have_the_same_rule(rule, method):
    data = cohort(5, 600)
    data["B"] = (np.random.default_rng(0).random(len(data)) < expit(data.A + 0.5 * data.L)) * 1
    models = "treat: A ~ L + A_lag | treat: B ~ L + A | censor: C ~ L | outcome: L + A + B by time"

    def fit(time, trials):
        both = dict.fromkeys("AB", rule.format(time=time) if isinstance(rule, str) else rule)
        formula = f"risk(D) ~ regime * C({time}) | {models}{trials}"
        return quiet_fit(formula, data, **LONG, regimes={"both": both, "A": {"A": 1}}, method=method)

    assert_same(fit("followup", " | trials: t == 0"), fit("t", ""))


def linear_world(n=3000):
    """Treatment lowers the row's outcome by 1, and the next row's L by 0.5."""
    random, level, before, rows = np.random.default_rng(0), 0, 0, []
    for t in range(4):
        level = -0.5 * before + random.normal(size=n)
        before = (random.random(n) < expit(0.5 * level)) * 1
        outcome = level - before + random.normal(size=n)
        rows.append(pd.DataFrame({"id": range(n), "t": t, "L": level, "A": before, "Y": outcome}))
    return pd.concat(rows, ignore_index=True)


def level_of(result):
    return dict(zip(result.findings.name, result.findings.level, strict=True)).get("outcome-lacks-time")


@pytest.mark.parametrize(("terms", "is_right"), [("", False), (" + t", False), (" + C(t)", True)])
def test_histories_warn_exactly_where_pooling_misses_the_truth(terms, is_right):
    formula = f"repeated(Y) ~ A + A_lag | treat: A ~ L | outcome: L + A{terms} by steps ahead"
    res = quiet_fit(formula, linear_world(), **LONG, method="gcomp")
    assert (np.abs(res.params - [0, -1, -0.5]) < 3 * res.bse).all() == is_right
    assert level_of(res) == (None if is_right else "warning")


@pytest.mark.parametrize(
    ("rule", "more", "method", "level"),
    [
        ([1, 0, 0, 1], " by steps ahead", "gcomp", "warning"),
        ([1, 0, 0, 1], " by steps ahead", "dr", "note"),
        ([1, 0, 0, 1], "", "sdr", None),
        ([1, 0, 0, 0], " by steps ahead", "gcomp", None),
        ("L > 0", " by steps ahead", "gcomp", None),
        ([1, 0, 0, 1], " | trials: A_lag == 0", "gcomp", None),
        ("followup < 2", " | trials: A_lag == 0", "gcomp", None),
        ("t < 2", " | trials: A_lag == 0", "gcomp", "warning"),
        ("t < 2", " by time | trials: A_lag == 0", "gcomp", None),
    ],
)
def test_only_a_regime_that_changes_with_the_datas_time_needs_a_term_for_it(rule, more, method, level):
    formula = f"repeated(Y) ~ regime | treat: A ~ L | outcome: L + A{more}"
    assert level_of(quiet_fit(formula, linear_world(300), **LONG, regimes={"a": rule, "b": 0}, method=method)) == level
