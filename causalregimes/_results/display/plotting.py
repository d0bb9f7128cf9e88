"""What every plot shares. matplotlib is an extra, so it is imported only here, and only when needed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arguments import one_of
from causalregimes._core.errors import MissingExtra, OptionError, first_few, listed, suggestion

_DAYS = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.2425 / 12, "years": 365.2425}
_SHOWN = "\N{ZERO WIDTH SPACE}"


class AxesArray(np.ndarray[Any, Any]):
    """The panels of one plot. Like single axes, they have a `figure` to save."""

    @property
    def figure(self) -> Any:
        return self.flat[0].figure


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise MissingExtra("Plots need matplotlib. Install it with: pip install matplotlib") from None
    return plt


def axes_or_new(ax: Any, n_labels: int = 0) -> Any:
    """New axes are tall enough for so many labels on their side."""
    height = min(max(4.2, 0.8 + 0.18 * n_labels), 40)
    return ax if ax is not None else pyplot().subplots(figsize=(6.4, height), layout="constrained")[1]


def panels(names: list[str], term: str | None, ax: Any, what: str, size: tuple[float, float]) -> tuple[list[str], Any]:
    """The names to draw, and axes for each. Given axes take one: that of `term`, or else the last."""
    if term not in (None, *names):
        raise OptionError(f"There is no {what} {term!r}. Use one of {first_few(map(repr, names), 12)}.")
    if term is not None or ax is not None or len(names) == 1:
        return [term or names[-1]], np.array([axes_or_new(ax)])
    shape = -(-len(names) // 3), 2 if len(names) == 4 else min(len(names), 3)
    axes = pyplot().subplots(*shape, figsize=(size[0] * shape[1], size[1] * shape[0]), layout="constrained")[1].ravel()
    for spare in axes[len(names) :]:
        spare.remove()
    return names, axes[: len(names)].view(AxesArray)


def chosen(kind: str | None, plots: Mapping[str, Callable[..., Any]]) -> Callable[..., Any]:
    """The first of the plots is the main one."""
    if kind is not None and kind not in plots:
        raise OptionError(
            f"Unknown kind {kind!r}.{suggestion(str(kind), plots)} Use one of {', '.join(map(repr, plots))}."
        )
    return plots[kind or next(iter(plots))]


def days_in(unit: Any) -> float:
    """The length of a unit in which a time axis can count."""
    return _DAYS[one_of("unit", unit + "s" if isinstance(unit, str) and unit + "s" in _DAYS else unit, _DAYS)]


def refuse_elsewhere(kind: str | None, kinds: Sequence[str], **options: Any) -> None:
    """Refuses options that only some kinds of plot take."""
    for name, value in options.items():
        if value is not None and kind not in kinds:
            plots = f"plot{'s' if len(kinds) > 1 else ''} {listed(map(repr, kinds))}"
            raise OptionError(f"{name}= applies only to the {plots}, and this is {kind!r}. Remove it.")


def adjust_ticks(axis: Any, **settings: Any) -> None:
    """Adjusts matplotlib's usual ticks. Any that the user has chosen, or that a shared axis has fixed, stay."""
    from matplotlib.ticker import MaxNLocator

    if isinstance(locator := axis.get_major_locator(), MaxNLocator):
        locator.set_params(**settings)


def ratio_ticks(axis: Any) -> None:
    """Gives a logarithmic axis plain numbers, as many as its range has room for."""
    low, high = axis.get_view_interval()
    fine = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)
    axis.get_major_locator().set_params(subs=fine if high < 4 * low else (1, 2, 5) if high < 500 * low else (1,))
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(lambda *_: "")


def band(ax: Any, x: Any, middle: Any, low: Any, high: Any, label: str | None) -> None:
    """A line with its interval."""
    (line,) = ax.plot(x, middle, label=entry(label))
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def forest(ax: Any, table: pd.DataFrame, label: str, zero: bool = True) -> Any:
    """A point and an interval for each row. An interval without an end runs to the edge."""
    places = range(len(table))
    if zero:
        ax.axvline(0, color="0.6", linewidth=0.8)
    limits = table[["conf_low", "conf_high"]].to_numpy()
    ax.update_datalim([(x, 0) for x in limits[np.isfinite(limits)]])
    ax.plot(table["estimate"], places, "o", color="C0")
    edges = ax.get_xlim()
    ax.hlines(places, *np.clip(limits, *edges).T, color="C0")
    ax.set_yticks(places, map(as_text, table.index))
    ax.set(xlabel=label, xlim=edges, ylim=(len(table) - 0.5, -0.5))
    return ax


def legend(ax: Any, title: str | None = None, loc: str = "best", is_beside: bool = False) -> Any:
    """Beside the axes, at least if it is long."""
    if count := len(ax.get_legend_handles_labels()[1]):
        # Without a frame, a point in the legend would pass for data.
        has_points = any(line.get_linestyle() == "None" for line in ax.lines)
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": "small", "ncols": -(-count // 20)}
        place = beside if is_beside or count > 4 else {"loc": loc}
        for text in ax.legend(title=title, frameon=has_points, **place).get_texts():
            text.set_text(text.get_text().removeprefix(_SHOWN))
    return ax


def entry(label: str | None) -> str | None:
    """A label for the legend, from which matplotlib would leave out one that starts with an underscore."""
    return label and _SHOWN * label.startswith("_") + as_text(label)


def as_text(label: object) -> str:
    """Stops matplotlib from reading a name with dollar signs as mathematics."""
    return str(label).replace("$", r"\$")
