"""Refuses min_count= for a model with a term for a handful of subjects, whose coefficient would describe them."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import CausalRegimesError, OptionError
from causalregimes._core.partitions import together, total
from causalregimes._formula.design import Design
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.factors import Categorical
from causalregimes._formula.names import as_lag, outside_names, uses
from causalregimes._formula.values import Basis
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

_MOST_VALUES = 2
"""A number with no more values than this marks groups, as a factor does."""


def refuse_small_groups(panel: Panel, designs: list[Design], min_count: int) -> None:
    """The sums that the file keeps, such as a centre or a sum of squares, also give back such a group's size."""
    together(partial(_check, panel, design, min_count) for design in designs)


def _check(panel: Panel, design: Design, min_count: int) -> None:
    covariates = [factor.expression for factor in design.factors if _is_covariate(panel, design, factor.expression)]
    values = dict(zip(covariates, together(partial(_groups, panel, design, e) for e in covariates), strict=True))
    for term in design.terms.terms:
        if factors := [factor for factor in term if values.get(factor) is not None]:
            sizes = total("the subjects in each group", partial(_sizes, panel, [values[e] for e in factors]), _added)
            if min(sizes.values(), default=min_count) < min_count:
                raise OptionError(
                    f"'{':'.join(factor.text for factor in factors)}' has a level with fewer subjects than "
                    f"min_count={min_count}. Its coefficient describes them, and their number follows from the fit, so "
                    "it cannot be saved with that. Merge the rare levels, and fit again."
                )


def _is_covariate(panel: Panel, design: Design, factor: Any) -> bool:
    """Whether it reads the data, but no treatment, time or regime."""
    read = {use.column for use in uses(factor, panel.names)}
    if panel.usage.has_trials and any(use.through for use in uses(factor, panel.names)):
        return False  # its history starts with each trial
    of_treatment = {name for name in read if name in panel.treatments or as_lag(name, panel.treatments)}
    is_own = all(
        name.split(".")[0] in design.scope or name in ("Inf", "pi") for name in outside_names(factor, panel.names)
    )
    return bool(read) and is_own and not of_treatment and panel.time not in read


def _groups(panel: Panel, design: Design, expression: Any) -> Any:
    """Each row's group, or None if the factor makes none."""
    at, view = design.terms.factors.index(expression), View(panel, panel.layout.all)
    try:
        value = evaluate(expression, view, design.scope, design._states[at])
    except CausalRegimesError:  # it has no meaning on the rows that the model does not use
        return None
    if isinstance(value.data, Basis):
        return None
    is_known = ~value.missing(view.size)
    if isinstance(factor := design.factors[at], Categorical):
        return np.where(is_known & ((codes := factor.codes(value)) >= 0), codes, np.nan)
    numbers = np.where(is_known, value.numeric(), np.nan)
    few = total("a term's values", lambda: set(np.unique(numbers[is_known])[: _MOST_VALUES + 1].tolist()), set.union)
    return numbers if len(few) <= _MOST_VALUES else None


def _sizes(panel: Panel, groups: list[Any]) -> dict[Any, int]:
    rows = pd.DataFrame(dict(enumerate([*groups, panel.layout.subject])))[panel.owns(panel.layout.all)]
    distinct = rows.dropna().drop_duplicates().iloc[:, :-1]
    return Counter(distinct.itertuples(index=False, name=None))


def _added(first: dict[Any, int], second: dict[Any, int]) -> dict[Any, int]:
    return Counter(first) + Counter(second)
