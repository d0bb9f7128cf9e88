"""Explains a lack of memory by what was large.

Only the outermost public function does so. Within the package it stays a plain `MemoryError`, so that no handler takes
it for a model that cannot be fitted.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

from causalregimes._core.errors import OutOfMemory, counted, listed

P = ParamSpec("P")
T = TypeVar("T")
_MANY = 20


class Width(NamedTuple):
    """A model's number of columns, and the factor that has the most."""

    columns: int = 0
    model: str = ""
    factor_columns: int = 0
    factor: str = ""


@dataclass
class Sizes:
    """How large an analysis is, as far as it is known yet. The parts of a fit note theirs in `sizes()`."""

    rows: int = 0
    subjects: int = 0
    times: int = 0
    regimes: int = 0
    widest: Width = field(default_factory=Width)
    n_jobs: int | None = None

    def described(self) -> list[str]:
        counts = {"row": self.rows, "subject": self.subjects, "time": self.times, "regime": self.regimes}
        known = [counted(count, noun) for noun, count in counts.items() if count]
        sentences = [f"The analysis has {listed(known)}."] if known else []
        columns, model, factor_columns, factor = self.widest
        if columns:
            of_factor = f", and its widest factor is {factor}, with {factor_columns:,}" if factor_columns > 1 else ""
            sentences.append(f"The widest model so far is {model}, with {counted(columns, 'column')}{of_factor}.")
        return sentences

    def cures(self) -> list[str]:
        cures = {
            f"give {self.widest.factor} fewer columns": self.widest.factor_columns >= _MANY,
            "use fewer terms": self.widest.columns - self.widest.factor_columns >= _MANY,
            "compare fewer regimes at once": self.regimes >= _MANY,
            "use longer intervals": self.times >= _MANY or not self.rows,
            "lower n_jobs": self.n_jobs not in (None, 1),
            "drop the columns that are not used": True,
        }
        return [cure for cure, applies in cures.items() if applies]


_SIZES: ContextVar[Sizes | None] = ContextVar("sizes", default=None)


def sizes() -> Sizes:
    """Those of the analysis that is under way."""
    return _SIZES.get() or Sizes()


def explains_lack_of_memory(function: Callable[P, T]) -> Callable[P, T]:
    """For a public function. A method of a fit's results starts from their `_sizes`."""

    @wraps(function)
    def explaining(*args: P.args, **options: P.kwargs) -> T:
        if _SIZES.get():
            return function(*args, **options)
        owner: Any = args[0] if args else None
        token = _SIZES.set(known := replace(getattr(owner, "__dict__", {}).get("_sizes") or Sizes()))
        try:
            return function(*args, **options)
        except MemoryError as error:
            request = str(error).rstrip(".")
        finally:
            _SIZES.reset(token)
        # Raised out here, it does not hold the first error, whose traceback holds the arrays.
        raise OutOfMemory(_message(request, known))

    return explaining


def _message(request: str, known: Sizes) -> str:
    return " ".join(
        [
            f"The memory ran out. {request}." if request else "The memory ran out.",
            *known.described(),
            f"To need less, {listed(known.cures())}. Or take a random sample of the subjects, or use more memory.",
            "person_time() and most marginal structural models also take a Dask frame, one partition at a time.",
        ]
    )


@contextmanager
def ignoring_errors() -> Iterator[None]:
    """Like `suppress(Exception)`, except that a lack of memory says nothing about what was tried, and is passed on."""
    try:
        yield
    except MemoryError:
        raise
    except Exception:
        pass
