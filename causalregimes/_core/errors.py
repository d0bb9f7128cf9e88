"""The package's errors and warnings, and the helpers that word them."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice
from typing import Any

_RESERVED = frozenset({"and", "or", "not", "in", "if", "else", "True", "False", "None", "TRUE", "FALSE"})


class CausalRegimesError(ValueError):
    """The base of every error that the package raises.

    Catch it to handle any fit that is refused or fails. It is also a `ValueError`.

    Examples
    --------
    >>> import causalregimes as cr
    >>> issubclass(cr.DataError, cr.CausalRegimesError)
    True
    """

    _problem: str | None = None
    _causes: tuple[object, ...] = ()
    """If findings may explain it: its own text, and those findings."""
    _read_as_numbers: frozenset[str] = frozenset()
    """The names that were to give numbers, if it is about text among them."""

    def _explain(self, causes: Iterable[object]) -> None:
        """Ends its text with these findings."""
        self._problem, self._causes = self._problem or str(self), tuple(causes)
        self.args = ("\n".join([self._problem, *map(str, self._causes)]),)


class FormulaError(CausalRegimesError):
    """The formula, or a rule, cannot be read or does not match the data's columns.

    The message points at the place, and suggests the nearest name if one seems to be misspelt.

    Examples
    --------
    >>> import causalregimes as cr
    >>> cr.ModelSpec("Y ~ A | traet: A ~ L")
    Traceback (most recent call last):
    causalregimes._core.errors.FormulaError: ...Did you mean 'treat'?...
    """


class OptionError(CausalRegimesError):
    """An option is unknown, has a value that it cannot take, or does not apply.

    A results method raises it too, if it is asked for something that this kind of fit cannot give.

    Examples
    --------
    >>> import causalregimes as cr
    >>> cr.ModelSpec("Y ~ A | treat: A ~ L", optimal=False)
    Traceback (most recent call last):
    causalregimes._core.errors.OptionError: 'optimal' does not apply to a marginal structural model. ...
    """


class DataError(CausalRegimesError):
    """The data cannot be used as they are.

    Typical causes are a missing value that a model needs, and two rows with the same id and time. The message names
    the column and the first subjects.

    Examples
    --------
    >>> import causalregimes as cr
    >>> cr.fit("Y ~ A | treat: A ~ L", {"Y": [1, 2], "A": [0, 1], "L": [0.5, None]})
    Traceback (most recent call last):
    causalregimes._core.errors.DataError: 'L' is missing on 1 row...
    """


class EstimationError(CausalRegimesError):
    """A model cannot be fitted to these data.

    For example, the structural model's terms are collinear, or an estimating equation has no solution. If the
    memory ran out, the error is also a `MemoryError`, and says what was large.

    Examples
    --------
    >>> import causalregimes as cr
    >>> cr.fit("Y ~ A + I(2*A) | treat: A ~ 1", {"Y": [1, 2, 3, 5], "A": [0, 0, 1, 1]})
    Traceback (most recent call last):
    causalregimes._core.errors.EstimationError: In the structural model, 'I(2 * A)' is aliased...
    """


class OutOfMemory(EstimationError, MemoryError):
    """An array could not be allocated. The message says what was large."""


class MissingExtra(CausalRegimesError, ImportError):
    """An optional library is not installed."""


class NamedWarning(UserWarning):
    """The base of the package's warnings."""

    name: str = ""
    """What `ignore=` and the manual call this warning, such as "few-followers"."""


class PositivityWarning(NamedWarning):
    """The data hold little or no information on some treatment or regime.

    For example, nobody follows a regime, or a few large weights leave a tiny effective sample. For a marginal
    structural model, `positivity()` shows where. The warning also stays in the summary.

    Attributes
    ----------
    name : str
        The name under which the manual explains this warning, and by which `ignore=` silences it.

    Examples
    --------
    >>> import causalregimes as cr
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=cr.PositivityWarning):  # stop at it
    ...     res = cr.fit("Y ~ cum(A) | treat: A ~ L", cr.datasets.start_stop().data, id="id", time="t")
    """


class ConvergenceWarning(NamedWarning):
    """A fit is unstable, or its usual standard errors are not to be trusted.

    For example, an estimating equation has several solutions, or many of an optimal regime's decisions are close
    calls. A fit's warning also stays in its summary.

    Attributes
    ----------
    name : str
        The name under which the manual explains this warning, and by which `ignore=` silences it.

    Examples
    --------
    >>> import causalregimes as cr
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=cr.ConvergenceWarning):  # stop at it
    ...     res = cr.fit("Y ~ cum(A) | treat: A ~ L", cr.datasets.start_stop().data, id="id", time="t")
    """


class DataWarning(NamedWarning):
    """The data or the formula probably do not mean what was intended.

    For example, a column seems to hold a code such as 999 for missing values, or treatment changes on rows that the
    propensity score model leaves out. The fit goes ahead as written, so its numbers may be wrong.

    Attributes
    ----------
    name : str
        The name under which the manual explains this warning, and by which `ignore=` silences it.

    Examples
    --------
    >>> import causalregimes as cr
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=cr.DataWarning):  # it stays in the summary
    ...     res = cr.fit("Y ~ cum(A) | treat: A ~ L", cr.datasets.start_stop().data, id="id", time="t")
    """


class SeparationWarning(PositivityWarning, ConvergenceWarning):
    """A probability model predicts some rows perfectly, so its coefficients diverge."""


def suggestion(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_lower = {str(option).lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def as_code(name: object) -> str:
    """A column's name as a formula must spell it, so that code in a message can be pasted."""
    text = str(name)
    return text if re.fullmatch(r"[^\W\d][\w.]*", text) and text not in _RESERVED else f"`{text}`"


def lag_as_code(name: object) -> str:
    """The same for its lag."""
    return as_code(f"{name}_lag")


def first_few(items: Iterable[object], most: int = 5) -> str:
    """The first items, joined by commas, with an ellipsis if there are more."""
    shown = [str(item) for item in islice(items, most + 1)]
    return ", ".join([*shown[:most], "..."] if len(shown) > most else shown)


def counted(count: float, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[Any]) -> str:
    """'a, b and c'."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last
