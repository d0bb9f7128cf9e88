"""Splines, polynomials and scales. Each learns from a column, and returns what applies that to any other values.

The knots are chosen here and handed to formulaic, so nothing depends on what it remembers between calls.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._formula.observed import Observed
from causalregimes._formula.values import Basis, limit_columns


class Transform(NamedTuple):
    """One of the `FORMS`, with what was learnt. Saved fits hold both, so their names are permanent."""

    form: str
    parameters: Mapping[str, Any]

    def __call__(self, new: Array) -> Basis | Array:
        return FORMS[self.form](new, **self.parameters)


def _bs(
    x: Observed,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
) -> Transform:
    """B-splines, with knots at quantiles of x."""
    least, bounds = degree + include_intercept, _bounds(x, lower_bound, upper_bound)
    limit_columns(least + (count := _n_knots(df, knots, least)))
    if knots is None:
        knots = (x if extrapolation == "extend" else x.within(**bounds)).quantiles(_shares(count))
    options = {"knots": list(knots), "degree": degree, "include_intercept": include_intercept, **bounds}
    return Transform("b-spline", options | {"extrapolation": extrapolation})


def _cubic(is_cyclic: bool) -> Callable[..., Transform]:
    """mgcv's cubic regression splines, with knots at quantiles of the distinct values."""

    def cubic(
        x: Observed,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
        extrapolation: str = "extend",
    ) -> Transform:
        if df is None and knots is None:
            raise ValueError("give df or knots")
        least = 2 - is_cyclic - (0 if constraints is None else len(np.atleast_2d(constraints)))
        limit_columns(least + (count := _n_knots(df, knots, least)))
        bounds = _bounds(x, lower_bound, upper_bound)
        knots = np.quantile(x.within(**bounds).distinct(), _shares(count)) if knots is None else knots
        options = {"knots": knots, **bounds, "cyclic": is_cyclic}
        if isinstance(constraints, str) and constraints == "center":
            free: dict[str, Any] = options | {"extrapolation": "extend" if extrapolation == "zero" else extrapolation}
            constraints = x.mean(lambda values: _cubic_spline(values, **free).columns)
        return Transform("cubic spline", options | {"constraints": constraints, "extrapolation": extrapolation})

    return cubic


def _ns(x: Observed, df: int | None = None, knots: Any = None) -> Transform:
    """The space of R's ns(): `df` columns and no intercept, with knots at quantiles of x."""
    limit_columns(1 + (count := _n_knots(df, knots, 1)))
    knots = np.unique(x.quantiles(np.linspace(0, 1, count + 2)))[1:-1] if knots is None else knots
    return Transform("natural spline", {"knots": knots, **(_bounds(x, None, None) if np.size(knots) else {})})


def _poly(x: Observed, degree: int = 1, raw: bool = False) -> Transform:
    """Polynomials that are orthonormal on x, by the three-term recurrence."""
    limit_columns(degree)
    if raw:
        return Transform("powers", {"degree": degree})
    centres: list[float] = []
    squares: list[Any] = [np.inf, float(x.extent[0])]
    for _ in range(degree):
        centres.append(float(x.sum(lambda values: values * _monic(values, centres, squares)[-1] ** 2) / squares[-1]))
        squares.append(x.sum(lambda values: _monic(values, centres, squares)[-1] ** 2))
    return Transform("orthogonal polynomials", {"centres": centres, "squares": squares})


def _scale(x: Observed, center: Any = True, scale: Any = True, ddof: float = 1) -> Transform:
    """`center` and `scale` are true, false, or the numbers to use."""
    origin = x.mean() if center is True else center
    if scale is True:
        scale = np.sqrt(x.sum(lambda values: (values - origin) ** 2) / (x.extent[0] - ddof))
    return Transform("scale", {"centre": origin, "scale": 1 if scale is False else scale})


def _standardize(x: Observed, center: Any = True, rescale: Any = True, ddof: float = 0) -> Transform:
    return _scale(x, center, rescale, ddof)


LEARNT: dict[str, Callable[..., Transform]] = {
    "bs": _bs,
    "ns": _ns,
    **dict.fromkeys(("cr", "cs"), _cubic(is_cyclic=False)),
    "cc": _cubic(is_cyclic=True),
    "poly": _poly,
    "center": lambda x: _scale(x, scale=False),
    "scale": _scale,
    "standardize": _standardize,
}


def _b_spline(x: Array, **options: Any) -> Basis:
    from formulaic import transforms

    return _basis(transforms.basis_spline(x, **options), options["include_intercept"])


def _cubic_spline(x: Array, cyclic: bool, **options: Any) -> Basis:
    from formulaic import transforms

    spline = transforms.cyclic_cubic_spline if cyclic else transforms.natural_cubic_spline
    return _basis(spline(x, **options), spans_intercept=options.get("constraints") is None)


def _natural_spline(x: Array, knots: Any, **bounds: float) -> Basis:
    if not np.size(knots):
        return Basis((1,), x[None])
    whole = _cubic_spline(x, False, knots=knots, **bounds)
    return Basis(whole.fields[:-1], whole.columns[1:])


def _monic(x: Array, centres: list[float], squares: list[float]) -> list[Array]:
    """0, 1, and then a polynomial for each centre."""
    polynomials = [np.zeros(len(x)), np.ones(len(x))]
    for k, centre in enumerate(centres):
        polynomials.append((x - centre) * polynomials[-1] - squares[k + 1] / squares[k] * polynomials[-2])
    return polynomials


def _orthogonal(x: Array, centres: list[float], squares: list[float]) -> Basis:
    fields = tuple(str(k + 1) for k in range(len(centres)))
    return Basis(fields, np.array(_monic(x, centres, squares)[2:]) / np.sqrt(squares[2:])[:, None])


FORMS: dict[str, Callable[..., Basis | Array]] = {
    "b-spline": _b_spline,
    "cubic spline": _cubic_spline,
    "natural spline": _natural_spline,
    "powers": lambda x, degree: Basis(tuple(range(degree)), np.array([x ** (k + 1) for k in range(degree)])),
    "orthogonal polynomials": _orthogonal,
    "scale": lambda x, centre, scale: (x - centre) / scale,
}


def _n_knots(df: int | None, knots: Any, least: int) -> int:
    """The number of inner knots of a spline that has `least` columns without any."""
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    if df and df < least:
        raise ValueError(f"df must be {least} or more")
    return df - least if df else 0 if knots is None else 1 if np.isscalar(knots) else len(knots)


def _bounds(x: Observed, low: float | None, high: float | None) -> dict[str, float]:
    return {"lower_bound": x.extent[1] if low is None else low, "upper_bound": x.extent[2] if high is None else high}


def _shares(count: int) -> Array:
    return np.linspace(0, 1, count + 2)[1:-1]


def _basis(columns: dict[int, Array], spans_intercept: bool = False) -> Basis:
    return Basis(tuple(columns), np.array(list(columns.values()), dtype=float), spans_intercept)
