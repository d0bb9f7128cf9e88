"""Frames as people have them, in every backend: the same answer as clean data, or an error that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LONG, MODELS, RULES, assert_same, flat, quiet_fit, read

import causalregimes as cr

BACKENDS = {
    "msm": (f"Y ~ theta + V | {MODELS}", "cohort.csv", RULES),
    "snmm": ("Y ~ blip(A + A:V) | treat: A ~ L + A_lag | censor: C ~ L + A | outcome: L + V", "cohort.csv", LONG),
    "aft": ("Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + A_lag", "survival.csv", LONG),
}


class Case:
    def __init__(self, name):
        self.name, (self.formula, source, self.options) = name, BACKENDS[name]
        self.data = read(source).query("id <= 600")
        self.clocks = ["t", "time", "end"] if name == "aft" else ["t"]
        self.outcomes = ["time", "died"] if name == "aft" else ["Y"]
        self.clean = self.fit(self.data)

    def fit(self, data, formula=None, **options):
        return cr.fit(formula or self.formula, data, **{**self.options, **options})

    def timed(self, change):
        return self.data.assign(**{name: change(self.data[name]) for name in self.clocks})

    def padded(self):
        full = pd.MultiIndex.from_product([self.data["id"].unique(), self.data["t"].unique()], names=["id", "t"])
        return self.data.set_index(["id", "t"]).reindex(full).reset_index()

    def on_last_rows(self):
        is_last = ~self.data["id"].duplicated(keep="last")
        return self.data.assign(**{name: self.data[name].where(is_last) for name in self.outcomes})

    def gaps(self):
        return self.data.assign(L=self.data["L"].mask((self.data["id"] % 20 == 0) & (self.data["t"] == 1)))


@pytest.fixture(scope="module", params=BACKENDS)
def case(request):
    return Case(request.param)


SAME = {
    "shuffled": lambda c: c.data.sample(frac=1, random_state=0),
    "repeated index": lambda c: c.data.set_axis([0] * len(c.data)),
    "multi-level index": lambda c: c.data.set_axis(pd.MultiIndex.from_arrays([c.data.index % 3, c.data.index % 2])),
    "id and time in the index": lambda c: c.data.set_index(["id", "t"]),
    "id and time in both": lambda c: c.data.set_index(["id", "t"], drop=False),
    "text ids": lambda c: c.data.assign(id="p" + c.data["id"].astype(str)),
    "years": lambda c: c.timed(lambda t: 1990.5 + t),
    "days": lambda c: c.timed(lambda t: 365.25 * t - 100),
    "dates": lambda c: c.timed(lambda t: pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * t, "D")),
    "boolean treatment": lambda c: c.data.assign(A=c.data["A"] == 1),
    "yes and no": lambda c: c.data.assign(A=c.data["A"].map({0: "no", 1: "yes"})),
    "one and two": lambda c: c.data.assign(A=c.data["A"] + 1),
    "unused levels": lambda c: c.data.assign(A=pd.Categorical.from_codes(c.data["A"] + 1, ["x", "placebo", "drug"])),
    "nullable": lambda c: c.data.convert_dtypes(),
    "arrow dtypes": lambda c: c.data.convert_dtypes(dtype_backend="pyarrow"),
    "arrow text": lambda c: c.data.assign(A=c.data["A"].map({0: "no", 1: "yes"})).convert_dtypes(
        dtype_backend="pyarrow"
    ),
    "polars": lambda c: pl.from_pandas(c.data),
    "polars enum": lambda c: pl.from_pandas(c.data).with_columns(
        pl.col("A").replace_strict({0: "z", 1: "a"}, return_dtype=pl.Enum(["z", "a"]))
    ),
    "polars lazy": lambda c: pl.from_pandas(c.data).lazy(),
    "pyarrow": lambda c: pa.Table.from_pandas(c.data),
    "padded": Case.padded,
    "outcome on the last row": Case.on_last_rows,
    "gaps in unused columns": lambda c: c.data.assign(junk=np.nan, note=None),
}


@pytest.mark.parametrize("shape", SAME)
def test_the_same_answer(case, shape):
    assert_same(case.fit(SAME[shape](case)), case.clean, 1e-6)


def test_any_column_names(case):
    data = case.data.rename(columns={"L": "CD4 (cells/µl)", "id": "patient #", "t": "visit-no."}).assign(**{"0": 1})
    formula = case.formula.replace("L", "`CD4 (cells/µl)`")
    rules = {"regimes": "`CD4 (cells/µl)` <= theta"} if case.name == "msm" else {}
    assert_same(case.fit(data, formula, id="patient #", time="visit-no.", **rules), case.clean)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_huge_and_tiny_units(case, unit):
    assert_same(case.fit(case.data.assign(X=case.data["L"] * unit), case.formula.replace("L", "X")), case.clean, 1e-6)


def test_an_aliased_nuisance_term_is_dropped_and_noted(case):
    res = case.fit(case.data.assign(twice=2 * case.data["L"]), case.formula.replace("+ A_lag", "+ A_lag + twice"))
    assert_same(res, case.clean)
    assert "aliased: twice" in flat(res)


def spelt(odd):
    return lambda d: d.assign(L=[odd if i == 5 else f"{x + i / 1000:.3f}" for i, x in enumerate(d["L"])])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (spelt("1.5"), "'L' holds numbers as text.*to_numeric"),
        (spelt("."), r"'L' holds numbers as text.*'\.'"),
        (spelt("NA"), "'L' holds numbers as text.*'NA'"),
        (lambda d: spelt("1,5")(d).assign(L=lambda e: e["L"].str.replace(".", ",")), "'L' holds numbers as text.*,"),
        (lambda d: spelt("NA")(d).astype({"L": "category"}), "'L' holds numbers as text"),
        (
            lambda d: d.assign(A=np.where(d["A"], "yes", np.where(d["id"] % 2, "no", "No "))),
            "'A'.*only by case or spaces",
        ),
        (lambda d: d.assign(L=np.where(d["L"] > 0, "high", np.where(d["id"] % 2, "low", "Low"))), "'L'.*only by case"),
        (lambda d: d[:0], "no rows"),
    ],
)
def test_a_named_error(case, spoil, words):
    with pytest.raises(cr.DataError, match=words):
        case.fit(spoil(case.data))


@pytest.mark.parametrize("absent", [0, 1])
def test_a_skipped_visit_or_late_entry_where_times_must_be_common(case, absent):
    who = case.data.loc[case.data["t"] == 2, "id"].iloc[0]
    data = case.data[(case.data["id"] != who) | (case.data["t"] != absent)]
    with pytest.raises(cr.DataError, match=rf"same times.*ids {who}\b"):
        case.fit(data, case.formula.replace("+ A_lag", "+ A_lag by time"))


def test_a_level_in_newdata_that_the_fit_never_saw(case):
    data = case.data.assign(V=np.where(case.data["id"] % 2, "north", "south"))
    res = quiet_fit(case.formula.replace("aft(A)", "aft(A + A:V)"), data, **case.options)
    with pytest.raises(cr.DataError, match=r"'V' is east.*never saw.*north"):
        res.predict(pd.DataFrame({"id": [1], "t": [0], "theta": [0], "A": [1], "V": ["east"]}))


def test_missing_values(case):
    gaps = case.gaps()
    gone = gaps.loc[gaps["L"].isna(), "id"]
    with pytest.raises(cr.DataError, match=r"'L' is missing.*missing="):
        case.fit(gaps)
    with pytest.warns(cr.DataWarning, match="even if the gaps are random"):
        dropped = case.fit(gaps, missing="drop")
    assert_same(dropped, case.fit(gaps[~gaps["id"].isin(gone)]))
    assert_same(case.fit(gaps, missing="locf"), case.fit(gaps.assign(L=gaps.groupby("id")["L"].ffill())))
    formula = case.formula + " | censor: C ~ L" * (case.name == "aft")
    gaps = gaps if case.name != "aft" else gaps.assign(C=0)
    by_hand = gaps.assign(C=gaps["C"].mask(gaps["id"].isin(gone), 1))[~gaps["id"].isin(gone) | (gaps["t"] == 0)]
    censored = quiet_fit(formula, gaps, **case.options, missing="censor")
    assert_same(censored, case.fit(by_hand, formula))
    assert f"censored {len(gone)} subjects" in flat(censored)


@pytest.mark.parametrize("formula", ["Y ~ A", "Y ~ blip(A)", "Surv(T, one) ~ aft(A)"])
def test_repeated_subjects_without_id_are_a_warning(complete, formula):
    data = complete.assign(T=np.exp(complete["Y"] / 5), one=1)
    with pytest.warns(cr.DataWarning, match="'id'.*id="):
        cr.fit(f"{formula} | treat: A ~ L", data)


def test_names_stay_text_in_every_output(case):
    name = "=<b>&_$x%"
    formula = case.formula.replace("L", f"`{name}`")
    summary = case.fit(case.data.assign(**{name: case.data["L"]}), formula).models["treat"].summary()
    assert "<b>" not in summary.as_html()
    assert "&lt;b&gt;&amp;" in summary.as_html()
    assert r"\&\_\$x\%" in summary.as_latex()
    assert not any(line.lstrip('"').startswith("=") for line in summary.as_csv().splitlines())


@pytest.mark.parametrize(
    ("clause", "options", "words"),
    [
        ("treat: A ~ C(id):C(L)", {"regimes": 1}, "may have 2,000 columns"),
        ("treat: A ~ L", {"regimes": "L < a + b + c", "grid": dict.fromkeys("abc", range(1000))}, "regimes.*limit"),
    ],
)
def test_limits_on_columns_and_regimes(complete, clause, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(f"Y ~ 1 | {clause}", complete, **LONG, **options)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_the_reference_level_does_not_depend_on_which_row_comes_first(complete, library, first):
    data = complete.query("t == 0").sort_values("A", ascending=not first)
    text = data.assign(A=data["A"].map({0: "control", 1: "treated"}))
    table = pa.Table.from_pandas(text.drop(columns="A")).append_column(
        "A", pa.array(list(text["A"])).dictionary_encode()
    )
    frame = table if library == "pyarrow" else pl.from_arrow(table)
    assert_same(cr.fit("Y ~ A | treat: A ~ L", frame), cr.fit("Y ~ A | treat: A ~ L", data))


@pytest.mark.parametrize(
    ("term", "by_pandas"),
    [
        ("pmin(L, V, X)", lambda d: d[["L", "V", "X"]].min(axis=1)),
        ("maximum(L, 0.5, V)", lambda d: d[["L", "V"]].max(axis=1).clip(lower=0.5)),
        ("I(L > median(gappy))", lambda d: d["L"] > d["gappy"].median()),
        ("I(day >= '2020-01-03')", lambda d: d["day"] >= "2020-01-03"),
    ],
)
def test_terms_mean_what_they_do_in_pandas(complete, term, by_pandas):
    data = complete.query("t == 0").assign(
        X=lambda d: np.sin(d["id"]),
        gappy=lambda d: d["L"].mask(d["id"] % 5 == 0),
        day=lambda d: pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(d["id"] % 4, "D"),
    )
    assert_same(cr.fit(f"Y ~ A | treat: A ~ {term}", data), cr.fit("Y ~ A | treat: A ~ Z", data.assign(Z=by_pandas)))


@pytest.mark.parametrize(("term", "words"), [("log(L, V)", "takes 1 argument"), ("I(L > np.quantile(X, 0.5))", "NaN")])
def test_calls_that_would_mislead_are_refused(complete, term, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(f"Y ~ cum(A) | treat: A ~ {term}", complete.assign(X=complete["L"].shift()), **LONG)
