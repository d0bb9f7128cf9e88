"""The simulated claims are as they are described, and an analysis of their tables finds the risks that they state."""

import re
import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import causalregimes as cr


def test_a_seed_fixes_the_tables_whose_records_fall_on_any_day_of_enrolment():
    first, again, other = (cr.datasets.claims(300, seed=seed) for seed in (1, 1, 2))
    for name in ("enrolment", "diagnoses", "dispensings"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(again, name))
    assert not first.diagnoses.equals(other.diagnoses)
    for table in (first.diagnoses, first.dispensings):
        joined = table.merge(first.enrolment, on="id")
        assert joined["date"].between(joined["start"], joined["end"]).all()
        assert table["date"].dt.day_of_week.nunique() == 7


def test_the_true_risks_of_one_day_have_the_stated_ratios_and_fractures_are_unaffected():
    sim = cr.datasets.claims(1)
    assert sim.true_risks(1, by="heart_failure", n=500)["ratio"].tolist() == pytest.approx([0.8, 0.4] * 2, rel=0.01)
    np.testing.assert_allclose(sim.true_risks(outcome="fracture", by="age >= 75", n=500)["ratio"], 1)
    with pytest.raises(cr.OptionError, match="one of age, male, heart_failure"):
        sim.true_risks(by="diabetes", n=500)


def test_weighting_finds_the_true_risks_and_a_crude_comparison_does_not():
    study, sim = runpy.run_path(str(ROOT / "benchmarks" / "new_users.py")), cr.datasets.claims(40_000)
    rows, truth = study["person_time"](sim, "stroke"), sim.true_risks(n=40_000)
    formula, options = study["FORMULA"], {"id": "id", "time": "t", "times": [25]}
    fits = {
        "intention to treat": cr.fit(formula, rows, regimes=study["STARTED"], **options),
        "per protocol": cr.fit(formula + study["ADHERENCE"], rows, regimes=study["KEPT"], **options),
    }
    for effect, fit in fits.items():
        risks = fit.regime_means()
        assert (abs(risks["estimate"] - truth.loc[effect, ["B", "A"]]) < 3 * risks["std_error"]).all()
    crude = fits["intention to treat"].update(method="naive").contrast("A", "B").iloc[0]
    assert crude["conf_low"] > truth.loc["intention to treat", "difference"]


def test_the_vignette_takes_at_most_30_lines_from_the_index_dates_to_the_report():
    """Ruff allows one statement a line, and keeps the lines short."""
    text = (ROOT / "vignettes" / "new_users.py").read_text(encoding="utf-8")
    before, study = text.split("# ## From the index dates to rows\n")
    lines = [line for line in study.splitlines() if line.strip() and not line.startswith("#")]
    assert len(lines) <= 30
    assert lines[-1].startswith("res.report(")
    assert re.findall(r"\bcr\.(\w+)", before) == ["datasets"]
    assert not re.search(r"noqa|fmt:", study)
