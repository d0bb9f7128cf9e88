"""Table 1 from its sums: means, shares and standardised mean differences, with small counts hidden."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError, first_few
from causalregimes._results.cohort.characteristics import (
    ANY,
    MISSING,
    Characteristic,
    Characteristics,
    Moments,
    in_order,
)
from causalregimes._results.cohort.counts import Counts, Figure, figures
from causalregimes._results.cohort.study import label_of
from causalregimes._results.disclosure import HIDDEN, is_small

_SIZE, _ALL = "size", -1
_DAYS_A_YEAR = 365.2425
_BLANK, _WITHHELD = Figure(np.nan, ""), Figure(np.nan, HIDDEN)


class _Row(NamedTuple):
    label: str
    crude: list[Figure]
    weighted: list[Figure]
    missing: Figure
    smd: list[Figure]


def table1_of(copies: Sequence[Characteristics], formatted: bool, min_count: int | None) -> pd.DataFrame:
    """From one fit's sums, or from those of each imputed copy, whose means and variances are averaged."""
    first, n_arms = copies[0], len(copies[0].arms)
    _require_alike(copies)
    shown = figures([_counts(copy, min_count) for copy in copies], min_count)
    sizes = [shown[_SIZE, arm] for arm in range(n_arms)]
    by_variable = enumerate(zip(*(copy.variables for copy in copies), strict=True))
    rows = [row for at, of_copies in by_variable for row in _rows(of_copies, at, shown, min_count)]
    if formatted:
        effective = np.mean([np.zeros(n_arms) if c.effective_sizes is None else c.effective_sizes for c in copies], 0)
        weighted = [
            _WITHHELD if np.isnan(size.value) else Figure(value, f"{np.nan_to_num(value):,.0f} (effective)")
            for size, value in zip(sizes, effective, strict=True)
        ]
        label = "Number of person-trials" if first.sizes[_ALL] > first.people[_ALL] else "Number of subjects"
        rows.insert(0, _Row(label, sizes, weighted, _BLANK, [_BLANK, _BLANK]))
    is_weighted, arms = all(copy.effective_sizes is not None for copy in copies), _arm_names(first.arms)
    names = [*arms, *(f"{arm} weighted" for arm in arms), "missing", "smd", "smd weighted"]
    cells = [[*row.crude, *row.weighted, row.missing, *row.smd] for row in rows]
    values = [[cell.text if formatted else cell.value for cell in line] for line in cells]
    table = pd.DataFrame(values, pd.Index([row.label for row in rows], name="variable"), names)
    if formatted:
        table.columns.name = "Mean (SD) or n (%)"
    elif (table["missing"] % 1 == 0).all():
        table["missing"] = table["missing"].astype(int)
    return table if is_weighted else table[[*arms, "missing", "smd"]]


def _arm_names(labels: list[str]) -> list[str]:
    """A regime's name gives way to the table's own columns."""
    taken = {"missing", "smd", "smd weighted", *(f"{label} weighted" for label in labels)}
    return [f"regime={label}" for label in labels] if taken.intersection(labels) else labels


def _require_alike(copies: Sequence[Characteristics]) -> None:
    first = copies[0]
    for number, copy in enumerate(copies[1:], 2):
        if copy.arms != first.arms:
            raise OptionError(
                f"The arms of copy {number} ({first_few(copy.arms)}) are not those of copy 1. Group the rare "
                "treatments, or use each copy's own table1()."
            )
        for variable, other in zip(first.variables, copy.variables, strict=False):
            if "cut(" in variable.label and variable.label == other.label and variable.levels != other.levels:
                raise OptionError(f"'{variable.label}' has other breaks in copy {number}. Give cut() a list of breaks.")
        if [(v.label, v.kind) for v in copy.variables] != [(v.label, v.kind) for v in first.variables]:
            raise OptionError(
                f"The variables of copy {number} differ from those of copy 1, in their names or their types. Name "
                "variables that have the same type in every copy."
            )


def _counts(copy: Characteristics, min_count: int | None) -> Counts:
    """A share tells its denominator, so those with a value count as printed wherever a share is."""
    counts, arms = Counts(), range(len(copy.arms))
    counts.values |= {(_SIZE, arm): int(copy.sizes[arm]) for arm in arms}
    counts.keep |= set(counts.values)
    counts.sensitive |= {(_SIZE, arm) for arm in arms if is_small(copy.people[arm], min_count)}
    counts.keep.add(counts.add_unprinted((_SIZE, _ALL), int(copy.sizes[_ALL])))
    counts.share([(_SIZE, arm) for arm in arms], (_SIZE, _ALL), copy.patterns)
    counts.keep |= {(pattern, (_SIZE, _ALL)) for pattern in copy.patterns or ()}
    for at, variable in enumerate(copy.variables):
        parts = [*(variable.levels or [ANY]), MISSING]
        for level in (*variable.levels, ANY, MISSING):
            for arm in (*arms, *([_ALL] if level in parts else ())):
                key, count = (at, level, arm), int(variable.counts[level][arm])
                counts.values[key] = count
                if not _is_told(variable, level, arm):
                    counts.unprinted.add(key)
                if is_small(variable.people[level][arm], min_count):
                    counts.sensitive.add(key)
        for arm in arms:
            counts.sums.append(([(at, ANY, arm), (at, MISSING, arm)], (_SIZE, arm)))
            if variable.levels:
                counts.sums.append(([(at, level, arm) for level in variable.levels], (at, ANY, arm)))
        for level in parts if copy.patterns else [MISSING]:
            by_pattern = copy.patterns and dict(zip(copy.patterns, variable.by_pattern[level].tolist(), strict=True))
            counts.share([(at, level, arm) for arm in arms], (at, level, _ALL), by_pattern)
        for pattern in copy.patterns or ():
            counts.sums.append(([(pattern, (at, level, _ALL)) for level in parts], (pattern, (_SIZE, _ALL))))
    return counts


def _is_told(variable: Characteristic, level: Hashable, arm: int) -> bool:
    """Whether the table tells this count, if it shows all that it can."""
    if arm == _ALL or level is MISSING:
        return arm == _ALL and level is MISSING
    if level is ANY:
        return bool(variable.levels) or not variable.counts[ANY][arm]
    return variable.kind != "binary" or level == 1


def _rows(
    copies: Sequence[Characteristic], at: int, shown: dict[Hashable, Figure], min_count: int | None
) -> Iterator[_Row]:
    first, arms = copies[0], range(len(copies[0].counts[ANY]) - 1)
    levels = [*first.levels, *in_order({level for copy in copies for level in copy.levels} - set(first.levels))]
    known = np.mean([copy.counts[ANY][:-1] for copy in copies], axis=0)

    def count(level: Hashable, arm: int) -> Figure:
        return shown.get((at, level, arm), Figure.of(0))

    def are_hidden(*among: Hashable) -> Array:
        return np.array([any(np.isnan(count(level, arm).value) for level in among) for arm in arms])

    def row(label: str, cells: list[list[Figure]], moments: Moments, is_hidden: Array) -> _Row:
        smd = [Figure(d, _rounded(d, 3)) for d in _standardised_differences(moments, known)]
        return _Row(label, cells[0], cells[1], shown[at, MISSING, _ALL], [_WITHHELD] * 2 if is_hidden.any() else smd)

    if first.kind in ("number", "date"):
        is_few = np.any([is_small(copy.people[ANY][:-1], min_count) for copy in copies], axis=0)
        moments, is_hidden = _averaged(copies, ANY), are_hidden(*levels, ANY) | is_few
        yield row(first.label, _means(moments, is_hidden, first.kind == "date"), moments, is_hidden)
        return
    for level in [1] if first.kind == "binary" else levels:
        counts = [count(level, arm) for arm in arms]
        moments = _averaged(copies, ANY if first.kind == "binary" else level)
        is_hidden = are_hidden(level, ANY) & np.array([figure.value != 0 for figure in counts])
        label = first.label if first.kind == "binary" else f"{first.label} = {label_of(level)}"
        yield row(label, _shares(counts, moments, is_hidden), moments, is_hidden)


def _averaged(copies: Sequence[Characteristic], level: Hashable) -> Moments:
    """A copy may lack a level that was imputed in another."""
    by_copy = [copy.moments.get(level) or np.array(next(iter(copy.moments.values()))) * 0 for copy in copies]
    mean, variance, sd = np.array(by_copy).swapaxes(0, 1)
    return Moments(mean.mean(axis=0), variance.mean(axis=0), np.sqrt(np.square(sd).mean(axis=0)))


def _standardised_differences(moments: Moments, sizes: Array) -> list[float]:
    """Crude and weighted, both in the pooled standard deviation before weighting, as in balance(). Of two arms it is
    the second less the first, and of more the largest of any pair in absolute value."""
    first, second = np.triu_indices(len(sizes), 1)
    gaps, variances = moments.mean[:, second] - moments.mean[:, first], moments.variance[0]
    pooled = (variances[first] + variances[second]) / 2
    with np.errstate(all="ignore"):
        between = gaps[0] ** 2 * sizes[first] * sizes[second] / (sizes[first] + sizes[second]) ** 2
        pooled = np.where(pooled > 0, pooled, between)
        differences = gaps / np.sqrt(np.where(pooled > 0, pooled, np.nan))
    if len(sizes) == 2:
        return list(differences[:, 0])
    return list(np.fmax.reduce(np.abs(differences), axis=1, initial=np.nan))


def _rounded(value: float, decimals: int) -> str:
    return "" if np.isnan(value) else f"{value:z,.{decimals}f}"


def _shares(counts: list[Figure], moments: Moments, is_hidden: Array) -> list[list[Figure]]:
    """A count stands without its share if that would tell a hidden denominator."""
    crude, weighted = [], []
    for count, shares, hides in zip(counts, moments.mean.T, is_hidden, strict=True):
        texts = [_rounded(100 * share, 1) + "%" if np.isfinite(share) else "" for share in shares]
        is_bare = hides or not texts[0]
        crude.append(Figure(np.nan, count.text) if is_bare else Figure(shares[0], f"{count.text} ({texts[0]})"))
        weighted.append(_WITHHELD if hides else Figure(shares[1], texts[1]))
    return [crude, weighted]


def _means(moments: Moments, is_hidden: Array, is_date: bool) -> list[list[Figure]]:
    """They are rounded as the greatest standard deviation is to three digits. As a number, a date is its year."""
    sds, means = (np.nan_to_num(np.abs(values[0, ~is_hidden])).max(initial=0) for values in (moments.sd, moments.mean))
    decimals = max(0, 2 - int(np.floor(np.log10(sds or means or 1))))

    def figure(mean: float, sd: float) -> Figure:
        if np.isnan(mean):
            return _BLANK
        if is_date:
            day = str(np.datetime64(int(np.floor(mean)), "D"))
            return Figure(1970 + mean / _DAYS_A_YEAR, day if np.isnan(sd) else f"{day} ({sd:,.0f} days)")
        return Figure(mean, _rounded(mean, decimals) + ("" if np.isnan(sd) else f" ({_rounded(sd, decimals)})"))

    return [
        [_WITHHELD if hides else figure(mean, sd) for mean, sd, hides in zip(*by_arm, is_hidden, strict=True)]
        for by_arm in zip(moments.mean, moments.sd, strict=True)
    ]
