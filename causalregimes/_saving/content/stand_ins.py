"""The parts of a loaded fit, which are of the live fit's own classes and so run the same code.

Each has only the attributes that the file gives it. To ask for any other is to need the rows, and is refused.
"""

from functools import cache
from typing import Any, NoReturn, TypeVar, cast

from causalregimes._core.errors import OptionError
from causalregimes._core.refusing import refusing_subclass

T = TypeVar("T")


def refuse(reason: str = "This result needs the subjects' rows.", cure: str = "") -> NoReturn:
    raise OptionError(f"{reason} A saved fit does not hold them. {cure or 'Ask the original fit, where the data are.'}")


def stand_in(kind: type[T], /, **attributes: Any) -> T:
    part: Any = object.__new__(_refusing(kind, frozenset(attributes)))  # type: ignore[arg-type]
    vars(part).update(attributes)
    return cast(T, part)


@cache
def _refusing(kind: type, given: frozenset[str]) -> type:
    return refusing_subclass(kind, refuse, given, __repr__=object.__repr__)
