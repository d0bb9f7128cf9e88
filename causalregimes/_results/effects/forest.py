"""Forest plots of subgroups and of fits side by side."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError
from causalregimes._results.display.plotting import AxesArray, as_text, pyplot, ratio_ticks
from causalregimes._results.display.report import p_as_text
from causalregimes._results.effects.tables import (
    COUNTS,
    INTERVAL,
    estimate_heading,
    intervals_as_text,
    is_ratio,
    times_as_text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE, _GAP, _INDENT = 9, 12, 9
"""The font's size, the space between columns and the indent of a level, in points."""
_ROW, _PLOT = 0.23, 3.0
"""A row's height and the plot's width, in inches."""
_FAR = 8
"""A limit that lies more than so many typical intervals away is drawn as an arrow."""


@dataclass
class _Line:
    """A heading has no `row` in the table. `cells` are the texts on the right, by their column's title."""

    label: str
    row: int | None = None
    is_indented: bool = False
    cells: dict[str, str] = field(default_factory=dict)


def forest(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes | Any":
    """Draws a forest plot of a table of subgroups or of fits, with the numbers beside the intervals.

    Ratios have a logarithmic axis. An interval that has no end, or that runs far beyond the others, ends in an arrow.
    The table may have been filtered, joined with `pandas.concat`, or written to a file and read back.

    Parameters
    ----------
    table : pandas.DataFrame
        What `Results.subgroups` or `compare` gives, without `formatted=True`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The text lies on both sides of them, so make the figure with `layout="constrained"`. By
        default a new figure is made, as large as the table needs.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. Measures that cannot share an axis, such as differences and ratios, get a panel
        each, and then it returns an array of axes. Either has a `figure` to save.

    Examples
    --------
    >>> import causalregimes as cr
    >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", cr.datasets.start_stop().data, id="id", time="t",
    ...              regimes={"never": 0, "always": 1})
    >>> cr.forest(res.subgroups("V > 0")).get_xlabel()
    'Mean difference, always vs never'
    """
    table = _read(table)
    kinds = ["ratio" if is_ratio(measure) else measure for measure in table["measure"]]
    parts = [part.reset_index(drop=True) for _, part in table.groupby(np.array(kinds), sort=False)]
    if ax is not None and len(parts) > 1:
        raise OptionError(
            f"The table holds {' and '.join(dict.fromkeys(f'{kind}s' for kind in kinds))}, which cannot share an axis. "
            "Choose one scale=, or leave out ax= to give each a panel."
        )
    lines = [_lines(part) for part in parts]
    if ax is not None:
        _draw(ax, parts[0], lines[0])
        return ax
    heights = [len(each) + 1.2 for each in lines]
    size = (_PLOT, _ROW * sum(heights) + 0.65 * len(parts))
    figure, axes = pyplot().subplots(
        len(parts), figsize=size, height_ratios=heights, layout="constrained", squeeze=False
    )
    margins = np.max([_draw(*panel) for panel in zip(axes[:, 0], parts, lines, strict=True)], axis=0)
    figure.set_figwidth(_PLOT + margins.sum() / 72 + 0.2)
    return axes[0, 0] if len(parts) == 1 else axes[:, 0].view(AxesArray)


def _read(table: Any) -> pd.DataFrame:
    """With its labels as columns."""
    if not isinstance(table, pd.DataFrame) or not set(INTERVAL) <= set(table.columns):
        raise OptionError(
            "forest() takes the table of subgroups() or compare(), with its columns estimate, conf_low and conf_high. "
            "Leave out formatted=True."
        )
    if table.empty:
        raise OptionError("The table has no rows. Check the filter that it came from.")
    if "measure" not in table or table["measure"].isna().any():
        raise OptionError(
            "forest() needs the column 'measure' to tell ratios from differences. Keep it, or add it as in "
            "table.assign(measure='risk ratio')."
        )
    if isinstance(table.index, pd.MultiIndex) or table.index.name is not None or table.index.dtype.kind not in "iu":
        names = [name or f"Unnamed: {at}" for at, name in enumerate(table.index.names)]
        index = pd.DataFrame({name: table.index.get_level_values(at) for at, name in enumerate(names)})
        table = pd.concat([index.loc[:, ~index.columns.isin(table.columns)], table.reset_index(drop=True)], axis=1)
    try:
        return table.reset_index(drop=True).astype(dict.fromkeys(INTERVAL, float))
    except (TypeError, ValueError):
        raise OptionError("The table's estimates and limits must be numbers. Leave out formatted=True.") from None


def _text(value: Any) -> str:
    """A level that is a whole number may have become a float in a file."""
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    return "" if pd.isna(value) else f"{value:.10g}" if isinstance(value, float) else str(value)


def _labels(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Each row's heading and its own label. Any columns before those of the table itself are further headings."""
    first = min(table.columns.get_loc(name) for name in ("outcome", "contrast", "measure", "estimate") if name in table)
    names = list(table.columns[:first])
    is_numbering = [str(name).startswith("Unnamed") and table[name].dtype.kind in "iu" for name in names]
    names = [name for name, skipped in zip(names, is_numbering, strict=True) if not skipped]
    rows = [[text for text in map(_text, row) if text] for row in table[names].astype(object).to_numpy()]
    return [", ".join(row[:-1]) for row in rows], [row[-1] if row else "" for row in rows]


def _described(table: pd.DataFrame) -> tuple[dict[str, list[str]], dict[str, str]]:
    """What the rows measure: the columns in which they differ, and the value of each of the others."""
    columns = {name: list(map(_text, table[name])) for name in ("outcome", "contrast", "measure") if name in table}
    if "time" in table:
        columns["time"] = times_as_text(table)
    differing = {name: texts for name, texts in columns.items() if len(set(texts)) > 1}
    return differing, {name: texts[0] for name, texts in columns.items() if name not in differing and texts[0]}


def _lines(table: pd.DataFrame) -> list[_Line]:
    (headings, labels), differing = _labels(table), _described(table)[0]
    tests = table["p_interaction"].astype(float) if "p_interaction" in table else None
    of_heading = tests is not None and tests.notna().any() and all(headings)
    if of_heading:  # a variable's levels share their contrast, their measure and their time
        headings = [", ".join(filter(None, words)) for words in zip(headings, *differing.values(), strict=True)]
    columns = {} if of_heading else {name.capitalize(): texts for name, texts in differing.items()}
    for name in (name for name in COUNTS if name in table and table[name].notna().any()):
        columns[name.replace("_", "-").capitalize()] = [
            "" if pd.isna(count) else f"{count:,.0f}" for count in table[name]
        ]
    columns[estimate_heading(table)] = [text or "not shown" for text in intervals_as_text(table)]
    lines, before = [], None
    for row, (heading, label) in enumerate(zip(headings, labels, strict=True)):
        cells = {title: texts[row] for title, texts in columns.items()}
        test = {} if tests is None or tests.isna().all() else {"P for interaction": p_as_text(tests[row])}
        if heading and (heading, test) != before:
            lines.append(_Line(heading, cells=dict.fromkeys(cells, "") | test))
        lines.append(_Line(label, row, bool(heading), cells if heading else cells | test))
        before = heading, test
    return lines


def _limits(values: Any, null: float) -> tuple[float, float]:
    """On the axis's own scale: room for no effect, for every estimate, and for the limits that are not far out."""
    with np.errstate(invalid="ignore"):
        widths = values[:, 2] - values[:, 1]
    widths, points = widths[np.isfinite(widths)], [null, *values[np.isfinite(values[:, 0]), 0]]
    reach = _FAR * np.quantile(widths, 0.25) if len(widths) else np.inf
    ends = values[:, 1:][np.isfinite(values[:, 1:])]
    points += list(np.clip(ends, min(points) - reach / 2, max(points) + reach / 2))
    margin = 0.06 * (max(points) - min(points)) or 1.0
    return min(points) - margin, max(points) + margin


def _draw(ax: Any, table: pd.DataFrame, lines: list[_Line]) -> tuple[float, float]:
    """Returns the widths of the text on the left and on the right, in points."""
    values, has_ratios = table[INTERVAL].to_numpy(), is_ratio(table["measure"].iloc[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        edges = np.exp(_limits(np.log(values), 0.0)) if has_ratios else np.array(_limits(values, 0.0))
    ax.set(xscale="log" if has_ratios else "linear", xlim=edges, ylim=(len(lines) - 0.4, -1.6), yticks=[])
    if has_ratios:
        ratio_ticks(ax.xaxis)
        if 4 <= edges[1] / edges[0] < 15:
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 3, 5, 7))
    ax.axvline(float(has_ratios), 0, 1 - 1.1 / (len(lines) + 1.2), color="0.5", linewidth=0.8, linestyle="--", zorder=0)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.tick_params(labelsize=_SIZE)
    places = np.array([place for place, line in enumerate(lines) if line.row is not None])
    estimates, low, high = values.T
    is_inside = (estimates >= edges[0]) & (estimates <= edges[1])
    ax.hlines(places, np.clip(low, *edges), np.clip(high, *edges), color="0.1", linewidth=1.1)
    ax.plot(estimates[is_inside], places[is_inside], "s", color="0.1", markersize=4.5)
    for is_beyond, edge, marker in ((low < edges[0], edges[0], "<"), (high > edges[1], edges[1], ">")):
        if is_beyond.any():
            ax.plot([edge] * is_beyond.sum(), places[is_beyond], marker, color="0.1", markersize=4.5, clip_on=False)
    ax.set_xlabel(as_text(_axis_label(_described(table)[1])), fontsize=_SIZE, wrap=True)
    return _write_labels(ax, lines), _write_columns(ax, lines)


def _axis_label(shared: dict[str, str]) -> str:
    measure = shared.get("measure", "ratio")
    label = f"{shared['outcome']}: {measure}" if "outcome" in shared else measure[0].upper() + measure[1:]
    label += f" at {shared['time']}" if "time" in shared else ""
    return label + (f", {shared['contrast']}" if "contrast" in shared else "")


def _write(ax: Any, text: str, side: int, offset: float, place: float, is_bold: bool = False, **options: Any) -> Any:
    """Text beside the axes, so many points from their left or right side."""
    return ax.annotate(
        as_text(text),
        (side, place),
        (offset, 0),
        xycoords=("axes fraction", "data"),
        textcoords="offset points",
        va="center",
        fontsize=_SIZE,
        fontweight="bold" if is_bold else "normal",
        annotation_clip=False,
        **options,
    )


def _width(text: Any) -> float:
    return float(text.get_window_extent().width * 72 / text.figure.dpi)


def _write_labels(ax: Any, lines: list[_Line]) -> float:
    texts = [_write(ax, line.label, 0, 0, place, line.row is None) for place, line in enumerate(lines)]
    indents = [_INDENT * line.is_indented for line in lines]
    width = max(_width(text) + indent for text, indent in zip(texts, indents, strict=True)) + _GAP
    for text, indent in zip(texts, indents, strict=True):
        text.set_x(indent - width)
    return width


def _write_columns(ax: Any, lines: list[_Line]) -> float:
    offset = 0.0
    for title in dict.fromkeys(title for line in lines for title in line.cells):
        is_number = title not in ("Outcome", "Contrast", "Measure", "Time")
        cells = [(-1.1, title), *((place, line.cells.get(title)) for place, line in enumerate(lines))]
        align = "right" if is_number else "left"
        texts = [_write(ax, cell, 1, 0, place, place < 0, ha=align) for place, cell in cells if cell]
        start, offset = offset + _GAP, offset + _GAP + max(map(_width, texts))
        for text in texts:
            text.set_x(offset if is_number else start)
    return offset
