"""Imputed copies of the data that are stacked in one table, so that each subject counts several times."""

import re

import numpy as np
import pandas as pd

from causalregimes._checks.analysis import Analysis
from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of

_NAMES = re.compile(r"[._]*(imp|imputation|mi_m|mj)_?(id|no|nr|num|number)?_?", re.IGNORECASE)  # mice, SAS, SPSS, Stata
_LEAST_SUBJECTS, _MOST_COLUMNS, _TRIED = 30, 50, 12
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def check_stacked_imputations(analysis: Analysis, findings: Findings) -> None:
    """Goes by a column that numbers the imputations, and otherwise by subjects who all come in equal sets of copies."""
    panel = analysis.panel
    for name in sorted(name for name in panel.names if _NAMES.fullmatch(str(name))):
        if name not in columns_of(panel.usage.expressions, panel.names) and (count := _numbered_copies(panel, name)):
            return findings.add("stacked-imputations", count=count, column=name)
    if analysis.sample.clustered or findings.named("repeated-ids"):
        return None
    if count := _equal_copies(panel) or _copies_of_complete_cases(panel):
        findings.add("stacked-imputations", count=count, column=None)
    return None


def _numbered_copies(panel: Panel, name: str) -> int:
    """How many groups of about one size the column numbers. Just 0 and 1 may be a flag for imputed values."""
    value = panel.if_readable(name, panel.layout.at[0])
    if value is None or value.gaps or not panel.is_constant(name):
        return 0
    codes, numbers = pd.factorize(value.data)
    sizes = np.sort(np.bincount(codes))[-max(len(numbers) - 1, 2) :]  # the original may have lost rows to its gaps
    is_flag = {str(number) for number in numbers} <= {"0", "1", "0.0", "1.0", "False", "True"}
    return len(numbers) if len(numbers) > 1 and not is_flag and sizes[0] > 0.8 * sizes[-1] else 0


def _equal_copies(panel: Panel) -> int:
    """The size of the sets into which all subjects fall, if those of a set agree in all but the imputed columns.

    The outcome and the treatment must agree. Every other column splits the sets further if it keeps them whole.
    """
    layout = panel.layout
    rows = layout.at[0] if panel.is_wide else layout.last
    needed = sorted({*columns_of(panel.usage.outcomes, panel.names), *panel.decided})
    sets = np.zeros(layout.n_subjects, np.uint64)
    for name in needed:
        values = panel.raw(name, rows).sortable
        if any(np.count_nonzero(values == value) == 1 for value in values[:3]):  # spares most data a search
            return 0
        if _common_size(sets := _split(sets, values)) == 1:
            return 0
    for name in panel.frame.columns[:_MOST_COLUMNS]:
        if (value := panel.if_readable(name, rows)) and _common_size(finer := _split(sets, value.sortable)) > 1:
            sets = finer
    sizes, size = _sizes(sets), _common_size(sets)
    # A table of frequencies that was written out in rows may have round counts, but few of them are the same.
    return size if np.count_nonzero(sizes == size) >= max(_LEAST_SUBJECTS, len(sizes) / 2) else 0


def _copies_of_complete_cases(panel: Panel) -> int:
    """How often subjects are repeated in all that the fit reads, if a good share are repeated just that often.

    Chance repeats about as many subjects once more or once less. It often makes pairs, so those tell nothing.
    """
    layout, names = panel.layout, sorted(columns_of(panel.usage.expressions, panel.names) - {panel.id})
    rows, sets = layout.at[0] if panel.is_wide else layout.last, np.zeros(layout.n_subjects, np.uint64)
    tried = np.linspace(0, layout.n_subjects - 1, _TRIED).astype(int)
    for name in names:
        if value := panel.if_readable(name, rows):
            sets = _split(sets, values := value.sortable)
            if all(np.count_nonzero(values == values[subject]) == 1 for subject in tried):  # spares most data a search
                return 0
    n_sets = np.append(np.bincount(_sizes(sets), minlength=4), 0)
    size = 3 + int(n_sets[3:].argmax())
    stands_out = n_sets[size] > max(_LEAST_SUBJECTS, 5 * (n_sets[size - 1] + n_sets[size + 1]))
    return size if stands_out and size * n_sets[size] > layout.n_subjects / 4 else 0


def _split(sets: Array, values: Array) -> Array:
    """A set is named by a 64-bit hash of its subjects' values."""
    if values.dtype.kind == "f":
        bits = np.where(values == values, values + 0.0, np.inf).astype(float, copy=False)  # one zero, and one NaN
    else:
        bits = values.astype(np.int64) if values.dtype.kind in "biumM" else pd.factorize(values)[0].astype(np.int64)
    mixed = sets + bits.view(np.uint64) + _MIXER
    for _ in range(2):
        mixed ^= mixed >> np.uint64(32)
        mixed *= _MIXER
    return mixed


def _sizes(sets: Array) -> Array:
    ordered = np.sort(sets)
    return np.diff(np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])))


def _common_size(sets: Array) -> int:
    sizes = _sizes(sets)
    return 1 if sizes.min() == 1 else int(np.gcd.reduce(sizes))
