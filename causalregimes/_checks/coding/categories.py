"""Categories that nobody meant: a mistyped treatment, and a measurement whose every value is a level."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._checks.analysis import Analysis
from causalregimes._checks.coding.miscoding import missing_value_codes
from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.text import MANY
from causalregimes._panel.panel import Panel
from causalregimes._panel.subsample import some_of
from causalregimes._panel.usage import columns_of

_GROUPS = re.compile(
    r"site|cent(re|er)|clinic|hosp|practice|provider|doctor|physician|school|ward|region|(?<!pro)state|countr?y|area|"
    r"district|cohort|study|trial|strat|block|batch|cluster|year|month|week|visit|period|wave",
    re.IGNORECASE,
)
_CODES = re.compile(r"group|grp|band|class|code|type|categor|cat$|[\W_]id$", re.IGNORECASE)
_MEASURES = re.compile(
    r"(?<![a-z])(age|bmi|dose|count|days)(?![a-z])|score|duration|educ|(year|month|week|visit)s", re.IGNORECASE
)
"""A name such as pack_years or clinical_score is a measurement's, unless it says that it holds codes."""
_CARRIED = re.compile(r"(lag|baseline)\(([\w.]+|`[^`]+`)(, .*)?\)")
_STRAY_ROWS, _STRAY_SHARE, _MISSPELT_SHARE = 3, 0.01, 0.05
_USUAL_ROWS = 20


def check_numbers_as_categories(analysis: Analysis, findings: Findings) -> None:
    """Finds a categorical column of many numbers among the terms, unless they seem to number sites or times."""
    panel, clauses = analysis.panel, (*analysis.formula.structure, *analysis.clauses)
    factors = [factor for clause in clauses if clause.terms for factor in clause.terms.factors]
    factors = [factor for factor in factors if factor.name or _CARRIED.fullmatch(factor.text)]
    for name in sorted(columns_of(factors, panel.names) - {panel.time, panel.id, analysis.options.get("cluster")}):
        value = panel.as_held(name)
        if not isinstance(value.data, pd.Categorical) or value.is_text or panel.is_treatment(name):
            continue
        numbers = value.data.remove_unused_categories().categories.to_numpy()
        is_numbering = (
            numbers.dtype.kind in "iu" and numbers.min() in (0, 1) and not _is_peaked(panel.stored(name).data)
        )
        is_grouping = _CODES.search(name) or ((is_numbering or _GROUPS.search(name)) and not _MEASURES.search(name))
        if len(numbers) > MANY and not is_grouping:
            findings.add("numbers-as-categories", column=name, count=len(numbers))


def _is_peaked(labels: pd.Categorical) -> bool:
    """Whether neighbouring numbers are about as common as each other, as in a score, and unlike sites' sizes."""
    counts = np.bincount(labels.codes + 1, minlength=len(labels.categories) + 1)[1:][labels.categories.argsort()]
    return bool(np.mean(np.diff(counts) ** 2) < 0.5 * counts.var())


def check_stray_treatments(analysis: Analysis, findings: Findings) -> None:
    find_stray_treatments(analysis.panel, findings)


def find_stray_treatments(panel: Panel, findings: Findings) -> None:
    """Finds a value that makes a further level of a treatment, or makes a dose of one that has two."""
    for name, treatment in panel.treatments.items():
        if len(treatment.levels) == 2 or (treatment.coding is None and panel.decided.get(name)):
            continue
        rows = panel.rows_of(name)
        data = panel.column(name, rows).data
        if treatment.coding and (treatment.coding.is_text or treatment.kind == "ordinal" or treatment.is_dose):
            strays = _stray_labels(data, panel, name)
        else:
            strays = _stray_numbers(data)
        for number, label, meant in strays:
            if label not in missing_value_codes(name, panel.stored(name), panel):
                where = panel.locate(rows.start + np.flatnonzero(data == number))
                effect = "level" if treatment.coding else "dose"
                findings.add("stray-treatment", treatment=name, label=label, rows=where, effect=effect, meant=meant)


def _stray_labels(data: Array, panel: Panel, name: str) -> Iterator[tuple[float, Any, Any]]:
    """Each one's number and label, and a commoner label that is spelt much like it, if there is one."""
    coding = panel.treatments[name].coding
    assert coding is not None
    counts = {
        label: np.count_nonzero(data == number) for label, number in zip(coding.labels, coding.numbers, strict=True)
    }
    for number, (label, count) in zip(coding.numbers, counts.items(), strict=True) if coding.is_text else ():
        twins = [other for other, usual in counts.items() if _is_misspelt(str(label), str(other), count / (usual or 1))]
        is_rare = count <= min(_STRAY_ROWS, _STRAY_SHARE * max(counts.values()))
        if count and (twins or is_rare):
            yield number, label, max(twins, key=counts.__getitem__, default=None)


def _is_misspelt(label: str, other: str, share: float) -> bool:
    """`share` is how often the label occurs for each time that the other does. 'drug A' and 'drug B' are two drugs."""
    if share >= 1 or re.findall(r"[\d+<>]+", label) != re.findall(r"[\d+<>]+", other):
        return False
    words, others = (re.findall(r"[^\W_]+", text.casefold()) for text in (label, other))
    if "".join(words) == "".join(others):
        return share < _MISSPELT_SHARE or label.strip(" .,;?*") == other
    differing = set(words) ^ set(others)
    is_alike = SequenceMatcher(None, label.casefold(), other.casefold()).ratio() > 0.8
    return share < _MISSPELT_SHARE and is_alike and min(map(len, differing), default=0) > 3


def _stray_numbers(data: Array) -> Iterator[tuple[float, Any, Any]]:
    """The same for a few numbers beside two usual ones, such as 0 and 1."""
    if len(pd.unique(data[some_of(len(data), 50)])) > 10:  # spares a real dose the count
        return
    counts = pd.Series(data).value_counts()
    others = data[~np.isin(data, counts.index[:2]) & ~np.isnan(data)]
    is_pair = set(counts.index[:2]) == {0, 1} or counts.iloc[:2].min() >= _USUAL_ROWS
    if is_pair and len(others) <= _STRAY_SHARE * counts.iloc[:2].min() + 1:
        yield from (
            (number, int(number) if number % 1 == 0 else number, None) for number in np.unique(others)[:3].tolist()
        )
