"""The functions that formulas know, apart from those of history."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import NeedsAllRows, alone, is_aside
from causalregimes._formula import operators
from causalregimes._formula.observed import Observed
from causalregimes._formula.values import AsFactor, Basis, Value, limit_columns

State = dict[Any, Any]


def _identity(x: Value) -> Value:
    return x


def _factor(x: Value, contrasts: Value | None = None, *, levels: Value | None = None) -> Value:
    limit_columns(len(levels.data) if levels else 0)
    inner = x.categorical if x.categorical and not levels else AsFactor()
    listed = tuple(levels.data) if levels else None
    return replace(x, categorical=replace(inner, contrasts=contrasts.data if contrasts else None, levels=listed))


def _is_missing(x: Value) -> Value:
    return Value(x.missing(len(x.data)))


def _filled(x: Value, value: Value) -> Value:
    return operators.choose(_is_missing(x), value, x)


ON_VALUES: dict[str, Callable[..., Value]] = {
    "I": _identity,
    "C": _factor,
    "factor": _factor,
    "as.factor": _factor,
    "where": operators.choose,
    "ifelse": operators.choose,
    "isna": _is_missing,
    "is.na": _is_missing,
    "fillna": _filled,
}
"""Functions that decide for themselves where their result is missing."""


PLAIN: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "round")},
    **{name: getattr(np, name) for name in ("sin", "cos", "clip", "mean", "pi")},
    "np": np,
    "Inf": np.inf,
    "median": np.nanmedian,
    **dict.fromkeys(("minimum", "pmin"), lambda first, *others: reduce(np.minimum, others, first)),
    **dict.fromkeys(("maximum", "pmax"), lambda first, *others: reduce(np.maximum, others, first)),
    "ceiling": np.ceil,
    "c": lambda *items: list(items),
    "range": range,
    "int": int,
    "float": float,
}
_SPECIAL = ("exp10", "expit", "logit")
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Poly", "Diff")
BUILT_IN = (*PLAIN, *_SPECIAL, *_CONTRASTS)


def built_in(name: str) -> Any:
    """The object of one of the `BUILT_IN` names, whose library is loaded only now. Raises `KeyError` for any other."""
    if name in _CONTRASTS:
        from formulaic.transforms import TRANSFORMS

        return TRANSFORMS[name]
    return getattr(scipy.special, name) if name in _SPECIAL else PLAIN[name]


def _as_basis(result: Any) -> Basis:
    if isinstance(result, Basis):
        return result
    metadata = getattr(result, "__formulaic_metadata__", None)
    if isinstance(result, dict):
        columns = np.array(list(result.values()), dtype=float)
        return Basis(tuple(result), columns, bool(metadata and metadata.spans_intercept))
    columns = np.asarray(result, dtype=float).T
    fields = metadata.column_names if metadata else getattr(result, "columns", None)
    return Basis(tuple(range(len(columns)) if fields is None else fields), columns)


def columns_of(result: Any) -> Basis | None:
    """A function's result as a `Basis`, if it has several columns."""
    return _as_basis(result) if isinstance(result, dict | Basis) or np.ndim(result) == 2 else None


def learning(is_own: Array | None) -> AbstractContextManager[None]:
    """The context in which a function learns: from all partitions, or else from the rows at hand alone."""
    if is_own is not None and not is_aside():
        raise NeedsAllRows("Only a model's terms can learn from partitions. Write a rule or condition with numbers.")
    return alone() if is_own is None else nullcontext()


def apply_learnt(learn: Callable[[Observed], Any], x: Value, state: State, is_own: Array | None) -> Value:
    """Applies a function of `learnt.LEARNT` to the rows on which x is known. A partition learns from its own rows."""
    if "offset" not in state:
        state["offset"] = x.steady_offset()
    data = x.at_offset(state["offset"]).numeric()
    known = ~x.missing(len(data)) & np.isfinite(data)
    if "learnt" not in state:
        with learning(is_own):
            _, low, high = (observed := Observed(data[known if is_own is None else known & is_own])).extent
            state.update(learnt=learn(observed) if low < high else None, origin=low if low == high else 0.0)
    if state["learnt"] is None:  # no spline or scale exists for a constant, whose column is then dropped as aliased
        return Value(data - state["origin"], gaps=x.gaps)
    result = state["learnt"](data[known])
    basis = columns_of(result)
    on_known = basis.columns if basis else np.asarray(result)
    whole = np.full((*on_known.shape[:-1], len(data)), np.nan)
    whole[..., known] = on_known
    return Value(replace(basis, columns=whole) if basis else whole, gaps=x.gaps)
