"""The limit on a design's columns."""

import pytest
from helpers import LONG
from slip_helpers import FREE

import causalregimes as cr
from causalregimes._formula import design


def test_bases_stop_being_built_once_they_pass_the_column_limit_together(monkeypatch):
    built, evaluate = [], design.evaluate
    monkeypatch.setattr(design, "evaluate", lambda e, *rest: built.append(e.text) or evaluate(e, *rest))
    terms = " + ".join(f"bs(L, df={df})" for df in range(700, 720))
    with pytest.raises(cr.FormulaError, match="at least 2,1.. columns, and the limit is 2,000"):
        cr.fit(f"Y ~ 1 | regime: 1 | treat: A ~ {terms}", FREE.query("id < 30"), **LONG)
    assert sum(text.startswith("bs(") for text in built) == 3
