"""The manual's generated pages, and its list of public names, keep up with the source."""

import re
import runpy

import pytest
from helpers import ROOT

import causalregimes as cr

GENERATORS = sorted((ROOT / "docs" / "generators").glob("*.py"))


def test_the_api_reference_lists_exactly_the_public_names():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    public = {*cr.__all__, *(f"datasets.{name}" for name in cr.datasets.__all__)} - {"datasets"}
    assert set(re.findall(r"^::: causalregimes\.(\S+)", pages, re.MULTILINE)) == public


@pytest.mark.parametrize("path", GENERATORS, ids=lambda path: path.stem)
def test_a_generated_page_is_up_to_date(path):
    """If it is not, run the generator."""
    generator = runpy.run_path(str(path))
    assert generator["PAGE"].read_text(encoding="utf-8") == generator["page"]()
