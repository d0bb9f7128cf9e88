"""Causal effects of treatments that change over time, from a one-line formula.

The names below, and those of `causalregimes.datasets`, are the whole public interface.
"""

from causalregimes import datasets
from causalregimes._errors import (
    CausalRegimesError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    OptionError,
    PositivityWarning,
)
from causalregimes._results.aft import AFTResults
from causalregimes._results.base import Results
from causalregimes._results.msm import MSMResults
from causalregimes._results.selection import cross_validate
from causalregimes._results.snmm import SNMMResults
from causalregimes._spec import ModelSpec, fit

__version__ = "0.1.0"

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
    "PositivityWarning",
    "Results",
    "SNMMResults",
    "cross_validate",
    "datasets",
    "fit",
]
