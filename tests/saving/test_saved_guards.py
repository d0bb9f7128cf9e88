"""What a loaded fit refuses: another function than the original, and a file that would do harm."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, quiet_fit
from saved_cases import assert_alike, one_time, reloaded, rewritten

import causalregimes as cr

POINT = one_time()


def changed(name, folder, change):
    (path := folder / "changed.json").write_bytes((DATA / "saved" / f"{name}.json").read_bytes())
    return rewritten(path, change)


def with_term(code, folder, constants=(), columns=()):
    def change(content):
        content["blip"]["stages"][0]["design"]["factors"][1].update(expression=code, learnt=[])
        content["constants"].update(constants)
        content["data"]["columns"] += [{"name": name, "range": None} for name in columns]

    return changed("blip_threshold", folder, change)


def test_a_function_that_differs_from_the_original_is_refused(tmp_path):
    def band(x, top):
        return pd.cut(x, [-9, 0, top, 9], labels=["low", "middle", "high"])

    def marked(group, x):
        return (group == "u") & (x > 0.5)

    res = cr.fit("Y ~ blip(A + A:band(X, top=1) + A:marked(g, X)) | treat: A ~ X", POINT)
    rewritten_marked = {"band": band, "marked": lambda g, x: np.where(g == "u", x > 0.5, False)}
    assert_alike(reloaded(res, tmp_path, rewritten_marked).recommend(POINT), res.recommend(POINT))
    others = [("band", lambda x, top: band(x, top + 0.2)), ("marked", lambda g, x: marked(g, 2 * x)), ("band", np.log)]
    for name, other in others:
        with pytest.raises(cr.OptionError, match=f"'{name}' is not what the model was fitted with"):
            cr.load(tmp_path / "fit.json", {name: other})


@pytest.mark.parametrize(
    ("name", "functions"),
    [("aft_pooled", {"rate": lambda psi, z: np.exp(psi[0] * z[0])}), ("own_link", {"link": object()})],
)
def test_so_is_another_rate_or_link(name, functions):
    with pytest.raises(cr.OptionError, match="is not what the model was fitted with"):
        cr.load(DATA / "saved" / f"{name}.json", functions)


def test_the_examples_hold_no_subjects_value_and_no_rare_level(tmp_path):
    def is_far(town, x):
        return town.str.startswith("b") * x

    data = POINT.assign(town=np.where(POINT.index == 7, "hamlet", POINT.drug))
    cr.fit("Y ~ blip(A + A:is_far(town, X)) | treat: A ~ X", data).save(tmp_path / "fit.json")
    town, x = (values for _, values in cr.load(tmp_path / "fit.json")._examples[0].arguments)
    assert set(town) == {"a", "b", "c"} and not x.isin(data.X).any()


def test_neither_a_constant_nor_a_column_vouches_for_a_method(tmp_path):
    marker = (tmp_path / "marker").as_posix()
    array = {"k": {"type": "array", "value": [1]}}
    for case in (
        (f"X.to_csv({marker!r})", tmp_path, {"X.to_csv": 1}),
        (f"ifelse(X > 0, {marker!r}, {marker!r}).map(k.tofile)", tmp_path, array, ["k.tofile"]),
    ):
        with pytest.raises(cr.DataError, match="damaged"):
            cr.load(with_term(*case))


@pytest.mark.parametrize(
    "code",
    [
        "X + 9 ** 9 ** 5",
        "X + mean(range(10 ** 6))",
        "X + mean(np.arange(0, 1, step=1e-6))",
        "X + mean(np.linspace(0, 1, 10 ** 6))",
        "X + mean([0] * 10 ** 6)",
        "X + int('%999999d' % 1)",
        "X + mean(np.array([[1]] * 999) + np.arange(999))",
        "X + np.power(2, 10 ** 6, dtype='O')",
        "X.astype('U999999')",
        "X.astype('str').mul(10 ** 6)",
        "X.map(np.arange)",
    ],
)
def test_a_small_file_makes_nothing_huge(code, tmp_path):
    with pytest.raises(cr.FormulaError, match="nothing so large"):
        cr.load(with_term(code, tmp_path)).recommend({"X": [1.0]})


def test_ordinary_constants_are_within_those_limits(tmp_path):
    data = POINT.assign(code=np.where(POINT.g == "u", "S721", "I10"))
    terms = "A:cut(X, range(-8, 9, 8)) + A:I(X ** 2 / 10 ** 2) + A:code.str.startswith('S721') + A:np.divide(dose, 2)"
    res = quiet_fit(f"Y ~ blip(A + {terms}) | treat: A ~ X", data)
    assert_alike(reloaded(res, tmp_path).recommend(data), res.recommend(data))


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content["msm"]["regimes"].update(count=10**7, index=[]),
        lambda content: content["data"].update(longest=999_999),
        lambda content: content["msm"]["population"].update(shares=[0.5, 0.1]),
        lambda content: content["msm"]["regimes"]["index"][0].update(values=["never", "other"]),
        lambda content: content["coefficients"]["covariance"][0].__setitem__(0, -1),
    ],
)
def test_impossible_sizes_and_values_are_damage(change, tmp_path):
    with pytest.raises(cr.DataError, match="damaged"):
        cr.load(changed("regimes", tmp_path, change))


def test_knots_that_are_missing_are_not_found_anew(tmp_path):
    with pytest.raises(cr.DataError, match=r"what center\(\) learnt"):
        cr.load(with_term("center(X)", tmp_path))


def test_a_later_versions_model_is_not_misread(tmp_path):
    def change(content):
        content.update(version="99.0.0", formula=content["formula"].replace("Y", "repeated(Y)", 1))

    with pytest.raises(cr.DataError, match="Upgrade the package"):
        cr.load(changed("blip_gain", tmp_path, change))


def test_a_finding_that_this_version_lacks_keeps_its_words(tmp_path):
    finding = {"name": "later", "level": "warning", "message": "It has 3 faults.", "without_figures": "It has faults."}
    res = cr.load(changed("regimes", tmp_path, lambda content: content["findings"].append(finding)))
    assert "It has 3 faults." in res.summary().as_text() and "It has faults." in res.summary(min_count=10).as_text()
    assert res.findings["name"].iloc[-1] == "later"
