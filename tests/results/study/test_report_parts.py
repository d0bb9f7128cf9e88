"""report(): its sentences are true of each kind of fit, and no part gives back a count that another hides."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit
from sklearn.linear_model import LogisticRegression

import causalregimes as cr
from causalregimes._results.display.plotting import pyplot
from causalregimes._results.study.blocks import Figure

pytestmark = pytest.mark.filterwarnings("ignore::causalregimes.PositivityWarning")
ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
RISK = "risk(D) ~ regime * C(t) | treat: A ~ 1 if t == 0"


@pytest.fixture
def page(tmp_path, monkeypatch):
    """The words of a report's sections, with a bar after each cell. Nothing is drawn."""
    monkeypatch.setattr(Figure, "of", lambda caption, draw: Figure(caption, ""))

    def sections(res, **options):
        res.report(path := tmp_path / "study.html", **options)
        html = re.sub("</t[dh]>", "|", path.read_text(encoding="utf-8"))
        parts = re.findall(r'<section id="(.*?)">(.*?)</section>', html, re.DOTALL)
        return {name: " ".join(unescape(re.sub("<[^>]*>", "", text)).split()) for name, text in parts}

    return sections


def cohort(never, always):
    """Two rows each. An arm is given by its events on the first row, those on the second, and those without one."""
    ends = np.repeat([0, 1, 2] * 2, [*never, *always])
    people = pd.DataFrame({"id": range(len(ends)), "A": np.repeat([0, 1], [sum(never), sum(always)]), "last": ends})
    rows = people.merge(pd.DataFrame({"t": [0, 1]}), how="cross").query("t <= last")
    return rows.assign(D=(rows["t"] == rows["last"]) * 1)


def test_subgroups_do_not_give_back_a_cell_of_table_1(page):
    """Of 400 controls 40 are rural, and of 400 treated 3. Their sum would tell the 3."""
    data = cohort((100, 100, 200), (100, 100, 200))
    data["rural"] = (((data["id"] < 400) & (data["id"] % 10 == 0)) | data["id"].isin([400, 500, 600])) * 1
    res, options = quiet_fit(RISK, data, **ARMS), {"table1": ["rural"], "subgroups": ["rural"]}
    assert "|43|" in page(res, **options)["further"]
    hidden = page(res, **options, min_count=10)
    assert "rural|40 (10.0%)|<10|" in hidden["participants"]
    assert not re.search(r"\|(43|757)\|", hidden["further"]) and "counts are left out" in hidden["further"]


@pytest.mark.parametrize(("later", "is_shown"), [(4, False), (40, True)])
def test_the_events_by_an_earlier_time_are_not_nearly_those_of_the_flow(page, later, is_shown):
    hidden = page(quiet_fit(RISK, cohort((57, 30, 200), (33, later, 200)), **ARMS), time=0, min_count=10)
    assert f"Events: {33 + later}" in hidden["participants"]
    assert ("|33|" in hidden["results"]) == is_shown


@pytest.mark.parametrize(("lost", "is_shown"), [(3, False), (30, True)])
def test_the_totals_of_the_methods_are_not_nearly_those_of_the_flow(page, lost, is_shown):
    """Each arm loses 20, and some of the 100 who are not eligible are lost too."""
    data = cohort((50, 50, 300), (50, 50, 200))
    data["C"] = (data["id"].between(100, 119) | data["id"].between(500, 519) | data["id"].between(300, 299 + lost)) * 1
    data = data.assign(ok=~data["id"].between(300, 399) * 1, C=data["C"] * data["t"])
    formula = "risk(D) ~ regime * C(followup) | trials: t == 0 and ok == 1 | treat: A ~ 1 if t == 0 | censor: C ~ 1"
    hidden = page(quiet_fit(formula, data, **ARMS), min_count=10)
    assert hidden["participants"].count("Lost: 20") == 2
    assert (f"censored for {40 + lost} subjects" in hidden["methods"]) == is_shown


def test_a_small_arm_does_not_follow_from_the_flow_and_table_1(page):
    data = cohort((50, 50, 211), (0, 0, 5)).assign(x=lambda rows: rows["id"] % 2)
    text = page(quiet_fit(RISK, data, **ARMS), table1=["x"], min_count=10)["participants"]
    assert not ("316" in text and "311" in text)


def test_the_plot_of_followers_is_rounded_and_names_few_of_many_regimes(complete):
    formula = "Y ~ theta | regime: L > theta | treat: A ~ L + A_lag"
    res = quiet_fit(formula, complete, **LONG, grid={"theta": np.linspace(-1, 1, 14)})
    ax = res.plot("positivity", min_count=10)
    drawn, names = np.concatenate([line.get_ydata() for line in ax.lines]), ax.get_legend().get_texts()
    pyplot().close(ax.figure)
    assert set(drawn[~np.isnan(drawn)] % 10) == {0}
    assert (len(names), names[0].get_text(), names[-1].get_text()) == (12, "theta = -1", "theta = 1")


def test_table_1_of_a_grid_has_five_arms_and_says_so(page, complete):
    res = quiet_fit("Y ~ k | regime: L > k | treat: A ~ L + A_lag", complete, **LONG, grid={"k": np.arange(9) / 4})
    text = page(res)["participants"]
    assert "variable|k=0|k=0.5|k=1|k=1.5|k=2|missing|smd|" in text and "k=2 weighted|smd weighted|" in text
    assert "5 of the 9 arms" in text


def test_the_protocol_is_true_of_regimes_from_which_nobody_deviates_and_of_a_loaded_fit(page, complete, tmp_path):
    res = quiet_fit("Y ~ regime | treat: A ~ L + A_lag | outcome: V + A", complete, **ARMS)
    protocol = page(res)["protocol"]
    assert "who deviated" in protocol and "confounder, given L, A_lag and V." in protocol
    assert "deviated" not in page(res.update(regimes={"no": "initially(0)", "yes": "initially(1)"}))["protocol"]
    res.save(tmp_path / "fit.json")
    assert "counted under every regime" in page(cr.load(tmp_path / "fit.json"))["protocol"]


def test_the_protocol_speaks_of_an_assigned_arm_only_if_there_is_one(page):
    sim = cr.datasets.lifetimes(200)
    assert "random" not in page(quiet_fit(sim.formula, sim.data, **sim.options))["protocol"]
    data = sim.data.assign(arm=sim.data.groupby("id")["A"].transform("first"))
    trial = quiet_fit("Surv(time, died, end=end) ~ aft(A) | treat: arm ~ 1 if t == 0", data, **LONG)
    protocol = page(trial)["protocol"]
    assert "arm was assigned as if at random" in protocol and "unmeasured confounder" not in protocol


def test_the_checklist_claims_no_precision_without_standard_errors(page, complete):
    res = quiet_fit("Y ~ A | treat: A ~ L", complete.query("t == 0"), learners={"treat": LogisticRegression()})
    assert "Results|confidence intervals, which this fit does not give" in page(res)["checklist"]


@pytest.mark.parametrize(("completing", "is_shown"), [(2, False), (20, True)])
def test_a_summary_does_not_leave_a_few_who_complete_to_be_worked_out(completing, is_shown):
    """200 have the event and 84 are lost."""
    data = cohort((50, 50, 42 + completing), (50, 50, 42 + completing))
    data["C"] = data["t"] * (data["id"] % (142 + completing)).between(100, 141)
    res = quiet_fit("hazard(D) ~ A | treat: A ~ 1 if t == 0 | censor: C ~ 1", data, **LONG)
    assert ("84 subjects" in str(res.summary(min_count=10))) == is_shown
    assert ("84 subjects" in res.methods_text(min_count=10)) == is_shown
