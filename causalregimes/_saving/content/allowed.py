"""What a stored expression may hold. The evaluator can reach any attribute, so nothing unchecked is handed to it."""

import ast
from collections.abc import Collection, Iterator

import pandas as pd

from causalregimes._formula.functions import BUILT_IN, ON_VALUES
from causalregimes._formula.syntax.chains import Chain, unparse
from causalregimes._formula.syntax.expression import Expression

_SYNTAX = (
    *(ast.Constant, ast.Name, ast.UnaryOp, ast.BinOp, Chain, ast.BoolOp, ast.IfExp, ast.Compare, ast.List, ast.Tuple),
    *(ast.Set, ast.Attribute, ast.Subscript, ast.Call, ast.keyword, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
    ast.Load,
)
_OF_NUMPY = """
    abs absolute arange arccos arcsin arcsinh arctan array cbrt ceil clip cos cosh digitize e exp exp2 expm1 fabs floor
    fmax fmin heaviside hypot inf interp isfinite isin isnan linspace log log10 log1p log2 logical_and logical_not
    logical_or max maximum mean median min minimum mod nan nanmax nanmean nanmedian nanmin nanpercentile nanquantile
    nanstd percentile pi power quantile rint round sign sin sinh sqrt square std tan tanh trunc var where
"""
_OF_CONTRASTS = "SAS custom diff helmert poly sum treatment"
_METHODS = """
    abs astype between cat clip codes day day_of_week dayofweek dayofyear days dt endswith eq fillna ge gt hour isin
    isna le len lower lt map max mean median min minute month ne notna pow quantile quarter replace round startswith
    std str strip total_seconds upper values var weekday where year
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


def may_be_attribute(column: str) -> bool:
    root, *attributes = column.split(".")
    return bool(attributes) and (root in BUILT_IN or any(hasattr(pd.Series, name) for name in attributes))


def objection(expression: Expression, columns: Collection[str], supplied: Collection[str]) -> str | None:
    """The first part that is not allowed. The names in `supplied` are the file's constants and the user's functions."""
    for node in ast.walk(expression.tree):
        if not isinstance(node, _SYNTAX):
            return unparse(node) if isinstance(node, ast.expr) else type(node).__name__
        if isinstance(node, ast.Attribute) and node.attr not in METHODS:
            return f".{node.attr}"
    unknown = (name for name, is_called in names_in(expression) if not _is_allowed(name, is_called, columns, supplied))
    return next(unknown, None)


def _is_allowed(name: str, is_called: bool, columns: Collection[str], supplied: Collection[str]) -> bool:
    """New data decide in the end which names are columns, so a name must be harmless even if it is none."""
    if name in HARMLESS or name in supplied:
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
