"""A saved fit names no subject, and under min_count= it holds no small count."""

import json
import re

import numpy as np
import pytest
from helpers import quiet_fit
from saved_cases import ARMS, CURVES, LONG, TWO, WEIGHTS, assert_alike, one_time, over_time, reloaded

import causalregimes as cr


def text_of(res, folder, **options):
    res.save(folder / "fit.json", **options)
    return (folder / "fit.json").read_text(encoding="utf-8")


def numbers_in(text):
    return np.array(re.findall(r"-?\d+\.\d+(?:e-?\d+)?", text), float)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (CURVES + " + X | treat: A ~ L + C(site) | censor: C ~ L", ARMS | {"cluster": "site", "weights": "w"}),
        ("repeated(Y) ~ dose + center(X) | treat: dose ~ L | censor: C ~ L", LONG),
        ("Surv(start, stop, D) ~ A + X" + WEIGHTS, LONG),
    ],
)
def test_the_file_holds_no_subjects_value_and_does_not_grow(formula, options, tmp_path):
    sizes = []
    for n in (300, 1500):
        data = over_time(n).assign(id=lambda d: "NHS" + d.id.astype(str), site=lambda d: "Clinic" + d.site.astype(str))
        data["stop"] -= data.D * np.random.default_rng(0).random(len(data)) / 2
        text = text_of(quiet_fit(formula, data.assign(name="Confidential"), **options), tmp_path)
        assert not re.search(r"NHS\d|Clinic\d|Confidential", text)
        values = np.concatenate([data[["X", "Y", "dose", "w"]].to_numpy().ravel(), data.stop[data.D == 1]])
        assert not np.isin(numbers_in(text), values).any()
        sizes.append(len(text))
    assert sizes[1] < 1.2 * sizes[0]


def test_the_callers_arrays_stay_out_and_short_constants_go_in(tmp_path):
    data, cutoff = one_time(), 0.25
    others = data.X.to_numpy()[:200]
    res = cr.fit("Y ~ blip(A + A:I(X > cutoff) + A:I(X > np.median(others) - 1)) | treat: A ~ X", data)
    content = json.loads(text_of(res, tmp_path))
    assert content["constants"] == {"cutoff": cutoff} and content["functions"] == ["others"]
    assert_alike(reloaded(res, tmp_path, {"others": others}).recommend(data), res.recommend(data))


@pytest.mark.parametrize(
    ("formula", "error"),
    [
        ("Y ~ A + I(name == 'n7') | treat: A ~ X", "could name them"),
        ("Y ~ A | treat: A ~ X if id != 7", "names a subject"),
        ("Y ~ A | treat: A ~ X if 7 != id", "names a subject"),
        ("Y ~ A | treat: A ~ X if not np.isin(id, [7, 9])", "names a subject"),
    ],
)
def test_a_fit_that_would_name_subjects_is_refused(formula, error, tmp_path):
    data = one_time().assign(id=range(300), name=[f"n{i}" for i in range(300)])
    with pytest.raises(cr.OptionError, match=error):
        quiet_fit(formula, data, id="id").save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_many_observed_histories_are_not_listed(tmp_path):
    res = quiet_fit("repeated(Y) ~ cum(A)" + WEIGHTS, over_time(150, 10, base=-9), **LONG)
    assert len(json.loads(text_of(res, tmp_path))["msm"]["histories"]["saved"]) == 2
    history = [0, 1] * 5
    assert_alike((loaded := reloaded(res, tmp_path)).contrast(history, 0), res.contrast(history, 0))
    with pytest.raises(cr.OptionError, match="single subjects"):
        loaded.regime_means()


def test_min_count_leaves_no_small_count_and_no_series_of_counts(tmp_path):
    res = quiet_fit(CURVES + WEIGHTS, over_time(base=-4.2), **ARMS)
    assert res.table()["events"].between(1, 9).all()
    content, loaded = json.loads(text_of(res, tmp_path, min_count=10)), cr.load(tmp_path / "fit.json")
    assert set(content["msm"]["counts"]) == {"subjects", "events"} and not content["models"]
    assert not any(map(any, content["msm"]["counts"]["events"]))
    assert_alike(loaded.table().drop(columns="events"), res.table().drop(columns="events"))
    assert loaded.table(formatted=True, min_count=10)["Events"].tolist() == ["hidden", "hidden"]
    assert loaded.summary().as_text() == res.summary(min_count=10).as_text()
    assert loaded.methods_text() == res.methods_text(min_count=10)
    with pytest.raises(cr.OptionError, match="needs the original fit"):
        loaded.save(tmp_path / "again.json", min_count=20)


def test_a_count_that_is_nearly_the_number_of_subjects_is_hidden(tmp_path):
    data = over_time(periods=2).query("t == 0 or id < 6")
    res = quiet_fit("repeated(Y) ~ A" + WEIGHTS, data, **LONG)
    assert 0 < len(data) - res.nobs < 10
    assert not re.search(rf"(?<![\w.]){len(data)}(?!\w)", text_of(res, tmp_path, min_count=10))


def test_plain_proportions_of_few_events_are_refused_under_min_count(tmp_path):
    data = one_time().assign(Y=lambda d: (d.index < 8) * 1)
    with pytest.raises(cr.OptionError, match="plain proportions"):
        quiet_fit("Y ~ regime | treat: A ~ 1", data, **TWO).save(tmp_path / "fit.json", min_count=10)


@pytest.mark.parametrize("terms", ["A + C(town)", "A + center(is_rare)", "A + g * drug", "blip(A + A:is_rare)"])
def test_a_term_for_a_handful_of_subjects_is_refused_under_min_count(terms, tmp_path):
    data = one_time().assign(is_rare=lambda d: (d.index < 9) * 1, town=lambda d: np.where(d.is_rare, "hamlet", d.g))
    data = data.drop(data.query("g == 'u' and drug == 'a' and not is_rare").index[5:])
    res = quiet_fit(f"Y ~ {terms} | treat: A ~ X", data)
    with pytest.raises(cr.OptionError, match="has a level with fewer subjects than min_count=10"):
        res.save(tmp_path / "fit.json", min_count=10)
    assert_alike(reloaded(res, tmp_path, min_count=5).params, res.params)


def test_a_small_cohorts_histories_are_not_listed(tmp_path):
    res = quiet_fit("repeated(Y) ~ cum(A)" + WEIGHTS, over_time(60, 7, base=-9), **LONG)
    assert json.loads(text_of(res, tmp_path))["msm"]["histories"]["saved"] == [[0] * 7, [1] * 7]


def test_a_pooled_fit_that_is_saved_again_still_states_its_min_count(tmp_path):
    copies = [quiet_fit("Y ~ regime | treat: A ~ X", one_time(seed=seed), **TWO) for seed in (0, 1)]
    assert json.loads(text_of(reloaded(cr.pool(copies), tmp_path, min_count=10), tmp_path))["min_count"] == 10
