"""`load`, which reads a fit that was saved without its subjects."""

import re
import sys
from collections.abc import Mapping
from os import PathLike
from typing import Any

from causalregimes._core.errors import DataError, OptionError
from causalregimes._core.files import read_path
from causalregimes._formula.values import Invalid
from causalregimes._pool.results import PooledResults
from causalregimes._saving.backends.aft import LoadedAFTResults
from causalregimes._saving.backends.msm import LoadedCoxResults, LoadedMSMResults
from causalregimes._saving.backends.shared import Loaded
from causalregimes._saving.backends.snmm import LoadedSNMMResults
from causalregimes._saving.content.values import Damaged, Field
from causalregimes._saving.content.words import read_findings
from causalregimes._saving.file import read_content

_KINDS: dict[str, type[Loaded]] = {
    "msm": LoadedMSMResults,
    "cox": LoadedCoxResults,
    "blip": LoadedSNMMResults,
    "aft": LoadedAFTResults,
}


def load(path: str | PathLike[str], functions: Mapping[str, Any] | None = None) -> Any:
    """Reads a fit that `save` wrote.

    It gives the same tables, contrasts, curves and predictions for new data as the original, and goes into `pool`,
    `compare` and `summary_col`. What needs the subjects' rows, such as `weights` or `balance`, is an `OptionError`.
    Neither loading nor using it runs anything from the file but the formula's harmless built-in functions.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        Your own functions that the structural model calls, under the names that the formula uses, as in
        `{"age_band": age_band}`. An aft() model's own rate goes under "rate". They are needed only for new data, and an
        error then names any that is missing. One that gives other results than the original did is an error too.

    Returns
    -------
    MSMResults, SNMMResults, AFTResults or PooledResults
        It is of the same class as the fit that was saved.

    Examples
    --------
    >>> import causalregimes as cr
    >>> import pathlib, tempfile
    >>> sim = cr.datasets.azt_trial()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cr.fit(sim.formula, sim.data, **sim.options).save(path := pathlib.Path(folder, "rule.json"))
    ...     rule = cr.load(path)
    >>> rule.recommend({"X1": [150, 400]})["treatment"].tolist()
    [1, 0]
    """
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(isinstance(name, str) for name in functions):
        raise OptionError("functions= takes a dict from names to your own functions, as in {'age_band': age_band}.")
    res = _opened(path, dict(functions))
    for fit in res._fits if isinstance(res, PooledResults) else [res]:
        for example in fit._examples:
            example.check(functions)
    return res


def _opened(path: str | PathLike[str], functions: Mapping[str, Any]) -> Any:
    file, content = read_path(path), None
    try:
        return restored(Field(content := read_content(file)), functions)
    except Damaged as error:
        problem = str(error)
    except (
        Invalid,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        StopIteration,
        RecursionError,
    ) as error:
        if content is None and isinstance(error, DataError):
            raise
        problem = f"its parts do not fit together ({type(error).__name__}: {error})"
    if content and _release(content.get("version")) > _release(sys.modules["causalregimes"].__version__):
        raise DataError(
            f"'{path}' was saved by causalregimes {content['version']}, and holds something that this earlier version "
            f"cannot read: {problem}. Upgrade the package to open it."
        )
    raise DataError(f"'{path}' is damaged, or is no saved fit: {problem}. Copy it again, or save the fit again.")


def _release(version: Any) -> list[int]:
    return [int(number) for number in re.findall(r"\d{1,9}", str(version))[:3]]


def restored(saved: Field, functions: Mapping[str, Any]) -> Any:
    if saved["kind"].text() not in (*_KINDS, "pooled"):
        raise Damaged(f"its kind is {saved['kind'].text()!r}, which only a later version of causalregimes could know")
    if saved["kind"].text() != "pooled":
        return _KINDS[saved["kind"].text()](saved, functions)
    fits = [_KINDS[fit["kind"].choice(_KINDS)](fit, functions) for fit in saved["fits"]]
    saved["fits"].require(len(fits) > 1 and all(fit._names == fits[0]._names for fit in fits), "two or more, alike")
    return PooledResults(list(fits), read_findings(saved["findings"]))
