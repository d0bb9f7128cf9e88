"""Evaluates an expression on rows of a panel."""

import ast
import operator
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError, DataError, FormulaError, first_few, suggestion
from causalregimes._core.partitions import NeedsAllRows, is_partitioned
from causalregimes._formula import calls, categories, functions, history, names, operators
from causalregimes._formula.functions import State
from causalregimes._formula.learnt import LEARNT
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.chains import Chain, unparse
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.table import Table
from causalregimes._formula.values import Gaps, Invalid, OutsideBreaks, TextForNumbers, Value, from_series, merged

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_CROSS_SUBJECTS = {"shift", "diff", "roll", "rolling", "expanding", "ewm", "ffill", "bfill", "pct_change"} | {
    "cumsum", "cumprod", "cummax", "cummin", "accumulate", "groupby",
}  # fmt: skip


class CheckingScope(Mapping[str, Any]):
    """A scope that sees each operation first, and may raise `Invalid`. A loaded fit's is one."""

    @abstractmethod
    def check_arithmetic(self, name: str, operands: Sequence[Value]) -> None: ...

    @abstractmethod
    def check_call(self, node: ast.expr, arguments: Sequence[Value], options: Mapping[str, Value]) -> None: ...


def evaluate(expression: Expression, table: Table, scope: Scope, state: State | None = None) -> Value:
    """The expression's value, gaps included. `state` keeps what functions learn, for later rows."""
    try:
        with np.errstate(all="ignore"):
            return _Evaluator(expression, scope, {} if state is None else state).value(expression.tree, table)
    except (CausalRegimesError, NeedsAllRows, MemoryError):
        raise
    except Invalid as error:
        raise _placed(error, expression) from None
    except Exception as error:
        raise expression.error(f"'{expression.text}' failed with {type(error).__name__}: {error}") from error


def _placed(cause: Exception, expression: Expression) -> FormulaError:
    error = expression.error(f"In '{expression.text}': {cause}")
    if isinstance(cause, TextForNumbers):
        error._read_as_numbers = frozenset(expression.names)
    return error


def complete(value: Value, table: Table, purpose: str) -> Value:
    """The value, once it is known to have no gap."""
    if value.gaps:
        raise table.gap_error(*next(iter(value.gaps.items())), purpose)
    return value


def within_breaks(value: Value, table: Table, purpose: str) -> Value:
    """The value, for a caller that allows gaps, once none of them is a number outside the breaks of a cut()."""
    outside: Gaps = {name: mask for name, mask in value.gaps.items() if isinstance(name, OutsideBreaks)}
    complete(replace(value, gaps=outside), table, purpose)
    return value


def converted(expression: Expression, value: Value, convert: Callable[[Value], Any], size: int) -> Any:
    """`convert(value)` with one entry a row."""
    try:
        if not value.per_row and np.ndim(value.data):
            raise Invalid("This must give one value for each row of the data.")
        return np.broadcast_to(convert(value), size)
    except (Invalid, TypeError, ValueError) as error:
        raise _placed(error, expression) from None


def as_numbers(expression: Expression, table: Table, scope: Scope, purpose: str, state: State | None = None) -> Any:
    """A finite number for each row."""
    value = complete(evaluate(expression, table, scope, state), table, purpose)
    data = converted(expression, value, Value.numeric, table.size)
    if not np.isfinite(data).all():
        raise table.gap_error(expression.text, ~np.isfinite(data), purpose)
    return data


def as_mask(expression: Expression, table: Table, scope: Scope, purpose: str, state: State | None = None) -> Any:
    """True or false for each row."""
    value = complete(evaluate(expression, table, scope, state), table, purpose)
    return converted(expression, value, operators.truth, table.size)


class _Evaluator:
    def __init__(self, expression: Expression, scope: Scope, state: State) -> None:
        self.expression, self.scope, self.state = expression, scope, state

    def memory(self, node: ast.expr) -> State:
        return self.state.setdefault((node.col_offset, node.end_col_offset), {})

    def value(self, node: ast.expr, table: Table) -> Value:
        def of(child: ast.expr) -> Value:
            return self.value(child, table)

        match node:
            case ast.Constant():
                return Value(node.value, per_row=False)
            case ast.Name():
                return self.named(node.id, table)
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return operators.negated(of(node.operand))
            case ast.UnaryOp():
                return self.arithmetic(node.op, of(node.operand))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return self.arithmetic(node.op, of(node.left), of(node.right))
            case Chain():
                so_far = of(node.operands[0])
                for op, operand in zip(node.ops, node.operands[1:], strict=True):
                    so_far = self.arithmetic(op, so_far, of(operand))
                return so_far
            case ast.BoolOp():
                join = operators.both if isinstance(node.op, ast.And) else operators.either
                return reduce(join, map(of, node.values))
            case ast.IfExp():
                return operators.choose(of(node.test), of(node.body), of(node.orelse))
            case ast.Compare():
                sides = [self.defined(side, of(side)) for side in (node.left, *node.comparators)]
                links = zip(node.ops, sides, sides[1:], node.comparators, strict=False)
                return reduce(operators.both, (self.compared(*link) for link in links))
            case ast.List() | ast.Tuple() | ast.Set():
                return self.apply(node, lambda *items: list(items), table, list(map(of, node.elts)), {})
            case ast.Attribute():
                return self.apply(node, operator.attrgetter(node.attr), table, [of(node.value)], {})
            case ast.Subscript():
                return self.apply(node, calls.item, table, [of(node.value), of(node.slice)], {})
            case ast.Call():
                return self.call(node, table)
        raise Invalid(f"A formula cannot hold '{unparse(node)}'. Put it in a function or a column.")

    def arithmetic(self, op: ast.AST, *operands: Value) -> Value:
        function = _ARITHMETIC[type(op)]
        if isinstance(self.scope, CheckingScope):
            self.scope.check_arithmetic(function.__name__, operands)
        return operators.arithmetic(function, *operands)

    def named(self, name: str, table: Table) -> Value:
        if name in table.names:
            try:
                return table.column(name)
            except Invalid as error:
                raise self.expression.error(str(error), name) from None
        if lagged := names.as_lag(name, table.names):
            return history.lag(lambda rows: rows.column(lagged[0]), table, lagged[1])
        try:
            return Value(names.from_outside(name, self.scope), per_row=False)
        except LookupError:
            if not (method := names.method_of(name, table.names)):
                raise names.unknown_name(self.expression, name, table.names) from None
        owner = self.named(method[0], table)
        attribute = operator.attrgetter(".".join(method[1]))(pd.Series(owner.data))
        return replace(from_series(pd.Series(attribute), name), gaps=owner.gaps)

    def defined(self, node: ast.expr, value: Value) -> Value:
        """Marks as gaps the rows on which arithmetic gave NaN, before a comparison hides them."""
        if isinstance(node, ast.Name) or not value.per_row or value.data.dtype.kind != "f":
            return value
        undefined = np.isnan(value.data) & ~value.missing(len(value.data))
        return replace(value, gaps=merged([value.gaps, {unparse(node): undefined}]))

    def compared(self, relation: ast.cmpop, left: Value, right: Value, node: ast.expr) -> Value:
        is_membership = isinstance(relation, ast.In | ast.NotIn)
        if is_membership and right.per_row:
            raise Invalid("'in' takes a list of values, such as [1, 2].")
        column, other = (left, right) if left.per_row else (right, left)
        constants = list(other.data) if is_membership and np.iterable(other.data) else [other.data]
        if isinstance(other.data, str):
            constants = [other.data]
        if column.per_row and column.is_text and not other.per_row:
            if "labels" not in (memory := self.memory(node)):
                operators.check_labels(column, constants)
            known: pd.Index = memory.setdefault("labels", column.data.categories)
            if len(unseen := column.data.categories.difference(known, sort=False)):
                raise DataError(f"'{self.expression.text}' never saw {first_few(unseen)}. Use {first_few(known)}.")
        if not is_membership:
            return operators.compare(_COMPARISONS[type(relation)], left, right)
        is_member = operators.member(left, constants if left.per_row else right.data)
        return is_member if isinstance(relation, ast.In) else operators.negated(is_member)

    def call(self, node: ast.Call, table: Table) -> Value:
        if quoted := names.quoted_name(node):
            return self.named(quoted, table)
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        last_word = node.func.attr if isinstance(node.func, ast.Attribute) else name.split(".")[-1]
        if last_word in _CROSS_SUBJECTS:
            raise Invalid(f"{last_word}() would run across subjects. Use lag(), cum() or a column of your own.")
        options = {str(keyword.arg): self.value(keyword.value, table) for keyword in node.keywords}
        if name in names.HISTORY and not (name in ("ever", "since") and self.function(name)):
            if not node.args:
                raise Invalid(f"{name}() needs a variable.")
            rest = [self.value(argument, table) for argument in node.args[1:]]
            return history.apply(name, lambda rows: self.value(node.args[0], rows), table, *rest, **options)
        if name == "natural" and not self.function(name):
            if len(node.args) != 1 or options or not isinstance(node.args[0], ast.Name):
                raise Invalid("natural() takes the treatment itself, as in natural(A) + 1.")
            return table.natural_value(node.args[0].id)
        if name in ("isna", "is.na"):
            table = table.as_observed()  # whether a treatment is recorded may decide whether there is a decision
        arguments = [self.value(argument, table) for argument in node.args]
        if isinstance(node.func, ast.Attribute):
            owner, path = self.value(node.func.value, table), node.func.attr
        elif not name:
            raise Invalid("Only a name can be called.")
        elif name not in ("C", "I") and (function := self.function(name)):
            if function is np.where or function is np.isnan or function is pd.isna:
                return functions.ON_VALUES["where" if function is np.where else "isna"](*arguments, **options)
            return self.apply(node, function, table, arguments, options)
        elif name in functions.ON_VALUES:
            return functions.ON_VALUES[name](*arguments, **options)
        elif name == "cut":
            is_own = self.partition_rows(node, table)
            return categories.cut(unparse(node), arguments, options, self.memory(node), is_own)
        elif name == "offset":
            if node is not self.expression.tree or len(arguments) != 1 or options:
                raise Invalid("offset() takes one value and is a term by itself, as in 'A + offset(log(years))'.")
            return operators.combined(arguments[0].numeric(), arguments[0])
        elif name == "relevel":
            return categories.relevel(arguments, options)
        elif name in LEARNT:
            plain = {key: option.data for key, option in options.items()}
            rest = [argument.data for argument in arguments[1:]]
            return functions.apply_learnt(
                lambda x: LEARNT[name](x, *rest, **plain),
                arguments[0],
                self.memory(node),
                self.partition_rows(node, table),
            )
        elif method := names.method_of(name, table.names):
            owner, path = self.named(method[0], table), ".".join(method[1])
        elif name in ("grace", "initially"):
            raise Invalid(f"{name}() is a regime's whole rule, or a branch of its where().")
        else:
            known = [*names.HISTORY, *functions.ON_VALUES, "cut", "offset", "relevel", *LEARNT, *functions.BUILT_IN]
            known += self.scope
            hint = suggestion(name, known) or " Define it before the formula."
            raise self.expression.error(f"There is no function '{name}'.{hint}", name)
        if path in ("isin", "eq", "ne") and owner.per_row and len(arguments) == 1:
            return self.compared({"isin": ast.In, "eq": ast.Eq, "ne": ast.NotEq}[path](), owner, arguments[0], node)
        if path in ("isna", "fillna") and owner.per_row:
            return functions.ON_VALUES[path](owner, *arguments, **options)
        return self.apply(node, calls.method(path), table, [owner, *arguments], options)

    def function(self, name: str) -> Callable[..., Any] | None:
        try:
            return names.from_outside(name, self.scope, as_function=True)
        except LookupError:
            return None

    def apply(
        self, node: ast.expr, function: Callable[..., Any], table: Table, args: list[Value], options: dict[str, Value]
    ) -> Value:
        if isinstance(self.scope, CheckingScope):
            self.scope.check_call(node, args, options)
        returned = calls.apply(function, args, options, table.size, self.memory(node), unparse(node))
        if "summary" in self.memory(node) and self.partition_rows(node, table) is not None:
            raise NeedsAllRows(
                f"The summary {unparse(node)} would differ among the partitions. Compute it first, and write "
                "the number or a variable that holds it."
            )
        return returned

    def partition_rows(self, node: ast.expr, table: Table) -> Array | None:
        """The rows that are this partition's own, unless all partitions see the same values."""
        if not is_partitioned():
            return None
        return table.own_rows({use.column for use in names.uses(self.expression.part(node), table.names)})
