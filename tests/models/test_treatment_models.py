"""Models of treatments with several levels, or a dose, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, quiet_fit
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import causalregimes as cr


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"X": random.normal(3, 2, 900), "g": random.choice(["u", "v"], 900)})
    frame["dose"] = 0.5 * frame["X"] + (frame["g"] == "v") + random.logistic(size=900)
    frame["A"] = pd.cut(frame["dose"], [-np.inf, 1, 2, 3.5, np.inf], labels=["none", "low", "mid", "high"])
    return frame.assign(code=frame["A"].cat.codes, Y=random.normal(size=900))


def treatment_model(data, left):
    name = left.removesuffix(")").split("(")[-1]
    return cr.fit(f"Y ~ blip({name}) | treat: {left} ~ X + g", data).models["treat"]


@pytest.mark.parametrize("left", ["A", "ordinal(code)"])
def test_ordered_levels_get_statsmodels_proportional_odds(data, left):
    model = OrderedModel(data["A"], data[["X"]].assign(g=data["g"] == "v").astype(float), distr="logit")
    theirs, ours = model.fit(method="newton", disp=0), treatment_model(data, left)
    assert_allclose(
        ours.params, [*theirs.params[:2], *model.transform_threshold_params(theirs.params)[1:-1]], rtol=1e-6
    )
    shares = model.score_obs(theirs.params.to_numpy()) @ theirs.cov_params().to_numpy()
    assert_allclose(ours.bse[:3], np.linalg.norm(shares, axis=0)[:3], rtol=1e-4)


@pytest.mark.parametrize("left", ["multinomial(A)", "multinomial(code)"])
def test_unordered_levels_get_statsmodels_multinomial(data, left):
    theirs, ours = smf.mnlogit("code ~ X + g", data).fit(disp=0, cov_type="HC0"), treatment_model(data, left)
    for name in ("params", "bse"):
        assert_allclose(getattr(ours, name).to_numpy().reshape(3, 3)[:, [0, 2, 1]], getattr(theirs, name).T, rtol=1e-6)


def test_a_dose_gets_a_linear_model_and_the_summary_says_so(data):
    res, theirs = (
        cr.fit("Y ~ blip(dose) | treat: dose ~ g + X", data),
        smf.ols("dose ~ g + X", data).fit(cov_type="HC0"),
    )
    assert_allclose(res.models["treat"].params, [*theirs.params, np.sqrt(np.mean(theirs.resid**2))])
    assert_allclose(res.models["treat"].bse[:3], theirs.bse)
    assert "'dose' is taken as continuous" in res.summary().as_text()


@pytest.mark.parametrize("kind", ["ordinal", "multinomial"])
def test_a_level_that_some_rows_never_take_gets_no_chance_there(data, kind):
    frame = data.assign(code=data["code"].mask((data["g"] == "u") & (data["code"] == 1), 2))
    clauses = " | ".join(f"treat: {kind}(code) ~ X if g == '{g}'" for g in "uv")
    found = quiet_fit(f"Y ~ blip(code) | {clauses}", frame).models["treat[if g == 'u']"]
    assert_same(found, cr.fit(f"Y ~ blip(code) | treat: {kind}(code) ~ X", frame.query("g == 'u'")).models["treat"])
