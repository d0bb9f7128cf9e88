"""The package's errors and warnings, and the helpers that word them."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice


class CausalRegimesError(ValueError):
    """The base of every error that the package raises.

    >>> import causalregimes as cr
    >>> issubclass(cr.DataError, cr.CausalRegimesError)
    True
    """


class FormulaError(CausalRegimesError):
    """The formula, or a rule, cannot be read or does not match the data's columns."""


class OptionError(CausalRegimesError):
    """An option is unknown, has a value that it cannot take, or does not apply."""


class DataError(CausalRegimesError):
    """The data cannot be used as they are."""


class EstimationError(CausalRegimesError):
    """A model cannot be fitted to these data."""


class MissingExtra(CausalRegimesError, ImportError):
    """An optional library is not installed."""


class PositivityWarning(UserWarning):
    """The data hold little or no information on some treatment or regime."""


class ConvergenceWarning(UserWarning):
    """A fit is unstable, or its usual standard errors are not to be trusted."""


class DataWarning(UserWarning):
    """The data or the formula probably do not mean what was intended."""


class SeparationWarning(PositivityWarning, ConvergenceWarning):
    """A probability model predicts some rows perfectly, so its coefficients diverge."""


def suggestion(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_lower = {str(option).lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def first_few(items: Iterable[object], most: int = 5) -> str:
    """The first items, joined by commas, with an ellipsis if there are more."""
    shown = [str(item) for item in islice(items, most + 1)]
    return ", ".join([*shown[:most], "..."] if len(shown) > most else shown)


def counted(count: float, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
