"""Several fits in one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError
from causalregimes._results.base import Results
from causalregimes._results.display.findings import ignored_names
from causalregimes._results.display.summary import Summary, number


def summary_col(fits: Sequence[Results] | Mapping[Any, Results]) -> Summary:
    """Sets several fits side by side, with each estimate's standard error in brackets.

    Parameters
    ----------
    fits : list or dict of Results
        The fitted models. The keys of a dict head the columns.

    Returns
    -------
    Summary
        It has a column for each fit, and lists every fit's warnings. Print it, or call its `as_text`, `as_html`,
        `as_latex` or `as_csv` method.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sim = cr.datasets.start_stop()
    >>> fits = {method: cr.fit(sim.formula, sim.data, **sim.options, method=method) for method in ("naive", "ipw")}
    >>> "0.4082 (0.0761)" in cr.summary_col(fits).as_latex()
    True
    """
    if isinstance(fits, Sequence):
        fits = {f"({i})": res for i, res in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(res, Results) for res in fits.values()):
        raise OptionError("summary_col() takes a list or a dict of fitted models.")
    terms = list(dict.fromkeys(term for res in fits.values() for term in res._names))
    columns, facts, warnings, ignored = {}, {}, [], []
    for name, res in fits.items():
        pairs = zip(res._names, res._params, res._errors, strict=True)
        cells = {term: number(b) + ("" if np.isnan(error) else f" ({number(error)})") for term, b, error in pairs}
        columns[str(name)] = [*(cells.get(term, "") for term in terms), res.method, f"{res.nobs:,}"]
        facts[str(name)] = f"{' '.join(res._formula.split())}. Standard errors: {res._inference.words}"
        warnings += [f"{name}: {finding}" for finding in res._findings.at("warning")]
        ignored += [f"{name}: {text}" for text in ignored_names(res._findings)]
    table = pd.DataFrame(columns, [*terms, "Method", "Subjects"])
    return Summary("Estimates (standard errors)", facts, table, {"Warnings": warnings, "Notes": ignored})
