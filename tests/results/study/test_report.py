"""report(): what the page says, what it leaves out, and how a browser shows it."""

import base64
import json
import os
import re
import shutil
import subprocess
import warnings
from html import unescape

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit, read

import causalregimes as cr
from causalregimes._results.display.plotting import pyplot

pytestmark = pytest.mark.filterwarnings("ignore::causalregimes.PositivityWarning")
ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
WEIGHTS = "treat: A ~ L + A_lag | censor: C ~ L"
HOSTILE = "<img src=x onerror=\"document.title='ran'\"> $\\frac$"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def written(res, folder, **options):
    res.report(path := folder / "study.html", **options)
    return path.read_text(encoding="utf-8")


def words(html):
    html = re.sub(r"<style>.*?</style>|</?span[^>]*>", "", html, flags=re.DOTALL)
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def section(page, name):
    return words(re.search(f'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1])


def drawings(page):
    return [base64.b64decode(text).decode() for text in re.findall(r"base64,([^\"]*)", page)]


@pytest.fixture(scope="module")
def events():
    data = read("trials_stops.csv").query("t <= 3")
    return data.assign(group=np.where(data["id"] % 2, HOSTILE, "plain"), id="NHS" + data["id"].astype(str))


@pytest.fixture(scope="module")
def study(events, tmp_path_factory):
    """A fit that raises a warning with ids, and its page."""
    data = events.replace({"id": {"NHS2": "NHS1 "}})
    formula = f"risk(D) ~ regime * C(followup) | trials: A_lag == 0 and t <= 1 | {WEIGHTS}"
    res, folder = quiet_fit(formula, data, **LONG, regimes={"never": 0, HOSTILE: 1}), tmp_path_factory.mktemp("report")
    options = {"table1": ["L", "group"], "subgroups": ["group"], "title": HOSTILE, "unit": "months", "every": "1 month"}
    with warnings.catch_warnings(action="ignore"):
        figures = pyplot().get_fignums()
        page = written(res, folder, **options, compare={HOSTILE: res.update(method="naive")}, time=[1, 3])
    assert pyplot().get_fignums() == figures
    return res, page, folder


def test_the_page_holds_the_fits_own_tables(study, events):
    res, page, _ = study
    for _, row in res.table(time=[1, 3], per=100, nnt=True, formatted=True).iterrows():
        assert " ".join(row) in section(page, "results")
    assert "followup = 3 ends after 4 intervals (4 months)" in section(page, "results")
    assert f"in the data {events['id'].nunique():,} subjects" in section(page, "participants")
    assert "Table 1. Baseline characteristics" in section(page, "participants")
    assert res.methods_text().split("\n")[0] in section(page, "methods")
    assert "on any row where A_lag == 0 and t <= 1" in section(page, "protocol")
    assert len(drawings(page)) == 8


def test_person_time_is_in_years_once_the_length_of_a_row_is_known(study):
    res, page, _ = study
    assert f" {res.flow().loc[('never', 'assigned'), 'person_time'] / 12:,.0f} " in section(page, "participants")


def test_dates_in_the_data_give_the_page_its_unit_of_time(events, tmp_path):
    data = events.assign(start=pd.to_datetime(14 * events["t"], unit="D"))
    page = written(quiet_fit(f"risk(D) ~ regime * C(t) | {WEIGHTS}", data, **ARMS, method="naive"), tmp_path)
    assert "4 intervals (8 weeks)" in words(page) and "Weeks of follow-up" in drawings(page)[0]


def test_the_page_says_how_each_other_fit_differs(complete, tmp_path):
    res = quiet_fit("Y ~ regime | treat: A ~ L + A_lag", complete, **ARMS)
    others = {
        "First": res.update(regimes={"never": "initially(0)", "always": "initially(1)"}),
        "Capped": res.update("B ~ . | treat: A ~ . + V", truncate=5),
        "Crude": res.update(method="naive"),
    }
    further = section(written(res, tmp_path, compare=others), "further")
    assert re.search("First: The regimes were .* intention-to-treat effect. Capped", further)
    assert "Capped: It has the outcome B. It has treat: A ~ L + A_lag + V. It has truncate=5. Crude" in further
    assert "Crude: It does without treat: A ~ L + A_lag. Estimator: Naive" in further


def test_every_warning_is_on_the_page_and_no_subject_is(study):
    res, page, _ = study
    messages = res.findings.query("level == 'warning'")["message"]
    assert len(messages) and all(message in section(page, "findings") for message in messages)
    assert "before you use these results" in page
    assert not re.search(r"NHS\d", " ".join([page, *drawings(page)]))


def test_the_checklist_has_all_21_items_and_claims_only_what_the_page_holds(study, events, tmp_path):
    numbers = re.findall(r'<th scope="row">(\d+)', study[1].split('id="checklist"')[1])
    assert sorted(set(map(int, numbers))) == list(range(1, 22))
    assert "14 Further analyses Further analyses" in section(study[1], "checklist")
    res = quiet_fit(f"risk(D) ~ regime * C(t) | {WEIGHTS}", events, **ARMS)
    res.save(tmp_path / "fit.json")
    page = written(cr.load(tmp_path / "fit.json"), tmp_path)
    assert "cannot give the flow" in page and res.table(per=100, formatted=True).iloc[1, 2] in words(page)
    for item in ("8 Selection of participants", "9 Baseline characteristics", "14 Further analyses", "20 Funding"):
        assert f"{item} all of it" in section(page, "checklist")


@pytest.mark.parametrize(("method", "said", "unsaid"), [("gcomp", "given V.", "A_lag"), ("naive", "Nothing", "A_lag")])
def test_the_protocol_names_only_what_the_method_adjusted_for(complete, tmp_path, method, said, unsaid):
    res = quiet_fit("Y ~ regime | treat: A ~ L + A_lag | outcome: V + A", complete, **ARMS, method=method)
    protocol = section(written(res, tmp_path), "protocol")
    assert said in protocol and unsaid not in protocol


@pytest.mark.parametrize("name", ["blip", "aft", "cox", "dose", "pooled"])
def test_every_kind_of_fit_has_a_report(name, complete, events, tmp_path):
    lifetimes, first = cr.datasets.lifetimes(300), complete.query("t == 0")
    res = {
        "blip": lambda: quiet_fit("Y ~ blip(A + A:L) | treat: A ~ L", first),
        "aft": lambda: quiet_fit(lifetimes.formula, lifetimes.data, **lifetimes.options),
        "cox": lambda: quiet_fit(f"Surv(t, end, D) ~ A | {WEIGHTS}", events.assign(end=events["t"] + 1), **LONG),
        "dose": lambda: quiet_fit("Y ~ L | treat: L ~ V", first),
        "pooled": lambda: cr.pool(quiet_fit("Y ~ A | treat: A ~ L", first.assign(L=first["L"] ** n)) for n in (1, 3)),
    }[name]()
    page = written(res, tmp_path, min_count=5)
    assert " ".join(res.table(formatted=True).iloc[-1]).strip() in section(page, "results")
    assert drawings(page) and "Baseline characteristics." in section(page, "participants")


@pytest.mark.parametrize("optimal", [True, False])
def test_the_report_of_pooled_blips_speaks_of_rules_only_if_they_were_estimated(complete, tmp_path, optimal):
    """It takes several stages, since the blip of a single one gives its rule either way."""
    copies = (complete.assign(L=complete["L"] ** n) for n in (1, 3))
    pooled = cr.pool(quiet_fit("Y ~ blip(A) | treat: A ~ L", copy, **LONG, optimal=optimal) for copy in copies)
    assert ("its own estimated rule" in written(pooled, tmp_path)) == optimal


def test_a_count_that_one_table_hides_is_given_back_by_no_other_part(tmp_path):
    """Of 311 controls 46 are lost and 57 have the event. Of 208 treated, 3 are lost and 4 have it."""
    fates = np.repeat(["lost", "event", "none"] * 2, [46, 57, 208, 3, 4, 201])
    data = pd.DataFrame({"id": range(519), "t": 0, "A": np.repeat([0, 1], [311, 208])})
    data = data.assign(C=(fates == "lost") * 1, D=(fates == "event") * 1)
    res = quiet_fit("risk(D) ~ regime | treat: A ~ 1 | censor: C ~ A", data, **ARMS)
    totals, risk = r"\b(49|61)\b(?!\()", re.escape(res.table(per=100, formatted=True).loc["always", "Risk (%)"])
    assert all(re.search(pattern, words(written(res, tmp_path))) for pattern in (totals, risk))
    page = written(res, tmp_path, min_count=10)
    assert "Lost: <10" in words(page) and not re.search(f"{totals}|{risk}", words(page))
    assert "curves and the coefficients are left out" in page


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("study.pdf", {}, "open the page in a browser"),
        ("study.html", {"table1": ["nothing"]}, "nothing"),
        ("study.html", {"compare": ["a"]}, "dict of other fits"),
        ("study.html", {"scale": "ratio"}, "there is neither"),
        ("study.html", {"unit": "years"}, "unit= needs long data"),
        ("study.html", {"time": 2}, "outcome over time"),
    ],
)
def test_a_report_that_is_refused_leaves_the_old_file(complete, tmp_path, name, options, message):
    (path := tmp_path / name).write_text("old", encoding="utf-8")
    with pytest.raises(cr.CausalRegimesError, match=message):
        quiet_fit("Y ~ A | treat: A ~ L", complete.query("t == 0")).report(path, **options)
    assert [file.read_text(encoding="utf-8") for file in tmp_path.iterdir()] == ["old"]


PROBE = """<!DOCTYPE html><iframe src="study.html" style="border: 0; height: 600px; width: 705px" onload="
const page = this.contentDocument, images = [...page.images], wide = e => e.scrollWidth > e.clientWidth + 1;
document.title = JSON.stringify({
  title: page.title, drawn: images.filter(image => image.naturalWidth > 100).length, images: images.length,
  tooWide: [page.documentElement, ...page.querySelectorAll('.table, .box')].filter(wide).length,
  deadLinks: [...page.links].filter(link => !page.querySelector(link.hash)).length,
  fetched: this.contentWindow.performance.getEntriesByType('resource').length})"></iframe>"""


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed.")
def test_a_browser_shows_and_prints_the_page(study, tmp_path):
    """Within its margins and scroll bar, the frame is as wide as the text of a printed A4 page."""
    folder = study[2]
    (folder / "probe.html").write_text(PROBE, encoding="utf-8")
    quiet = ["disable-gpu", "disable-quic", "no-first-run", "disable-background-networking", "disable-component-update"]
    flags = [
        "headless",
        *quiet,
        "disable-sync",
        "allow-file-access-from-files",
        f"user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []

    def browse(action, name):
        command = [BROWSER, *(f"--{flag}" for flag in flags), action, (folder / name).as_uri()]
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout

    seen = json.loads(unescape(re.search("<title>(.*?)</title>", browse("--dump-dom", "probe.html"))[1]))
    assert seen == {"title": HOSTILE, "drawn": 8, "images": 8, "tooWide": 0, "deadLinks": 0, "fetched": 0}
    browse(f"--print-to-pdf={tmp_path / 'study.pdf'}", "study.html")
    assert 5 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "study.pdf").read_bytes())) <= 20
