"""Effect modifiers in aft() that differ by arm."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from numpy.testing import assert_allclose
from scipy import optimize

import causalregimes as cr


def trial(psi, n=3000):
    """Controls may switch, the frail more often. `k` is their weaker drug, and `noisy` also follows frailty."""
    random = np.random.default_rng(0)
    arm, untreated, v = random.integers(0, 2, n), random.weibull(1.5, n), random.integers(0, 2, n)
    taken = np.maximum(arm, random.random(n) < 0.5 * np.exp(-untreated))
    data = pd.DataFrame({"arm": arm, "A": taken, "V": v, "k": 0.6 + 0.4 * arm, "died": 1, "U": untreated})
    data["noisy"] = data["k"] + 0.2 * np.minimum(untreated, 2) * arm + random.uniform(0, 0.2, n)
    return lambda modifier: data.assign(time=untreated * np.exp(-psi * taken * data[modifier]))


@pytest.mark.parametrize("psi", [0, -0.5])
@pytest.mark.parametrize(
    ("term", "column"), [("A:baseline(k)", "k"), ("A:baseline(noisy)", "noisy"), ("A:baseline(0.6 + 0.4 * arm)", "k")]
)
def test_a_modifier_that_differs_by_arm_gives_the_psi_that_balances_the_untreated_times(psi, term, column):
    data = trial(psi)(column)
    if "arm" in term:  # the arm cannot stand in every term, or it would be the treatment
        data, term = data.assign(group=data["arm"]), term.replace("arm", "group")
    res = cr.fit(f"Surv(time, died) ~ aft({term}) | treat: arm ~ 1", data)
    centred, dose = data["arm"] - data["arm"].mean(), data["A"] * data[column]
    assert_allclose(res.params, optimize.brentq(lambda p: centred @ (data["time"] * np.exp(p * dose)), -2, 2))
    assert res.g_test(psi).pvalue > 0.001


def test_a_modifier_known_only_for_the_treated_gives_the_truth_with_a_warning():
    data = trial(-0.5)("noisy").query("A == arm")
    data = data.assign(arm=np.random.default_rng(1).integers(0, 2, len(data)))
    data = data.assign(mg=data["arm"] * (1 + data["V"]))
    data = data.assign(time=data["U"] * np.exp(0.5 * data["mg"]))
    with pytest.warns(cr.DataWarning, match="modifier 'mg' differs by 'arm'"):
        res = cr.fit("Surv(time, died) ~ aft(arm:mg) | treat: arm ~ 1", data)
    assert abs(res.params.item() + 0.5) < 4 * res.bse.item()
    assert_same(res, cr.fit("Surv(time, died) ~ aft(mg) | treat: arm ~ 1", data), rtol=1e-6)


@pytest.mark.parametrize("modifier", ["k", "arm", "noisy"])
def test_one_randomisation_cannot_tell_apart_two_effects_that_differ_by_arm(modifier):
    with pytest.raises(cr.EstimationError, match=f"modifier '{modifier}' differs by 'arm'"):
        cr.fit(f"Surv(time, died) ~ aft(A + A:{modifier}) | treat: arm ~ 1", trial(0)("k"))


def test_a_modifier_that_the_arms_share_keeps_its_place_beside_one_that_differs():
    res = cr.fit("Surv(time, died) ~ aft(A:baseline(k) + A:baseline(k):baseline(V)) | treat: arm ~ V", trial(-0.5)("k"))
    assert (np.abs(res.params - [-0.5, 0]) < 4 * res.bse).all()
