"""The file: its values, its damage, and what it may run."""

import datetime
import json
import os
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit
from hypothesis import given
from hypothesis import strategies as st
from saved_cases import ARMS, CURVES, WEIGHTS, assert_alike, one_time, over_time, reloaded, rewritten

import causalregimes as cr
from causalregimes._saving.content.values import Field, label, numbers

POINT = one_time()


@pytest.fixture(scope="module")
def rule():
    return quiet_fit("Y ~ blip(A + A:exp(X)) | treat: A ~ X", POINT)


@pytest.fixture
def path(rule, tmp_path):
    rule.save(tmp_path / "rule.json")
    return tmp_path / "rule.json"


def through_json(value):
    return Field(json.loads(json.dumps(value, allow_nan=False)))


@given(st.lists(st.floats(), min_size=1))
def test_floats_come_back_exactly(values):
    np.testing.assert_array_equal(through_json(numbers(values)).array(None), values)


SCALARS = st.booleans() | st.integers() | st.text() | st.floats(allow_nan=False) | st.dates() | st.binary()
ODD = [
    *(pd.Timestamp("2021-10-31 01:30:00.000000001", tz="UTC").tz_convert("Europe/London"), pd.Period("2020Q3")),
    *(pd.Timedelta("36h"), pd.Interval(0, 2.5, "left"), Decimal("0.10"), datetime.time(8), {"a": [1, np.inf]}),
]


@given(st.recursive(SCALARS | st.sampled_from(ODD), lambda items: st.tuples(items, items), max_leaves=4))
def test_labels_come_back_with_their_types(value):
    assert repr(through_json(label(value)).label()) == repr(value)


def test_odd_levels_and_names_serve_new_data(tmp_path):
    data = POINT.assign(
        A=POINT.A == 1, band=pd.cut(POINT.X, [-9, 0, 9]), **{"größe $x$": POINT.X, "X.size": POINT.dose}
    )
    res = quiet_fit("Y ~ blip(A + A:band + A:`größe $x$` + A:X.size) | treat: A ~ X", data)
    assert_alike((loaded := reloaded(res, tmp_path)).recommend(data), res.recommend(data))
    with pytest.raises(cr.DataError):
        loaded.recommend(data.drop(columns="X.size"))


@pytest.mark.parametrize(
    "code",
    [
        "np.save(PATH, X)",
        "(np).save(PATH, X)",
        "X.to_csv(PATH)",
        "(X + 1).to_csv(PATH)",
        "X.apply('to_csv', path_or_buf=PATH)",
        "X.values.tofile(PATH)",
        "c(PATH)[0].map(Q('np.savetxt'))",
        "log.__class__",
        "X.__class__.__init__",
        "(lambda: X)()",
        "[X for X in X]",
    ],
)
def test_a_changed_expression_is_refused_even_with_the_right_checksum(code, path):
    def change(content):
        factor = content["blip"]["stages"][0]["design"]["factors"][1]
        factor["expression"] = code.replace("PATH", repr((path.parent / "marker").as_posix()))

    with pytest.raises(cr.DataError, match="damaged"):
        cr.load(rewritten(path, change))


@pytest.mark.parametrize("declared", ["functions", "constants", "columns"])
def test_a_file_cannot_vouch_for_its_own_code(declared, path):
    def change(content):
        content["blip"]["stages"][0]["design"]["factors"][1]["expression"] = f"np.save({str(path.parent / 'm')!r}, X)"
        content["functions"] += ["np.save"] * (declared == "functions")
        content["constants"] |= {"np.save": 1} if declared == "constants" else {}
        content["data"]["columns"] += [{"name": "np.save", "range": None}] * (declared == "columns")

    with pytest.raises(cr.CausalRegimesError):
        cr.load(rewritten(path, change)).recommend({"X": [0.0]})
    assert list(path.parent.iterdir()) == [path]


def test_a_method_that_a_loaded_fit_may_not_run_is_refused_when_saving(tmp_path):
    with pytest.raises(cr.OptionError, match=r"'X\.apply' in"):
        quiet_fit("Y ~ A + X.apply(abs) | treat: A ~ X", POINT).save(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda raw: raw[: len(raw) // 2], "not whole JSON"),
        (lambda raw: b"", "not whole JSON"),
        (lambda raw: b"\xff\x00\x01", "not whole JSON"),
        (lambda raw: b"[1, 2]", "no saved fit"),
        (lambda raw: pickle.dumps({}), "is a pickle"),
        (lambda raw: raw.replace(b'"subjects": 300', b'"subjects": 3000'), "checksum"),
        (lambda raw: raw.replace(b'"format": 1', b'"format": 2'), "later version"),
        (lambda raw: raw.replace(b'"format": 1', b'"format": true'), "damaged"),
    ],
)
def test_a_damaged_or_later_file_is_a_clear_error(change, error, path):
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(cr.DataError, match=error):
        cr.load(path)


def test_another_layout_of_the_same_content_and_an_added_field_are_fine(rule, path):
    text = json.dumps(json.loads(path.read_bytes()), sort_keys=True, indent=3)
    path.write_bytes(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode())
    assert cr.load(path).methods_text() == rule.methods_text()
    path.write_text(text, encoding="utf-8")
    assert cr.load(rewritten(path, lambda content: content.update(later=[1]))).rules() == rule.rules()


def test_every_missing_or_mistyped_field_is_found_when_loading(tmp_path):
    quiet_fit(CURVES + " + V" + WEIGHTS, over_time(), **ARMS).save(path := tmp_path / "fit.json")
    text = path.read_text(encoding="utf-8")
    for part in ("coefficients", "msm", "summary"):
        for key in json.loads(text)[part]:
            for change in (lambda fields, key=key: fields.pop(key), lambda fields, key=key: fields.update({key: [{}]})):
                path.write_text(text, encoding="utf-8")
                with pytest.raises(cr.DataError, match="damaged"):
                    cr.load(rewritten(path, lambda content, part=part, change=change: change(content[part])))


def test_a_failure_leaves_the_old_file_and_nothing_else(rule, path, monkeypatch):
    def fail(*_):
        raise OSError("The disk is full.")

    path.write_text("old", encoding="utf-8")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="full"):
        rule.save(path)
    assert list(path.parent.iterdir()) == [path] and path.read_text(encoding="utf-8") == "old"
    for bad, error in ((path.parent, "is a folder"), (path.parent / "no" / "fit.json", "no folder"), (None, "name of")):
        with pytest.raises(cr.OptionError, match=error):
            rule.save(bad)
