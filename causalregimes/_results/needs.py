"""What each method of the results needs, so that a fit that does not hold its rows knows how to serve it."""

from collections.abc import Callable
from enum import Enum, auto
from functools import wraps
from inspect import getattr_static, signature
from typing import Any, NamedTuple, Protocol, TypeVar, cast

from causalregimes._core.memory import explains_lack_of_memory
from causalregimes._panel.reading.cohort import is_dask

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class Need(Enum):
    ESTIMATES = auto()
    """The coefficients, their covariance and the fit's description. Anything else comes from other declared methods."""
    SUMS = auto()
    """Sums over the subjects, each taken with `total`."""
    ROWS = auto()
    """Every subject's rows, at hand."""


ESTIMATES, SUMS, ROWS = Need


class Declaration(NamedTuple):
    need: Need
    with_newdata: Need


def needs(need: Need, *, with_newdata: Need | None = None) -> Callable[[F], F]:
    """Declares what a method needs, and has it explain a lack of memory. For a property, it goes below `@property`."""

    def declare(method: F) -> F:
        vars(method)["declaration"] = Declaration(need, with_newdata or need)
        return cast(F, explains_lack_of_memory(method))

    return declare


def declaration_of(kind: type, name: str) -> Declaration | None:
    """A method that overrides another does not inherit its declaration."""
    member = getattr_static(kind, name)
    return getattr(member.fget if isinstance(member, property) else member, "declaration", None)


class WithoutRows(Protocol):
    def _ask(self, question: Callable[[Any], T]) -> T:
        """The answer of the ordinary results to a question that takes sums over the subjects."""

    def _with_rows(self, reason: str) -> Any:
        """The ordinary results of the same fit, with its rows. `reason` is a sentence that says what needs them."""


W = TypeVar("W", bound=WithoutRows)


def without_rows(kind: type[W]) -> type[W]:
    """Makes each method that a class inherits follow its declaration. A public one that has none gets the rows."""
    for name in set(dir(kind)) - set(vars(kind)):
        follow_declaration(kind, name, SUMS)
    return kind


def follow_declaration(kind: type, name: str, sums: Need) -> None:
    """`sums` is what a sum over the subjects needs there: a loaded fit either holds it, or would need the rows."""
    declaration = declaration_of(kind, name) or (None if name.startswith("_") else Declaration(ROWS, ROWS))
    declaration = declaration and Declaration(*(sums if need is SUMS else need for need in declaration))
    if declaration and declaration != (ESTIMATES, ESTIMATES):
        setattr(kind, name, _following(declaration, name, getattr_static(kind, name)))


def _at_hand(argument: Any) -> Any:
    """New data go to every partition whole."""
    return argument.compute() if is_dask(argument) else argument


def _following(declaration: Declaration, name: str, member: Any) -> Any:
    method = member if callable(member) else member.__get__
    title = name.lstrip("_") + ("()" if callable(member) else "")

    def serve(self: WithoutRows, /, *args: Any, **options: Any) -> Any:
        need, what = declaration.need, title
        if declaration.with_newdata is not need:
            if signature(method).bind(self, *args, **options).arguments.get("newdata") is None:
                what = f"Without newdata, {title}"
            else:
                need = declaration.with_newdata
        if need is ROWS:
            whole = getattr(self._with_rows(f"{what} needs all the rows at once."), name)
            return whole(*args, **options) if callable(member) else whole
        if need is ESTIMATES:
            return method(self, *args, **options)
        if callable(member):
            args, options = tuple(map(_at_hand, args)), {key: _at_hand(value) for key, value in options.items()}
            return self._ask(lambda res: getattr(res, name)(*args, **options))
        return self._ask(lambda res: getattr(res, name))

    return wraps(member)(serve) if callable(member) else property(serve, doc=member.__doc__)
