"""The plots that need only the estimates, so that pooled and loaded fits have them too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._msm.analyses.comparison import heading
from causalregimes._msm.analyses.contrasts import read_scale
from causalregimes._msm.model import Model
from causalregimes._msm.report import plots
from causalregimes._msm.report.time_axis import TimeAxis
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._results.estimates import Estimates

_CONTRASTS = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}


@dataclass(frozen=True)
class Captions:
    """What those plots need to know of the model. `treatment` is None unless each curve is one level, throughout."""

    outcome: str
    heading: str
    usual_plot: str
    is_event: bool
    is_chosen: bool
    has_trials: bool
    treatment: str | None
    axis: TimeAxis

    @classmethod
    def of(cls, model: Model) -> Self:
        follow_up, entries, panel = model.follow_up, model.entries, model.panel
        name = model.request.formula.response.arguments[-1].text
        has_means = panel.treatment_at(0).coding and not model.is_cox
        has_levels = isinstance(model.structure, HistoryStructure) and not panel.joint_treatments
        return cls(
            outcome=f"{'Risk' if follow_up.is_binary else 'Mean'} of {name}",
            heading=heading(model, -1) if entries.has_results else "",
            usual_plot="coefficients" if not has_means else "response" if follow_up.kind == "end" else "curves",
            is_event=follow_up.is_event,
            is_chosen=entries.is_chosen,
            has_trials=model.has_trials,
            treatment=next(iter(panel.treatment_columns)) if has_levels else None,
            axis=TimeAxis.of(entries),
        )


class HasCurves(Protocol):
    @property
    def _captions(self) -> Captions: ...

    def curves(self, *, alpha: float, monotone: bool) -> pd.DataFrame: ...

    def regime_means(self, *, alpha: float) -> pd.DataFrame: ...

    def _numbers_at_risk(self) -> Array | None: ...

    def _contrast_curves(self, pair: tuple[Any, ...] | None, scale: str) -> dict[str, Estimates]: ...


@dataclass(frozen=True, eq=False)
class EstimatePlots:
    res: HasCurves
    ax: Any
    alpha: float
    unit: Any
    every: Any

    def over_time(self, table: pd.DataFrame, rows_more: int = 0) -> pd.DataFrame:
        length = self._row_length
        return table if length is None else self.res._captions.axis.elapsed(table, self.unit, length, rows_more)

    @property
    def _row_length(self) -> float | None:
        return self.res._captions.axis.row_length(self.unit, self.every)

    def labelled(self, draw: Callable[[], Any]) -> Any:
        """Draws a plot, and says what the time of a trial counts."""
        axes = draw()
        for panel in getattr(axes, "flat", [axes]):
            if self.res._captions.has_trials and panel.get_xlabel() == "followup":
                panel.set_xlabel("Follow-up, in rows")
        return axes

    def response(self) -> Any:
        table = self.res.regime_means(alpha=self.alpha)
        return plots.response_plot(table, self.res._captions.heading, self.alpha, self.ax)

    def curves(self, monotone: bool, min_count: int | None) -> Any:
        captions, table = self.res._captions, self.res.curves(alpha=self.alpha, monotone=monotone)
        if captions.treatment:
            table = table.rename(index=lambda level: f"{captions.treatment} = {level} throughout", level=0)
        if not captions.is_event:
            return plots.curves_plot(self.over_time(table), captions.outcome, self.alpha, self.ax)
        if captions.is_chosen:
            return plots.chosen_risks_plot(
                self.over_time(table, 1), captions.outcome, self.alpha, self.ax, bool(self.unit)
            )
        at_risk = plots.AtRisk(self.res._numbers_at_risk(), min_count)
        return plots.risk_plot(self.over_time(table), at_risk, captions.outcome, self.alpha, self.ax, self._row_length)

    def difference(self, contrast: Any) -> Any:
        if contrast is not None and not (isinstance(contrast, tuple | list) and len(contrast) in (2, 3)):
            raise OptionError("contrast= names two regimes and any scale, as in contrast=('always', 'never', 'ratio').")
        scale = read_scale(contrast[2]) if contrast and len(contrast) == 3 else "difference"
        if scale not in _CONTRASTS:
            raise OptionError(
                f"This plot draws a difference, a ratio or an odds_ratio, and no {scale}. Use contrast()."
            )
        captions, curves = (
            self.res._captions,
            self.res._contrast_curves(tuple(contrast[:2]) if contrast else None, scale),
        )
        tables = {
            label: curve.frame(self.alpha, has_band=curve.deviations is not None) for label, curve in curves.items()
        }
        table = pd.concat(tables, names=["regime"])
        measure, outcome = captions.outcome.split(" of ", 1)
        name = f"{'Odds ratio' if scale == 'odds_ratio' else f'{measure} {_CONTRASTS[scale]}'} of {outcome}"
        as_steps = captions.is_event and not captions.is_chosen
        return plots.difference_plot(
            self.over_time(table, captions.is_event and not as_steps),
            name,
            self.alpha,
            self.ax,
            is_ratio=scale != "difference",
            style="steps" if as_steps else "points" if captions.is_event else "lines",
            row_length=self._row_length,
        )
