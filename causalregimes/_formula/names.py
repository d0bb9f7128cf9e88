"""What each name in an expression stands for: a column, its history, or something of the caller's."""

import ast
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from inspect import CO_OPTIMIZED
from math import isfinite
from numbers import Real
from types import FrameType
from typing import Any, NamedTuple

from causalregimes._core.errors import FormulaError, suggestion
from causalregimes._formula import functions
from causalregimes._formula.syntax.chains import unparse
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._formula.syntax.terms import Terms

HISTORY = ("lag", "cum", "cummean", "baseline", "ever", "since")
RUNNING = frozenset({"cum", "cummean", "ever", "since"})
"""The history functions that read every row so far, unless they have a window."""
WINDOWED = RUNNING - {"since"}
FOLLOWUP, TRIAL = "followup", "trial"
"""In a sequence of trials: the rows since a trial's start, and the time of that start."""
Scope = Mapping[str, Any]
"""The caller's variables that a formula mentions, as they were when it was written."""

_CONSTANTS = {"inf": "Inf", "T": "TRUE", "F": "FALSE", "NULL": "None"}
_LAGGED = re.compile(r"(.+)_lag([1-9][0-9]*)?")


class Use(NamedTuple):
    """A column that an expression reads, and the history functions through which it does, with their windows."""

    column: str
    through: frozenset[str]

    @property
    def windows(self) -> frozenset[str]:
        return frozenset(word for word in self.through if word.startswith("window "))


def capture(frame: FrameType | None, expressions: Iterable[Expression]) -> Scope:
    roots = {name.split(".")[0] for expression in expressions for name in expression.names}
    if frame is None:
        return {}
    # Reading a function's locals leaves a copy of them all, which would keep an earlier fit alive until it returns.
    code = frame.f_code
    needs_locals = not code.co_flags & CO_OPTIMIZED or roots & {*code.co_varnames, *code.co_cellvars, *code.co_freevars}
    layers = (frame.f_globals, frame.f_locals if needs_locals else {})
    return {name: layer[name] for layer in layers for name in roots if name in layer}


def as_lag(name: str, columns: Collection[str]) -> tuple[str, int] | None:
    """The column and the distance, if the name is short for a lag."""
    match = None if name in columns else _LAGGED.fullmatch(name)
    return (match[1], int(match[2] or 1)) if match and match[1] in columns else None


def quoted_name(node: ast.AST) -> str | None:
    """The name in patsy's Q("name")."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def method_of(name: str, columns: Collection[str]) -> tuple[str, list[str]] | None:
    """The column and its attributes, for a name such as x.clip or x.dt.year."""
    parts = name.split(".")
    for cut in range(len(parts) - 1, 0, -1):
        owner = ".".join(parts[:cut])
        if owner in columns or as_lag(owner, columns):
            return owner, parts[cut:]
    return None


def uses(expression: Expression, columns: Collection[str]) -> set[Use]:
    return {use for _, use in _reads(expression.tree, columns, frozenset()) if use}


def uses_of(expressions: Iterable[Expression], columns: Collection[str]) -> set[Use]:
    return {use for expression in expressions for use in uses(expression, columns)}


def reads_current(factor: Expression, treatment: str, columns: Collection[str]) -> bool:
    past = {"lag", "filled lag"}
    return any(use.column == treatment and past.isdisjoint(use.through) for use in uses(factor, columns))


def window_of(node: ast.AST) -> ast.expr | None:
    """The 6 of ever(x, 6)."""
    match node:
        case ast.Call(func=ast.Name(id=name), args=[_, window]) if name in WINDOWED:
            return window
    return None


def window_length(node: ast.AST, scope: Scope) -> int | None:
    """The rows in a call's window, if it has one that is a number or a variable of the caller's."""
    window = window_of(node)
    length = scope.get(window.id) if isinstance(window, ast.Name) else getattr(window, "value", None)
    return int(length) if isinstance(length, Real) and isfinite(length) else None  # type: ignore[call-overload]


def is_offset(factor: Expression, scope: Scope) -> bool:
    """Whether it is a call of offset(), and the caller has no function of that name."""
    return getattr(getattr(factor.tree, "func", None), "id", "") == "offset" and not callable(scope.get("offset"))


def without_offsets(terms: Terms, scope: Scope) -> Terms:
    return replace(terms, terms=tuple(term for term in terms.terms if not any(is_offset(e, scope) for e in term)))


def check_offsets(formula: Formula, scope: Scope) -> None:
    """Refuses an offset that is no term of a regression."""
    clauses = (*formula.clauses, *(formula.structure if formula.backend == "msm" else ()))
    of_regressions = {id(factor) for clause in clauses for factor in clause.factors}
    for offset in (e for e in formula.expressions() if is_offset(e, scope) and id(e) not in of_regressions):
        raise offset.error(
            "An offset is a term of a marginal structural model or of a clause's regression, and has no meaning in "
            "blip(), in aft(), in a rule or on the left of a ~. Remove it."
        )


def lag_distances(node: ast.AST, column: str, scope: Scope | None = None) -> Iterator[int]:
    """How many rows back it reads the column, each time that it does. A window counts by its two ends."""
    if isinstance(node, ast.Name):
        lagged = as_lag(node.id, [column])
        yield from [0] if node.id == column else lagged[1:] if lagged else ()
    back = 0
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "lag":
        given = [*node.args[1:2], *(keyword.value for keyword in node.keywords if keyword.arg != "fill")]
        back = next((k.value for k in given if isinstance(k, ast.Constant) and isinstance(k.value, int)), 1)
    ends = {back, back + (window_length(node, scope or {}) or 1) - 1}
    for child in ast.iter_child_nodes(node):
        yield from (end + distance for distance in lag_distances(child, column, scope) for end in ends)


def nearer_lags(expression: Expression, columns: Collection[str], scope: Scope, n_steps: int) -> Iterator[Expression]:
    """For each of these columns that it reads k rows back, the lags from 1 to k - 1, as far as the data reach."""
    for column in columns:
        farthest = min(max(lag_distances(expression.tree, column, scope), default=0), n_steps)
        yield from (expression_from(f"lag(`{column}`, {k})") for k in range(1, farthest))


def outside_names(expression: Expression, columns: Collection[str]) -> set[str]:
    """The names of values, not functions, that are no column."""
    return {name for name, use in _reads(expression.tree, columns, frozenset()) if use is None}


def _reads(node: ast.AST, columns: Collection[str], through: frozenset[str]) -> Iterator[tuple[str, Use | None]]:
    name = node.id if isinstance(node, ast.Name) else quoted_name(node)
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not name:
        children.remove(node.func)
        if node.func.id in HISTORY:
            has_fill = len(node.args) > 2 or any(keyword.arg == "fill" for keyword in node.keywords)
            through |= {"filled lag" if has_fill else node.func.id}
            if window := window_of(node):
                through |= {f"window {unparse(window)}"}
        elif method := method_of(node.func.id, columns):
            children.append(ast.Name(method[0]))
    if name is None:
        for child in children:
            yield from _reads(child, columns, through)
    elif name in columns:
        yield name, Use(name, through)
    elif lagged := as_lag(name, columns):
        yield name, Use(lagged[0], through | {"lag"})
    elif (method := method_of(name, columns)) and method[1][0] in ("dt", "str", "cat", "values"):
        yield from _reads(ast.Name(method[0]), columns, through)
    else:
        yield name, None


def from_outside(name: str, scope: Scope, as_function: bool = False) -> Any:
    """The caller's object of this name, else the built-in one. Raises `LookupError` if there is neither."""
    root, *attributes = name.split(".")
    for look_up in (scope.__getitem__, functions.built_in):
        try:
            target = look_up(root)
            for attribute in attributes:
                target = getattr(target, attribute)
        except (KeyError, AttributeError):
            continue
        # The math module's functions share NumPy's names, but take no column.
        if not as_function or (callable(target) and getattr(target, "__module__", "") != "math"):
            return target
    raise LookupError(name)


def unknown_name(expression: Expression, name: str, columns: Collection[str]) -> FormulaError:
    lagged = [f"{column}_lag" for column in columns] if "_l" in name.lower() else []
    hint = suggestion(name, [*columns, *lagged]) or " Check the spelling; a regime's index goes in grid=."
    if name == "regime":
        hint = " It stands for the keys of a dict, as in regimes={'never': 0, 'always': 1}. A list is one regime."
    if name in _CONSTANTS and not suggestion(name, columns):
        hint = f" For the constant, write {_CONSTANTS[name]}."
    if name in (FOLLOWUP, TRIAL):
        hint = " It exists only with a trials: clause, and only in the structural model and in a regime's rule."
    return expression.error(f"'{name}' is not a column of the data.{hint}", name)


def check_names(expressions: Iterable[Expression], columns: Collection[str], scope: Scope) -> None:
    for expression in expressions:
        for name in sorted(outside_names(expression, columns)):
            try:
                from_outside(name, scope)
            except LookupError:
                raise unknown_name(expression, name, columns) from None
