"""Numbers and dates that are stored as text get a warning whose cure works."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same
from slip_data import ARMS
from slip_helpers import (
    BY_REGIME,
    FREE,
    POINT,
    TREAT,
    coded,
    cured,
    point,
    said,
    said_or_raised,
)

import causalregimes as cr


def test_dates_packed_into_text_are_not_taken_for_numbers():
    days = pd.date_range("2020-01-25", periods=3, freq="7D").strftime("%Y%m%d")
    with pytest.raises(cr.DataError, match="to_datetime"):
        cr.fit(f"Y ~ cum(A) | {TREAT}", FREE.assign(t=days[FREE["t"]]), **LONG)


@pytest.mark.parametrize("spelling", ["{}%", "{} mg/dl", "${}", "site {}"])
def test_numbers_with_a_unit_are_a_warning_and_the_cure_gives_the_numbers(spelling):
    numbers = FREE["id"] % 12 + 0.5
    data = FREE.assign(X=numbers.map(spelling.format))
    message = said(f"Y ~ regime | {TREAT} + X", data, **LONG, regimes=ARMS)
    assert bool(message) != spelling.startswith("site")
    if message:
        exec(re.search(r"Convert it with (.*\))\. As it is", message)[1], {"data": data, "pd": pd})
        np.testing.assert_array_equal(data["X"].astype(float), numbers)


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
    message = said_or_raised(POINT, text, weights="w")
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
    assert_same(
        cr.fit(formula, cured(text, said_or_raised(formula, text, **BY_REGIME)), **BY_REGIME),
        cr.fit(formula, complete, **BY_REGIME),
    )


def test_the_hint_for_the_treatment_as_text_gives_a_dose():
    data = point().assign(A=lambda d: (d["A"] + d["w"]).round(2))
    text = data.assign(A=data["A"].astype(str).str.replace(".", ","))
    assert_same(cr.fit(POINT, cured(text, said_or_raised(POINT, text))), cr.fit(POINT, data))
