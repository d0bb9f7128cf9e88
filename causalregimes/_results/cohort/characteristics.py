"""The sums behind Table 1: each variable's counts, means and variances in each arm at entry."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, OptionError
from causalregimes._core.partitions import total
from causalregimes._results.cohort.counts import are_few
from causalregimes._results.cohort.study import Study
from causalregimes._results.cohort.variables import Variable, variables_of

MISSING, ANY = ("missing",), ("any",)
"""They stand beside the levels, for those without a value and for those with any."""

_MANY_ALONE = 20
_FEW_VALUES = 3
"""With no more values than this, a mean and a standard deviation tell how many have each."""


class Moments(NamedTuple):
    """Each is crude and weighted, by arms. `variance` divides by the sum of the weights, and `sd` is a sample's."""

    mean: Array
    variance: Array
    sd: Array


@dataclass(frozen=True, eq=False)
class Characteristic:
    """`kind` is "levels", "binary", "number" or "date". `levels` are a number's values, if they are few.

    `counts` holds for each level, for MISSING and for ANY the entries of each arm and then of all arms, and `people`
    holds their subjects. `by_pattern` holds the same entries by their set of arms. `moments` has those of each level,
    or those of ANY.
    """

    label: str
    kind: str
    levels: list[Any]
    counts: dict[Hashable, Array]
    people: dict[Hashable, Array]
    by_pattern: dict[Hashable, Array]
    moments: dict[Hashable, Moments]


@dataclass(frozen=True, eq=False)
class Characteristics:
    """`sizes` and `people` are as a variable's. `patterns` counts the entries by their set of arms, if sets are few."""

    arms: list[str]
    sizes: Array
    people: Array
    effective_sizes: Array | None
    patterns: dict[int, int] | None
    variables: list[Characteristic]


class _Survey(NamedTuple):
    """Of one variable. `seen` holds its levels, or up to a few of its values, and `declared` keeps their order."""

    seen: set[Any]
    declared: dict[Any, None]
    n_known: int
    n_subjects: int
    total: float

    def plus(self, other: "_Survey") -> "_Survey":
        sums = (a + b for a, b in zip(self[2:], other[2:], strict=True))
        return _Survey(self.seen | other.seen, self.declared | other.declared, *sums)  # type: ignore[arg-type]


def characterise(study: Study, sampling: Array, texts: list[str] | None) -> Characteristics:
    """By default the variables are those of the models, less any that could not be shown."""
    labels, is_weighted, variables = list(study.labels), study.is_weighted, variables_of(study, texts)
    patterns, surveys = total("the levels at entry", partial(_survey_all, study, variables), _merged)
    described = []
    for variable, survey in zip(variables, surveys, strict=True):
        levels = _levels(variable, survey)
        is_naming = variable.levels is not None and _are_nearly_each(len(levels), survey.n_subjects)
        if is_naming and texts is not None:
            raise _naming_error(variable.label)
        if texts is not None or (survey.n_known and not is_naming):
            described.append((variable, levels, survey.total / max(survey.n_known, 1)))
    listed = sorted(patterns) if study.has_patterns and are_few(len(patterns), len(labels)) else []
    sums = total("the characteristics at entry", partial(_sums, study, sampling, described, listed, is_weighted))
    (sizes, people, weights), by_variable = sums
    effective = _ratio(weights[:, 0] ** 2, weights[:, 1]) if is_weighted else None
    shown = [_characteristic(*description, *of) for description, of in zip(described, by_variable, strict=True)]
    if texts is not None and (naming := [variable for variable in shown if _has_many_alone(variable)]):
        raise _naming_error(naming[0].label)
    if not (shown := [variable for variable in shown if not _has_many_alone(variable)]):
        raise OptionError("The models read no covariate at entry. Name the variables, as in table1(['age', 'sex']).")
    by_pattern = {pattern: patterns[pattern] for pattern in listed} if listed else None
    return Characteristics(labels, sizes, people, effective, by_pattern, shown)


def _are_nearly_each(n_levels: int, n_subjects: int) -> bool:
    """Whether there is a level for nearly each of the subjects whose value is known."""
    return n_levels > max(5, n_subjects / 2) or n_levels == n_subjects > 2


def _has_many_alone(variable: Characteristic) -> bool:
    """As free text has, or names that are given for only some."""
    n_alone = sum(variable.people[level][-1] == 1 for level in variable.levels)
    return bool(n_alone > max(_MANY_ALONE, len(variable.levels) / 2))


def _naming_error(label: str) -> DataError:
    return DataError(
        f"'{label}' has a level for nearly each subject, or for many a level of their own, and no table names a "
        "subject. Leave it out, group its levels, or convert it to numbers or dates if that is what it holds."
    )


def _survey_all(study: Study, variables: list[Variable]) -> tuple[dict[int, int], list[_Survey]]:
    patterns, surveys = study.patterns(), []
    entries = np.flatnonzero(patterns)
    for variable in variables:
        known = entries[~np.isnan(variable.values[entries])]
        values = variable.values[known]
        if variable.levels is None:
            seen = set(np.unique(values[:1000]).tolist())
            seen = set(sorted(seen if len(seen) > _FEW_VALUES else np.unique(values).tolist())[: _FEW_VALUES + 1])
        else:
            seen = set(variable.levels[np.unique(values).astype(int)])
        declared = dict.fromkeys(variable.declared)
        surveys.append(_Survey(seen, declared, len(known), study.count_subjects(known), float(values.sum())))
    distinct, counts = np.unique(patterns[entries], return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True)), surveys


def _merged(first: Any, second: Any) -> tuple[dict[int, int], list[_Survey]]:
    patterns = {key: first[0].get(key, 0) + second[0].get(key, 0) for key in first[0] | second[0]}
    return patterns, [a.plus(b) for a, b in zip(first[1], second[1], strict=True)]


def _levels(variable: Variable, survey: _Survey) -> list[Any]:
    if variable.levels is None:
        is_binary = survey.n_known and survey.seen <= {0, 1} and not variable.is_date
        return [0.0, 1.0] if is_binary else sorted(survey.seen) if len(survey.seen) <= _FEW_VALUES else []
    return [*survey.declared, *in_order(survey.seen - survey.declared.keys())]


def in_order(levels: set[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:  # numbers among text
        return sorted(levels, key=str)


def _codes(variable: Variable, levels: list[Any]) -> Array:
    """Each entry's position among the levels. The next is for any other value, and the last for a missing one."""
    is_missing, codes = np.isnan(variable.values), np.full(len(variable.values), len(levels), np.int32)
    if variable.levels is None:
        for code, level in enumerate(levels):
            codes[variable.values == level] = code
    else:
        position = {level: code for code, level in enumerate(levels)}
        recoded = np.array([position.get(level, len(levels)) for level in variable.levels], np.int32)
        codes[~is_missing] = recoded[variable.values[~is_missing].astype(int)]
    codes[is_missing] = len(levels) + 1
    return codes


def _sums(
    study: Study, sampling: Array, described: list[Any], listed: list[int], is_weighted: bool
) -> tuple[tuple[Array, ...], list[tuple[Array, ...]]]:
    """Each array starts with an axis over the arms. Those of counts have one more line, for all the arms."""
    patterns, subjects, n_arms = study.patterns(), study.subjects, len(study.labels)
    codes = [_codes(variable, levels) for variable, levels, _ in described]
    sizes, people, totals = [], [], []
    counts, distinct, moments = ([list[Array]() for _ in described] for _ in range(3))
    for arm in range(n_arms + 1):
        entries = study.members(arm) if arm < n_arms else np.flatnonzero(patterns)
        sizes.append(len(entries))
        people.append(study.count_subjects(entries))
        plain = sampling[subjects[entries]]
        weights = np.array([plain, plain * study.weights(arm, entries) if is_weighted and arm < n_arms else plain])
        totals.append([weights[1].sum(), weights[1] @ weights[1]])
        for at, (variable, levels, centre) in enumerate(described):
            of_arm, width = codes[at][entries], len(levels) + 2
            counts[at].append(_with_any(np.bincount(of_arm, minlength=width)))
            distinct[at].append(_people(study, entries, of_arm, width) if study.has_trials else counts[at][-1])
            x = np.nan_to_num(variable.values[entries] - centre) if variable.levels is None else np.zeros(len(entries))
            moments[at].append(
                np.array(
                    [[np.bincount(of_arm, t, width) for t in (w, w * w, w * x, w * x * x)] for w in weights], float
                )
            )
    by_pattern = [
        np.array([_with_any(np.bincount(of[patterns == p], minlength=len(levels) + 2)) for p in listed], int)
        for of, (_, levels, _) in zip(codes, described, strict=True)
    ]
    by_variable = zip(counts, distinct, by_pattern, moments, strict=True)
    overall = np.array(sizes), np.array(people), np.array(totals[:-1])
    return overall, [(np.array(a), np.array(b), c, np.array(d[:-1])) for a, b, c, d in by_variable]


def _with_any(counts: Array) -> Array:
    """The count of other values gives way to that of all who have a value."""
    counts[-2] = counts[:-1].sum()
    return counts


def _people(study: Study, entries: Array, codes: Array, width: int) -> Array:
    pairs = np.unique(study.subjects[entries].astype(np.int64) * width + codes)
    people = np.bincount(pairs % width, minlength=width)
    people[-2] = study.count_subjects(entries[codes < width - 1])
    return people


def _ratio(top: Array, bottom: Array) -> Array:
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))


def _characteristic(
    variable: Variable, levels: list[Any], centre: float, counts: Array, people: Array, by_pattern: Array, sums: Array
) -> Characteristic:
    by_level = sums.transpose(2, 1, 0, 3)[..., :-1]
    weight, squared_weight, first, second = by_level.sum(axis=-1)
    effective = _ratio(weight**2, squared_weight)

    def moments(mean: Array, variance: Array) -> Moments:
        return Moments(mean, variance, np.sqrt(variance * _ratio(effective, np.round(effective - 1, 9))))

    def of_share(code: int) -> Moments:
        share = _ratio(by_level[0, ..., code], weight)
        return moments(share, np.maximum(share * (1 - share), 0))

    by_row: dict[Hashable, Moments]
    if variable.levels is not None and levels:
        kind, by_row = "levels", {level: of_share(code) for code, level in enumerate(levels)}
    elif levels == [0, 1] and not variable.is_date:
        kind, by_row = "binary", {ANY: of_share(1)}
    else:
        shift, square = _ratio(first, weight), _ratio(second, weight)
        variance = (square - shift**2) * (square - shift**2 > 1e-13 * square)
        kind, by_row = "date" if variable.is_date else "number", {ANY: moments(centre + shift, variance)}
    keyed = [dict(zip([*levels, ANY, MISSING], table.T, strict=False)) for table in (counts, people, by_pattern)]
    return Characteristic(variable.label, kind, levels, keyed[0], keyed[1], keyed[2], by_row)
