"""What every plot shares. matplotlib is an extra, so it is imported only here, and only when needed."""

from collections.abc import Callable, Mapping
from typing import Any

from causalregimes._errors import CausalRegimesError, OptionError, suggestion


class MissingExtra(CausalRegimesError, ImportError):
    """An optional library is not installed."""


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise MissingExtra("Plots need matplotlib. Install it with: pip install matplotlib") from None
    return plt


def axes_or_new(ax: Any) -> Any:
    return ax if ax is not None else pyplot().subplots(figsize=(6.4, 4.2), layout="constrained")[1]


def chosen(kind: str | None, plots: Mapping[str, Callable[..., Any]]) -> Callable[..., Any]:
    """The first of the plots is the main one."""
    if kind is not None and kind not in plots:
        raise OptionError(
            f"Unknown kind {kind!r}.{suggestion(str(kind), plots)} Use one of {', '.join(map(repr, plots))}."
        )
    return plots[kind or next(iter(plots))]


def band(ax: Any, x: Any, middle: Any, low: Any, high: Any, label: str | None, steps: bool = False) -> None:
    """A line with its interval."""
    (line,) = ax.plot(x, middle, label=label and as_text(label), drawstyle="steps-post" if steps else "default")
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0, step="post" if steps else None)


def as_text(label: object) -> str:
    """Stops matplotlib from reading a name with dollar signs as mathematics."""
    return str(label).replace("$", r"\$")
