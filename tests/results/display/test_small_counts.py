"""min_count= in the sentences of a summary and a methods paragraph, and what print() shows."""

import re

import numpy as np
import pytest
from helpers import LONG, quiet_fit, read

import causalregimes as cr
from causalregimes._core.findings.finding import Finding
from causalregimes._core.partitions import Mention
from causalregimes._results.display.small_counts import finding_without_figures, without_small_counts

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}, "ignore": "identical-imputations"}


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["287, and 4 competing"], ["[hidden], and <10 competing"]),
        (["1,204 subjects: 1,200 by C1 and 4 by C2"], ["[hidden] subjects: [hidden] by C1 and <10 by C2"]),
        (["3,000", "2,997 subjects", "0 events"], ["3,000", "[hidden] subjects", "0 events"]),
        (["8, with 500 person-trials of 300 subjects, for up to 6 rows"], None),
        (["250 subjects with A = 1 at entry", "10 subjects at t >= 3, 4.5 or 5%"], None),
    ],
)
def test_a_count_is_hidden_with_those_that_give_it_away(texts, expected):
    assert without_small_counts(texts, 10) == (expected or texts)


def test_a_summary_and_a_methods_paragraph_hold_no_small_count():
    data = read("trials_stops.csv").query("t <= 3")
    lost, gaps = data.loc[data["C"] == 1, "id"], data["id"].drop_duplicates().iloc[-3:]
    data = data[~data["id"].isin(lost.iloc[7:])].assign(L=lambda d: d["L"].mask(d["id"].isin(gaps)))
    res = quiet_fit("risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ 1", data, **ARMS, missing="drop")
    pooled = cr.pool([res, res])
    small = re.compile(r"(?<![\d,.])\b[1-9] (subject|row)s?\b")
    assert small.search(res.summary().as_text()) and len(small.findall(res.methods_text())) == 2
    for results in (res, pooled):
        texts = [" ".join(results.summary(min_count=10).as_text().split()), results.methods_text(min_count=10)]
        assert not any(map(small.search, texts))
    assert "censored for <10 subjects" in res.methods_text(min_count=10)
    assert f"{res.nobs:,} subjects" in res.methods_text(min_count=10)
    assert res.methods_text(min_count=2) == res.methods_text()


def test_a_finding_keeps_its_words_and_loses_its_figures():
    finding = Finding.of("few-clusters", count=np.int64(7), in_level=None)
    assert str(finding_without_figures(finding)) == str(finding).replace("7", "[hidden]")
    fields = {"rows": Mention(3, "row"), "reason": "only 4 of 1,200 at t = 3 (0.3%), by L2", "time": 5, "flag": True}
    assert finding_without_figures(Finding("any", fields, "note")).fields == {
        "rows": "[hidden] rows",
        "reason": "only [hidden] of [hidden] at t = 3 ([hidden]), by L2",
        "time": 5,
        "flag": True,
    }


def test_printing_a_fit_shows_its_results_and_a_list_of_fits_stays_short(complete):
    res = quiet_fit("Y ~ regime | treat: A ~ L + A_lag", complete, **ARMS)
    difference = res.table(formatted=True).loc["always", "Difference"]
    assert difference in str(res) and difference in res._repr_html_() and "Imputations" in str(cr.pool([res, res]))
    assert "\n" not in str([res])
