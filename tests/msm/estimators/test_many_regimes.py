"""The work of TMLE grows in proportion to the regimes."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_influence_is_derivative, assert_same, quiet_fit

from causalregimes._msm.estimators import sandwich
from causalregimes._regimes.rules.joint import JointRules

CLAUSES = "regime: L <= theta | treat: A ~ L | censor: C ~ L | outcome: L * A"


def test_each_of_many_rules_is_read_only_a_few_times(cohort, monkeypatch):
    """Here the usual budget holds the assignments of about five regimes, and the weights of two."""
    calls, assign = [], JointRules.assign
    monkeypatch.setattr("causalregimes._panel.layout.BUDGET", 0)
    monkeypatch.setattr(JointRules, "assign", lambda self, regime: calls.append(regime) or assign(self, regime))
    grid = {"theta": np.linspace(-1, 1, 30)}
    quiet_fit(f"B ~ theta | {CLAUSES}", cohort, **LONG, grid=grid, method="ipw")
    for_weights = len(calls)
    calls.clear()
    quiet_fit(f"B ~ theta | {CLAUSES}", cohort, **LONG, grid=grid, method="tmle")
    assert len(calls) <= for_weights + 30


def test_a_saturated_model_gives_each_regime_its_own_fit_in_one_equation(cohort, monkeypatch):
    widths, add_terms, thetas = [], sandwich._add_terms, [-0.5, 0.0, 0.5, 1.0]
    monkeypatch.setattr(sandwich, "_add_terms", lambda *given: widths.append(len(given[-1].terms)) or add_terms(*given))

    def means(left, thetas):
        res = quiet_fit(f"{left} | {CLAUSES}", cohort, **LONG, grid={"theta": thetas}, method="tmle")
        return res.regime_means()[["estimate", "std_error"]].to_numpy()

    joint = means("B ~ C(theta)", thetas)
    assert widths == [1] * len(thetas)
    np.testing.assert_allclose(joint, np.vstack([means("B ~ 1", [theta]) for theta in thetas]), rtol=1e-6)


@pytest.mark.parametrize("structure", ["theta * V", "C(theta) * V"])
def test_the_influence_over_a_grid_is_the_derivative_whether_or_not_the_terms_are_kept(cohort, structure, monkeypatch):
    formula, options = f"B ~ {structure} | {CLAUSES}", {**LONG, "grid": {"theta": [-0.5, 0, 0.5]}, "method": "tmle"}
    kept = quiet_fit(formula, cohort, **options)
    monkeypatch.setattr(sandwich, "_KEPT", 0)
    assert_same(quiet_fit(formula, cohort, **options), kept)
    assert_influence_is_derivative(formula, cohort, **options)


def test_weights_that_overflow_off_the_regime_leave_its_followers_alone():
    """Half are never treated, with certainty enough. The others' inverse probabilities multiply beyond any float."""
    who, t = np.divmod(np.arange(40 * 160), 160)
    data = pd.DataFrame({"id": who, "t": t, "A": who % 2, "Y": who % 7, "p": 0.001})
    res = quiet_fit("Y ~ 1 | treat: A ~ known(p) | outcome: 1", data, **LONG, regimes=0, method="dr")
    weight, y = 0.999**-160, np.arange(40) % 7
    assert res.params.iloc[0] == pytest.approx(y.mean() + weight * (y[::2] - y.mean()).sum() / 40)
