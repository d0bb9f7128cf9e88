"""The plots of pooled results."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from causalregimes._core.arguments import flag
from causalregimes._core.arrays import Array
from causalregimes._msm.report.estimate_plots import Captions, EstimatePlots, HasCurves
from causalregimes._pool.estimates import pool_estimates
from causalregimes._results.coefficients import Coefficients
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.plotting import chosen, refuse_elsewhere
from causalregimes._results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PooledPlots(Coefficients):
    _fits: list[Any]

    @property
    def _captions(self) -> Captions:
        return cast(Captions, self._fits[0]._captions)

    def _numbers_at_risk(self) -> Array | None:
        by_copy = [res._numbers_at_risk() for res in self._fits]
        return None if by_copy[0] is None else np.mean(by_copy, axis=0).round().astype(int)

    def _contrast_curves(self, pair: tuple[Any, ...] | None, scale: str) -> dict[str, Estimates]:
        by_copy = [res._contrast_curves(pair, scale) for res in self._fits]
        return {label: pool_estimates(curves[label] for curves in by_copy) for label in by_copy[0]}

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        contrast: Any = None,
        monotone: bool = False,
        unit: str | None = None,
        every: Any = None,
        min_count: int | None = None,
    ) -> "Axes":
        """Draws the pooled results with matplotlib. For the diagnostics, plot one of the `results`.

        Parameters
        ----------
        kind : {"curves", "difference", "response", "coefficients"}, optional
            The plot, as for one fit. A blip() or an aft() model has only "coefficients".
        ax, alpha, contrast, monotone, unit, every, min_count : optional
            These are the arguments of one fit's `plot`. The numbers at risk are means over the imputed copies.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        drawn, min_count = EstimatePlots(cast(HasCurves, self), ax, alpha, unit, every), read_min_count(min_count)
        kinds = {"coefficients": lambda: self._coefficient_plot(alpha, ax)}
        if has_means := hasattr(self._fits[0], "regime_means"):
            kinds["response"] = drawn.response
            kinds["curves"] = lambda: drawn.curves(monotone, min_count)
            kinds["difference"] = lambda: drawn.difference(contrast)
        draw = chosen(kind := kind or (self._captions.usual_plot if has_means else "coefficients"), kinds)
        refuse_elsewhere(kind, ("difference",), contrast=contrast)
        refuse_elsewhere(kind, ("curves",), monotone=flag("monotone", monotone, False) or None)
        refuse_elsewhere(kind, ("curves", "difference"), unit=unit, every=every)
        return cast("Axes", drawn.labelled(draw) if has_means else draw())
