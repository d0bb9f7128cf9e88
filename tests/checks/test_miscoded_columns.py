"""Codes for missing values, and text that is meant as numbers, dates or Yes and No."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LONG, assert_same, flat, quiet_fit, read

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
TREAT = "treat: A ~ L + A_lag"
POINT = "Y ~ A | treat: A ~ L + X"


def point(n=600):
    random = np.random.default_rng(0)
    level, taken = random.normal(size=n), random.binomial(1, 0.5, n)
    columns = {"L": level, "X": random.integers(1, 6, n), "w": random.uniform(1, 2, n)}
    return pd.DataFrame({**columns, "A": taken, "Y": (taken + level + random.normal(size=n)).round(3)})


def coded(data, column, code, every=50):
    values = data[column].astype(object) if isinstance(code, str) else data[column]
    return data.assign(**{column: values.mask(np.arange(len(data)) % every == 7, code)})


def said(formula, data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            cr.fit(formula, data, **options)
        except cr.CausalRegimesError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught if warning.category is cr.DataWarning)


def cured(data, message):
    """Runs the line of code that a message offers."""
    names = {"data": data.copy(), "pd": pd}
    exec(re.search(r"data\['\w+'\] = .*?\)(?=[,;] [a-z]+ |\.(?:\s|$))", message)[0], names)
    return names["data"]


@pytest.mark.parametrize(
    ("column", "code"),
    [("A", 99), ("A", 9), ("A", "."), ("L", -999), ("L", 999.9), ("X", -9), ("X", -1), ("X", "NA"), ("Y", 9999)],
)
def test_a_code_is_named_and_the_cure_gives_the_fit_with_gaps(column, code):
    data = coded(point(), column, code)
    message = said(POINT, data)
    assert re.search(rf"'{column}' is '?{code}.* on 12 rows.*code for a missing value", message)
    assert_same(*(quiet_fit(POINT, d, missing="drop") for d in (cured(data, message), coded(point(), column, np.nan))))


@pytest.mark.parametrize(
    ("formula", "source", "column", "code", "options"),
    [
        (f"Y ~ regime | {TREAT}", "complete.csv", "A", 99, ARMS),
        (f"Y ~ regime | {TREAT}", "complete.csv", "t", 999, ARMS),
        (f"Y ~ regime | {TREAT} | censor: C ~ L", "cohort.csv", "C", -9, ARMS),
        ("repeated(L) ~ A | treat: A ~ A_lag", "complete.csv", "L", -99, LONG),
        (f"Y ~ blip(A) | {TREAT}", "complete.csv", "L", 999, LONG),
        ("Y ~ 1 | treat: A ~ V", "complete.csv", "L", 999, {**LONG, "regimes": lambda history: history.L < 0}),
        (f"Surv(time, died, end=end) ~ aft(A) | {TREAT}", "survival.csv", "L", 9, LONG),
    ],
)
def test_a_code_is_named_whatever_the_column_is_for(formula, source, column, code, options):
    assert re.search(
        f"'{column}' is {code}.*code for a missing", said(formula, coded(read(source), column, code), **options)
    )


def test_codes_are_found_in_weights_in_dates_and_among_real_values():
    assert "'w' is 999" in said(POINT, coded(point(), "w", 999), weights="w")
    counts = point().assign(X=np.random.default_rng(1).gamma(4, 150, 600).round())
    assert counts["X"].max() > 999 and "'X' is 999" in said(POINT, coded(counts, "X", 999))
    days = point().assign(X=pd.date_range("2020", periods=600))
    assert "'X' is 1900-01-01" in said(POINT, coded(days, "X", pd.Timestamp("1900")))


def test_a_code_that_does_no_harm_is_not_warned_of(cohort):
    data = coded(point(), "X", 99)
    for terms in ("L", "L + C(X)", "L + X + I(X == 99)"):
        assert not said(f"Y ~ A | treat: A ~ {terms}", data)
    formula = f"Y ~ regime | {TREAT} | censor: C ~ L"
    assert_same(cr.fit(formula, cohort.fillna({"Y": -999}), **ARMS), cr.fit(formula, cohort, **ARMS))


def test_sound_columns_are_taken_for_codes_in_under_one_in_a_hundred():
    from causalregimes._checks.miscoding import miscoding_findings
    from causalregimes._panel.panel import Panel

    random, size = np.random.default_rng(0), (400, 150)
    for draws in (
        random.lognormal(2, 1, size).round(),
        random.standard_t(2, size).round(),
        random.negative_binomial(0.3, 0.3, size),
        random.normal(75, 11, size).round().clip(18, 99),
        random.integers(80, 100, size),
    ):
        panel = Panel.of(pd.DataFrame(draws).rename(columns=str))
        panel.usage.read.update(panel.names)
        assert len(list(miscoding_findings(panel))) <= 1


@pytest.mark.parametrize("column", ["L", "Y", "w"])
@pytest.mark.parametrize(
    "spell",
    [
        "{:.2f}".format,
        lambda x: f"{x:.2f}".replace(".", ","),
        "{:,.2f}".format,
        lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")),
    ],
)
def test_the_hint_for_numbers_as_text_gives_the_numbers(column, spell):
    data = point().assign(**{column: lambda d: (1000 * d[column]).round(2)})
    text = data.assign(**{column: data[column].map(spell)})
    message = said(POINT, text, weights="w")
    assert f"'{column}' holds numbers as text" in message
    np.testing.assert_allclose(cured(text, message)[column].astype(float), data[column])


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%b %d, %Y", "%Y-%m-%d %H:%M"]
)
def test_the_hint_for_dates_as_text_gives_the_dates(form):
    data = point().assign(X=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(600) % 20 * 3, "D"))
    text = coded(data.assign(X=data["X"].dt.strftime(form)), "X", ".")
    message = said(POINT, text)
    assert "'X' holds dates as text" in message
    assert_same(*(cr.fit(POINT, d, missing="drop") for d in (cured(text, message), coded(data, "X", pd.NaT))))
    assert "as text" not in said("Y ~ A | treat: A ~ C(X)", text)


@pytest.mark.parametrize("labels", [["0,5", "1,5", "10,5"], ["31/01/2020", "01/02/2020", "15/02/2020"]])
def test_the_hint_for_times_as_text_gives_their_order(complete, labels):
    text, formula = complete.assign(t=np.array(labels)[complete["t"]]), f"Y ~ regime | {TREAT}"
    assert_same(cr.fit(formula, cured(text, said(formula, text, **ARMS)), **ARMS), cr.fit(formula, complete, **ARMS))


def test_the_hint_for_the_treatment_as_text_gives_a_dose():
    data = point().assign(A=lambda d: (d["A"] + d["w"]).round(2))
    text = data.assign(A=data["A"].astype(str).str.replace(".", ","))
    assert_same(cr.fit(POINT, cured(text, said(POINT, text))), cr.fit(POINT, data))


def with_events(data):
    draws = np.random.default_rng(0).random(len(data))
    data = data.assign(D=(draws < 0.1) * (1 - data["C"]), E=(draws > 0.9) * (1 - data["C"]))
    return data.assign(D=data["D"].mask(data["C"] == 1))


@pytest.mark.parametrize(
    ("words", "kind"), [(("No", "Yes"), "category"), (("n", "Y "), object), (("FALSE", "TRUE"), "string")]
)
@pytest.mark.parametrize(
    ("formula", "source", "options"),
    [
        (f"risk(D, competing=E) ~ regime * C(t) | {TREAT} | censor: C ~ L", "cohort.csv", ARMS),
        (f"B ~ blip(A) | {TREAT} | censor: C ~ L", "cohort.csv", LONG),
        ("repeated(ok) ~ A | treat: A ~ ok_lag | censor: C ~ L", "cohort.csv", LONG),
        (f"Surv(time, died, end=end) ~ aft(A) | {TREAT}", "survival.csv", LONG),
    ],
)
def test_yes_and_no_are_one_and_zero(formula, source, options, words, kind):
    data = read(source)
    data = with_events(data) if "C" in data else data
    names = [name for name in ("B", "C", "D", "E", "ok", "died") if name in data]
    text = data.assign(**{name: data[name].map(dict(enumerate(words))).astype(kind) for name in names})
    assert_same(cr.fit(formula, text, **options), cr.fit(formula, data, **options))


def test_an_event_in_words_keeps_its_labels_and_its_blanks_are_gaps(cohort):
    data = with_events(cohort)
    text = data.assign(D=data["D"].map({0: "No", 1: "Yes"}).fillna("."))
    formula = f"hazard(D) ~ A | {TREAT} | censor: C ~ L | censor: ~ 1 if D == {{}} after outcome"
    assert_same(quiet_fit(formula.format("'No'"), text, **LONG), quiet_fit(formula.format(0), data, **LONG))
    assert "must be 0 or 1" in said(formula.format(0), text.replace({"D": {"No": "."}}), **LONG)


@pytest.mark.parametrize(
    ("formula", "source", "options"),
    [
        (f"Y ~ regime | {TREAT} | censor: C ~ L", "cohort.csv", ARMS),
        ("repeated(L) ~ A | treat: A ~ A_lag | censor: C ~ A", "cohort.csv", LONG),
        ("Y ~ A0 | treat: A0 ~ L0 | censor: C0 ~ L0", "cohort_wide.csv", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:Earlier treatment has an effect")
def test_a_censoring_column_in_which_one_means_staying_is_recognised(formula, source, options):
    data = read(source)
    name = "C" if options else "C0"
    data = data if options else data.assign(Y=data["L0"].where(data["C0"] == 0)).eval("Y = Y + V")
    reversed_ = data.assign(**{name: 1 - data[name]})
    offered = re.search(r"reversed.*'(censor: .*) ~", said(formula, reversed_, **options))[1]
    found = cr.fit(formula.replace(f"censor: {name}", offered), reversed_, **options)
    assert_same(found, cr.fit(formula, data, **options))


def test_heavy_loss_on_the_first_row_is_not_taken_for_a_reversed_column(complete):
    data = complete.assign(C=(complete["id"] % 3 > 0) * (complete["t"] == 0))
    assert not said(f"Y ~ regime | {TREAT} | censor: C ~ L if t == 0", data, **ARMS)


def test_ids_that_differ_by_spaces_are_one_subject_unless_their_rows_clash(complete):
    formula, ids = f"Y ~ regime | {TREAT}", "p" + complete["id"].astype(str)
    found = cr.fit(formula, complete.assign(id=ids.mask(complete.index % 7 == 0, " " + ids + " ")), **ARMS)
    assert_same(found, cr.fit(formula, complete, **ARMS))
    assert "differ only by spaces" in flat(found)
    assert "count as different subjects" in said(formula, complete.assign(id=ids.replace("p2", "p1 ")), **ARMS)


def test_arrow_decimals_are_the_nearest_floats(cohort):
    data, formula = cohort.round({"L": 1, "Y": 1}), f"Y ~ 1 | {TREAT} | censor: C ~ L | regime: L <= 0.3"
    decimals = data.astype(dict.fromkeys(["L", "Y", "t"], float)).astype(
        dict.fromkeys(["L", "Y", "t"], pd.ArrowDtype(pa.decimal128(6, 1)))
    )
    assert_same(cr.fit(formula, decimals, **LONG), cr.fit(formula, data, **LONG))


def test_a_column_that_pandas_cannot_hold_does_not_matter_and_a_function_can_read_it(complete):
    size, formula = len(complete), f"Y ~ 1 | {TREAT}"
    union = pa.UnionArray.from_sparse(pa.array([0] * size, pa.int8()), [pa.array(complete["V"])])
    frames = [
        pa.Table.from_pandas(complete)
        .append_column("key", union)
        .append_column("far", pa.array([10**8] * size, pa.date32())),
        pl.from_pandas(complete).with_columns(key=pl.col("V").cast(getattr(pl, "Int128", pl.Int64))),
    ]
    expected = cr.fit(formula, complete, **LONG, regimes="V")
    for frame in frames:
        assert_same(cr.fit(formula, frame, **LONG, regimes=lambda history: history.key == 1), expected)
    lists = complete.assign(key=[[v] for v in complete["V"]])
    assert_same(cr.fit(formula, lists, **LONG, regimes=lambda history: history.key.str[0]), expected)
