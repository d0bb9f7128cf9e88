"""Every release must open these files. Never write them again: add new ones for a new format."""

import datetime
import json
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT
from statsmodels.genmod.families.links import Logit

import causalregimes as cr

FOLDER = DATA / "saved"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
BY_NAME = ("options", "references", "constants", "checksums")
LABELLED = pd.DataFrame(
    {
        "A": 1,
        "X": [-0.5, 1.2],
        "dose": [0.3, 1.0],
        "band": pd.cut([-0.5, 1.2], [-9, 0, 9]),
        "day": [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
        "quarter": pd.PeriodIndex(["2020Q2", "2020Q1"], freq="Q"),
        "wait": pd.to_timedelta([0, 1], "D"),
        "price": [Decimal("1.5"), Decimal("0.5")],
        "code": [b"a", b"b"],
        "hour": [datetime.time(20), datetime.time(8)],
        "seen": pd.to_datetime(["2020-01-05", "2020-01-20"]).tz_localize("Asia/Tokyo"),
    }
)


class Halved(Logit):
    def __call__(self, p):
        return super().__call__(p) / 2

    def deriv(self, p):
        return super().deriv(p) / 2

    def deriv2(self, p):
        return super().deriv2(p) / 2

    def inverse(self, z):
        return super().inverse(2 * np.asarray(z))

    def inverse_deriv(self, z):
        return 2 * super().inverse_deriv(2 * np.asarray(z))


FUNCTIONS = {"cube": lambda x: x**3, "rate": lambda psi, z: 1 + psi[0] * z[0], "link": Halved()}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_of_format_1_gives_the_numbers_of_its_original_fit(name):
    res = cr.load(FOLDER / f"{name}.json", FUNCTIONS)
    assert res.summary().as_text()
    for question, expected in EXPECTED[name].items():
        answer = eval(question, {"res": res, "LABELLED": LABELLED})
        if isinstance(answer, list):
            assert answer == expected
        else:
            np.testing.assert_allclose(np.ravel(np.asarray(answer, float)), np.array(expected, float), 1e-6, 1e-9)


def fields_of(part):
    if isinstance(part, dict):
        return {*part}.union(*(fields_of(value) for key, value in part.items() if key not in BY_NAME))
    return set().union(*map(fields_of, part)) if isinstance(part, list) else set()


def test_the_manual_describes_every_field_and_some_file_has_each():
    code = re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "saving.md").read_text(encoding="utf-8"))
    fields = fields_of([json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8")) for name in EXPECTED])
    assert fields - {word for name in code for word in name.split(".")} == set()
    rows = re.findall(r"^\| (`.+?) \|", (ROOT / "docs" / "saving.md").read_text(encoding="utf-8"), re.MULTILINE)
    described = {name.split(".")[-1] for row in rows for name in re.findall(r"`([a-z_.]+)`", row)}
    assert described - fields == {"powers", "constant"}  # they are forms, and no fields
