"""`pool`, which checks that some fits are of one model to imputed copies of the same data."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial, singledispatch
from inspect import getclosurevars, iscode, isfunction, signature
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError, first_few
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._core.partitions import total
from causalregimes._formula.categories import learns_breaks
from causalregimes._formula.learnt import LEARNT
from causalregimes._models.training.parts import is_estimator
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of
from causalregimes._pool.results import PooledResults
from causalregimes._results.base import Results

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_DEEPEST = 3
"""How far objects within objects are compared. They may refer to each other."""
_NUISANCE = ("treat", "censor", "outcome", "covariate")
_MAY_DIFFER = ("seed", "n_jobs", "progress", "n_boot", "n_sim", "method", "ignore")
_LEARNING = (*LEARNT, "mean", "median", "std", "quantile", "nanquantile", "percentile", "nanpercentile")


class Comparable:
    """An option of a loaded fit that knows how to compare itself with the original."""


def pool(results: Iterable[Results]) -> PooledResults:
    """Combines the fits of one model to multiply imputed data, by Rubin's rules.

    Parameters
    ----------
    results
        Two or more fits, one to each imputed copy, with the same formula and options.

    Returns
    -------
    PooledResults

    Examples
    --------
    >>> import causalregimes as cr
    >>> import numpy as np
    >>> sim, random = cr.datasets.start_stop(), np.random.default_rng(0)
    >>> copies = [sim.data.assign(L=sim.data.L + random.normal(0, 0.1, len(sim.data))) for _ in range(3)]
    >>> pooled = cr.pool(cr.fit(sim.formula, copy, **sim.options) for copy in copies)
    >>> bool(pooled.fmi.between(0, 1).all())
    True
    """
    given = results.values() if isinstance(results, Mapping) else results
    fits = list(given) if isinstance(given, Iterable) and not isinstance(given, pd.DataFrame) else []
    if len(fits) < 2 or not all(isinstance(res, Results) for res in fits):
        raise OptionError("pool() takes a list of two or more fitted models, one for each imputed copy of the data.")
    for number, res in enumerate(fits[1:], 2):
        if difference := _difference(fits[0], res):
            raise OptionError(
                f"Fit {number} differs from the first in {difference}, so they estimate different things. Fit the same "
                "model to each imputed copy."
            )
    if not all(res._inference.has_errors for res in fits):
        raise OptionError("Rubin's rules need each fit's standard errors, and these have none. Use method='dr'.")
    ignore = frozenset.intersection(*(res._fit.panel.usage.ignore for res in fits))
    return PooledResults(fits, emit(_check_copies(fits), ignore))


def _difference(first: Results, other: Results) -> str | None:
    if first._fit.panel.usage.formula != other._fit.panel.usage.formula:
        return "its formula"
    if first.method != other.method:
        return "its method"
    for name in (name for name in {**first._options, **other._options} if name not in _MAY_DIFFER):
        if comparable(first._options.get(name)) != comparable(other._options.get(name)):
            return f"{name}="
    odd = [name for name in (*first._names, *other._names) if (name in first._names) != (name in other._names)]
    return None if first._names == other._names else f"its terms ({first_few(odd) or 'their order'})"


def comparable(option: Any, depth: int = 0) -> Any:
    """An object is known by what it holds, so one that is made anew for each copy, or unpickled, counts as the same."""
    inner = partial(comparable, depth=depth)
    if isinstance(option, Comparable):
        return option
    if isinstance(option, Mapping | pd.DataFrame):
        return [(name, inner(value)) for name, value in option.items()]
    if isinstance(option, str):
        return "".join(option.split())
    if isinstance(option, list | tuple | range | pd.Series) or (isinstance(option, np.ndarray) and option.ndim):
        return list(map(inner, option))
    if isinstance(option, set | frozenset):
        return sorted(map(repr, option))
    if iscode(code := getattr(option, "__code__", option)):
        return code.co_code, code.co_names, [inner(c) if iscode(c) else repr(c) for c in code.co_consts]
    if isinstance(option, partial):
        return inner([option.func, option.args, option.keywords])
    if is_estimator(option):  # its repr leaves out the middle of a long list of settings
        return type(option).__name__, inner(option.get_params(deep=False))
    if hasattr(option, "link"):
        return type(option), type(option.link)
    if hasattr(option, "rvs") and hasattr(option, "dist"):  # one of SciPy's distributions, as in a random search
        return type(option.dist).__name__, inner([option.args, option.kwds])
    if np.isscalar(option) and not pd.isna(option):
        return option
    if not _ADDRESS.search(text := repr(option)):
        return text
    state = getattr(option, "__dict__", {}) if depth < _DEEPEST else {}
    return _ADDRESS.sub("", text), comparable(state, depth + 1)


def _check_copies(fits: list[Results]) -> Findings:
    findings = Findings()
    if all(np.array_equal(res._params, fits[0]._params) for res in fits):
        findings.add("identical-imputations")
    if len({res.nobs for res in fits}) > 1:
        findings.add("imputations-differ-in-size")
    first, *others = map(constants_of, fits)
    if moved := [name for name, value in first.items() if any(other.get(name) != value for other in others)]:
        findings.add("imputations-differ-in-constants", variables=moved)
    if learnt := [term for term, columns in learnt_columns(fits[0]._fit.panel).items() if _may_differ(fits, columns)]:
        findings.add("imputations-differ-in-knots", term=learnt[0])
    return findings


@singledispatch  # a loaded fit registers its own
def constants_of(res: Results) -> dict[str, str]:
    """Digests of the numbers and labels that define the estimand, and come from outside the data."""
    usage, regimes = res._fit.panel.usage, res._options.get("regimes")
    models = [c for c in (usage.formula.clauses if usage.formula else ()) if c.label in _NUISANCE]
    others = {id(e) for clause in models for e in clause.inputs()}
    names = {name for e in usage.expressions if id(e) not in others for name in e.names}
    constants = {name: value for name, value in usage.constants.items() if name in names}
    for option in (*res._options.values(), *(regimes.values() if isinstance(regimes, Mapping) else ())):
        if isfunction(option):
            given = {name: parameter.default for name, parameter in signature(option).parameters.items()}
            with suppress(ValueError):  # a variable that was since deleted
                constants |= given | dict(getclosurevars(option).nonlocals)
    return {name: digest(str(value)) for name, value in constants.items() if np.isscalar(value)}


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode(errors="backslashreplace")).hexdigest()[:16]


def learnt_columns(panel: Panel) -> dict[str, list[str]]:
    """The structural model's terms that learn something from the data, each with the columns that it reads."""
    formula = panel.usage.formula
    return {
        term.text: sorted(columns_of([term], panel.names))
        for clause in (formula.structure if formula else ())
        for term in clause.inputs()
        if learns_breaks(term, panel.usage.constants) or any(name.split(".")[-1] in _LEARNING for name in term.names)
    }


def _may_differ(fits: list[Results], columns: list[str]) -> bool:
    try:
        first, *others = (checksums_of(res, columns) for res in fits)
    except OptionError:  # a pickle of a fit to a Dask frame holds no data
        return True
    return any(other != first for other in others)


@singledispatch  # a loaded fit registers its own
def checksums_of(res: Results, columns: list[str]) -> list[str]:
    return [f"{checksum % 2**64:016x}" for checksum in res._ask(partial(_checksums, columns))]


def _checksums(columns: list[str], res: Results) -> list[int]:
    """They depend on neither the order of the rows nor their partitions."""

    def checksums() -> list[int]:
        panel = res._fit.panel
        frame = panel.frame[columns].iloc[np.unique(panel.source[panel.owns(panel.layout.all)])]
        values = (column.astype(float) + 0 if column.dtype.kind in "biuf" else column for _, column in frame.items())
        return [sum(pd.util.hash_pandas_object(column, index=False).tolist()) for column in values]

    return total("the columns' checksums", checksums)
