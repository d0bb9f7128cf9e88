"""What a stored expression may hold. The evaluator can reach any attribute, so nothing unchecked is handed to it."""

import ast
from collections.abc import Collection, Iterator

import pandas as pd

from causalregimes._formula.functions import BUILT_IN, ON_VALUES
from causalregimes._formula.names import HISTORY
from causalregimes._formula.syntax.chains import Chain, unparse
from causalregimes._formula.syntax.expression import Expression

_SYNTAX = (
    *(ast.Constant, ast.Name, ast.UnaryOp, ast.BinOp, Chain, ast.BoolOp, ast.IfExp, ast.Compare, ast.List, ast.Tuple),
    *(ast.Set, ast.Attribute, ast.Subscript, ast.Call, ast.keyword, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
    ast.Load,
)
_DEEPEST_HISTORY = 6
_OF_NUMPY = """
    abs absolute arange arccos arcsin arcsinh arctan array cbrt ceil clip cos cosh digitize e exp exp2 expm1 fabs floor
    fmax fmin heaviside hypot inf interp isfinite isin isnan linspace log log10 log1p log2 logical_and logical_not
    logical_or max maximum mean median min minimum mod nan nanmax nanmean nanmedian nanmin nanpercentile nanquantile
    nanstd percentile pi power quantile rint round sign sin sinh sqrt square std tan tanh trunc var where
    add arccosh arctan2 arctanh around average divide float64 floor_divide logaddexp multiply reciprocal subtract
"""
_OF_CONTRASTS = "SAS custom diff helmert poly sum treatment"
_METHODS = """
    abs astype between cat clip codes day day_of_week dayofweek dayofyear days dt endswith eq fillna ge gt hour isin
    isna le len lower lt map max mean median min minute month ne notna pow quantile quarter replace round startswith
    std str strip total_seconds upper values var weekday where year add div mul sub
"""
METHODS = frozenset(_METHODS.split())
"""Of a column. None of them writes, imports, or looks a function up by its name, as apply() and agg() do."""
HARMLESS = frozenset(
    [
        *({*BUILT_IN, *ON_VALUES} - {"np", "contr"}),
        *(f"np.{name}" for name in _OF_NUMPY.split()),
        *(f"contr.{name}" for name in _OF_CONTRASTS.split()),
    ]
)


def names_in(expression: Expression) -> Iterator[tuple[str, bool]]:
    """Each name, and whether it is called. Q("x") stands for a name too."""
    nodes = list(ast.walk(expression.tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                yield name, False
            case ast.Name(id=name):
                yield name, id(node) in called


def may_be_attribute(column: str, supplied: Collection[str]) -> bool:
    root, *attributes = column.split(".")
    return bool(attributes) and (root in (*BUILT_IN, *supplied) or any(hasattr(pd.Series, name) for name in attributes))


def objection(
    expression: Expression, columns: Collection[str], constants: Collection[str], functions: Collection[str]
) -> str | None:
    """The first part that is not allowed. A constant vouches for no call, since the evaluator would look further."""
    for node in ast.walk(expression.tree):
        if not isinstance(node, _SYNTAX):
            return unparse(node) if isinstance(node, ast.expr) else type(node).__name__
        if isinstance(node, ast.Attribute) and node.attr not in METHODS:
            return f".{node.attr}"
    if _depth_of_history(expression.tree) > _DEEPEST_HISTORY:
        return "history within history"
    for name, is_called in names_in(expression):
        is_supplied = name in functions or (name in constants and not is_called)
        if not (is_supplied or _is_allowed(name, is_called, columns)):
            return name
    return None


def _depth_of_history(node: ast.AST) -> int:
    """Each level doubles the work."""
    is_history = getattr(getattr(node, "func", None), "id", "") in HISTORY
    return is_history + max(map(_depth_of_history, ast.iter_child_nodes(node)), default=0)


def _is_allowed(name: str, is_called: bool, columns: Collection[str]) -> bool:
    """New data decide in the end which names are columns, so a name must be harmless even if it is none."""
    if name in HARMLESS:
        return True
    root, *attributes = name.split(".")
    if root in ("np", "contr"):
        return name in columns and not (attributes or is_called)
    if any(attribute.startswith("_") for attribute in attributes):
        return False
    if not attributes or (name in columns and not is_called):
        return True
    owners = (cut for cut in range(1, len(attributes) + 1) if ".".join([root, *attributes[: cut - 1]]) in columns)
    return METHODS.issuperset(attributes[max(owners, default=1) - 1 :])
