"""Every release must open these files. Never write them again: add new ones for a new format."""

import json
import re

import numpy as np
import pytest
from helpers import DATA, ROOT

import causalregimes as cr

FOLDER = DATA / "saved"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
BY_NAME = ("options", "references", "constants", "checksums")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_of_format_1_gives_the_numbers_of_its_original_fit(name):
    res = cr.load(FOLDER / f"{name}.json", {"cube": lambda x: x**3})
    assert res.summary().as_text()
    for question, expected in EXPECTED[name].items():
        answer = eval(question, {"res": res})
        if isinstance(answer, list):
            assert answer == expected
        else:
            np.testing.assert_allclose(np.ravel(np.asarray(answer, float)), np.array(expected, float), 1e-6, 1e-9)


def fields_of(part):
    if isinstance(part, dict):
        return {*part}.union(*(fields_of(value) for key, value in part.items() if key not in BY_NAME))
    return set().union(*map(fields_of, part)) if isinstance(part, list) else set()


def test_the_manual_describes_every_field():
    code = re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "saving.md").read_text(encoding="utf-8"))
    fields = fields_of([json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8")) for name in EXPECTED])
    assert fields - {word for name in code for word in name.split(".")} == set()
