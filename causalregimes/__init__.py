"""Causal effects of treatments that change over time, from a one-line formula.

The names below, and those of `causalregimes.datasets`, are the whole public interface.
"""

import importlib as _importlib
import typing as _typing

from causalregimes._core.errors import (
    CausalRegimesError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    OptionError,
    PositivityWarning,
)
from causalregimes._regimes.weights import regimes as _weights  # noqa: F401 (the backends share it)
from causalregimes._spec import ModelSpec, fit

if _typing.TYPE_CHECKING:
    from causalregimes import datasets
    from causalregimes._aft.report.results import AFTResults
    from causalregimes._msm.cross_validation import cross_validate
    from causalregimes._msm.report.results import MSMResults
    from causalregimes._pool.pool import pool
    from causalregimes._pool.results import PooledResults
    from causalregimes._registry.person_time import person_time
    from causalregimes._results.base import Results
    from causalregimes._results.effects.compare import compare
    from causalregimes._results.effects.forest import forest
    from causalregimes._results.side_by_side import summary_col
    from causalregimes._saving.load import load
    from causalregimes._snmm.report.results import SNMMResults

__version__ = "0.2.0"

__all__ = [
    "AFTResults",
    "CausalRegimesError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "EstimationError",
    "FormulaError",
    "MSMResults",
    "ModelSpec",
    "OptionError",
    "PooledResults",
    "PositivityWarning",
    "Results",
    "SNMMResults",
    "compare",
    "cross_validate",
    "datasets",
    "fit",
    "forest",
    "load",
    "person_time",
    "pool",
    "summary_col",
]

# A backend is loaded when it is first used, which keeps the import quick.
_LATER = {
    "AFTResults": "_aft.report.results",
    "MSMResults": "_msm.report.results",
    "PooledResults": "_pool.results",
    "pool": "_pool.pool",
    "Results": "_results.base",
    "SNMMResults": "_snmm.report.results",
    "compare": "_results.effects.compare",
    "forest": "_results.effects.forest",
    "load": "_saving.load",
    "cross_validate": "_msm.cross_validation",
    "person_time": "_registry.person_time",
    "summary_col": "_results.side_by_side",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not _typing.TYPE_CHECKING:  # a type checker would let any name pass

    def __getattr__(name: str) -> object:
        if name == "datasets":
            return _importlib.import_module("causalregimes.datasets")
        if name not in _LATER:
            raise AttributeError(f"module 'causalregimes' has no attribute '{name}'")
        return getattr(_importlib.import_module(f"causalregimes.{_LATER[name]}"), name)
