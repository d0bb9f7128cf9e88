"""The final contrasts of several fits, in one table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import CausalRegimesError, OptionError
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.report import read_per
from causalregimes._results.effects.effects import OF_MEANS, Effects, Question, has_means, has_times, is_trial
from causalregimes._results.effects.tables import hidden_estimates, rows_of, scaled, shown


def compare(
    fits: Mapping[Any, Any],
    *,
    scale: str | None = None,
    time: Any = None,
    regimes: Any = None,
    reference: Any = None,
    per: float | None = None,
    alpha: float = 0.05,
    formatted: bool = False,
    min_count: int | None = None,
) -> pd.DataFrame:
    """Sets the main results of several fits in one table, such as outcomes, negative controls or sensitivity analyses.

    A model that compares regimes gives each one's contrast with the reference. A Cox model gives its hazard ratios,
    blip() its coefficients or ratios, and aft() its time ratios. Beside another fit's hazard ratio, an aft() model of a
    randomised trial gives its hazard ratio adjusted for switching.

    Parameters
    ----------
    fits : dict
        The fits, under the labels of their rows. They may be of any kind, and may be pooled or loaded.
    scale : {"difference", "ratio", "odds_ratio", "rmst", "hazard_ratio", "time_ratio"}, optional
        By default regimes are compared by their difference. "ratio" gives whichever ratio each fit has. A fit that
        does not have the scale is an error.
    time : optional
        The time of the contrasts, for the fits that have an outcome over time. By default it is each fit's last.
    regimes, reference : optional
        The regimes to show and the one with which they are compared, as in `MSMResults.table`.
    per : float, optional
        Gives differences of risks or means for so many people, such as 100 for percentage points.
    alpha : float, default 0.05
        The intervals have the level 1 - alpha.
    formatted : bool, default False
        Whether to round the numbers and join each to its interval, as in "0.81 (0.70 to 0.93)".
    min_count : int, optional
        Hides any contrast that the fit's own `table` hides, since it would give a count below this away.

    Returns
    -------
    pandas.DataFrame
        There is a row for each fit and contrast, under the fit's label. `outcome`, `contrast`, `measure`, `time` and
        `time_variable` say what it holds. Then come `estimate`, `std_error`, `conf_low`, `conf_high`, `conf_level` and
        `p_value`.

    See Also
    --------
    forest : Draws the table.

    Examples
    --------
    >>> import causalregimes as cr
    >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", cr.datasets.start_stop().data, id="id", time="t",
    ...              regimes={"never": 0, "always": 1})
    >>> cr.compare({"weighted": res, "crude": res.update(method="naive")})[["contrast", "measure"]]
                     contrast          measure
    analysis
    weighted  always vs never  mean difference
    crude     always vs never  mean difference
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(hasattr(type(res), "_main_effects") for res in fits.values())
    ):
        raise OptionError("compare() takes a dict of fitted models, as in {'main': res, 'crude': other}.")
    question = Question.read(scale, time, regimes, reference, alpha)
    per, min_count = read_per(per), read_min_count(min_count)
    firsts = {label: res._copies()[0] for label, res in fits.items()}
    questions = {label: _for_fit(first, question) for label, first in firsts.items()}
    effects = {label: _effects(label, res, questions[label]) for label, res in fits.items()}
    for name in question.of_regimes:
        if not any(name in each.of_regimes for each in questions.values()):
            kind = "of risks or means over time" if name == "time" else "of regimes"
            raise OptionError(f"{name}= applies only to a comparison {kind}, and there is none here. Remove it.")
    if question.scale in (None, "ratio") and any("hazard ratio" in each.measures for each in effects.values()):
        for label in (label for label, first in firsts.items() if is_trial(first, alpha)):
            effects[label] = _effects(label, fits[label], replace(questions[label], scale="hazard_ratio"))
    tables = [_rows(firsts[label], each, alpha) for label, each in effects.items()]
    labels = [label for label, table in zip(fits, tables, strict=True) for _ in range(len(table))]
    table = pd.concat(tables).set_axis(pd.Index(labels, name="analysis", tupleize_cols=False))
    by_fit = [
        _hidden_rows(fits[label], questions[label], len(rows), min_count)
        for label, rows in zip(fits, tables, strict=True)
    ]
    is_hidden = np.concatenate(by_fit)
    return shown(scaled(table, per), formatted, hidden_estimates(table, np.flatnonzero(is_hidden)))


def _hidden_rows(res: Any, question: Question, count: int, min_count: int | None) -> list[bool]:
    if min_count is None or not has_means(res._copies()[0]) or question.scale not in (None, *OF_MEANS):
        return [False] * count
    section = res._results_section(
        question.alpha, question.time, None, False, min_count, question.regimes, question.reference
    )
    others = (at for at in range(len(section.table)) if at not in section.references)
    return [(at, "difference") in section.marks for at in others] if section.references else [False] * count


def _for_fit(res: Any, question: Question) -> Question:
    """Without the options that are meant for the other kinds of fit in the table."""
    if not has_means(res) or question.scale not in (None, *OF_MEANS):
        return replace(question, time=None, regimes=None, reference=None)
    return question if has_times(res) else replace(question, time=None)


def _effects(label: Any, res: Any, question: Question) -> Effects:
    try:
        effects: Effects = res._main_effects(question)
    except CausalRegimesError as error:
        error.args = (f"In {label!r}: {error}",)
        raise
    return effects


def _rows(res: Any, effects: Effects, alpha: float) -> pd.DataFrame:
    table = rows_of(effects.estimates, list(effects.estimates.index), list(effects.measures), effects.time, alpha)
    if effects.reported is not None:
        table[list(effects.reported.columns)] = effects.reported.to_numpy()
    table.insert(0, "outcome", parse_formula(res._formula).response.arguments[-1].text)
    return table
