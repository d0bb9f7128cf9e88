"""What every simulator returns."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError

TRUTH_SUBJECTS = 400_000
TRUTH_SEED = 1


class Simulation:
    """Simulated data, a model that suits them, and the values that it should recover.

    The functions of `cr.datasets` make these, so you need not.

    Attributes
    ----------
    data : pandas.DataFrame
        The simulated data.
    formula : str
        A model whose coefficients estimate `true_params`.
    options : dict
        The other arguments of the fit, as in `cr.fit(formula, data, **options)`.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sim = cr.datasets.start_stop()
    >>> res = cr.fit(sim.formula, sim.data, **sim.options)
    >>> bool((abs(res.params - sim.true_params) < 4 * res.bse).all())
    True
    """

    def __init__(
        self,
        data: pd.DataFrame,
        formula: str,
        options: Mapping[str, Any],
        truth: Callable[[], tuple[pd.Series, pd.DataFrame]],
    ) -> None:
        self.data, self.formula, self.options = data, formula, dict(options)
        self._find_truth = truth

    @cached_property
    def _truth(self) -> tuple[pd.Series, pd.DataFrame]:
        return self._find_truth()

    @property
    def true_params(self) -> pd.Series:
        """The population value of each coefficient of `formula`."""
        return self._truth[0].copy()

    @property
    def true_means(self) -> pd.DataFrame:
        """The true `mean` outcome under each regime.

        If the model has a baseline covariate V, there is a row for each value of V, with its `share` of the subjects.
        Unless the simulator says that they are exact, these come from imposing each regime on 400,000
        further subjects.
        """
        return self._truth[1].copy()

    def __repr__(self) -> str:
        return f"<Simulation: {len(self.data):,} simulated rows for {self.formula!r}>"


def check_sizes(**sizes: Any) -> None:
    for name, size in sizes.items():
        if not isinstance(size, int | np.integer) or size < 1:
            raise OptionError(f"{name}={size!r} must be a whole number, 1 or more.")


def long_frame(steps: Iterable[Mapping[str, Any]], outcome: Mapping[str, Array], lost: str | None) -> pd.DataFrame:
    """Stacks each step's columns for all subjects, and removes what happens after the column `lost` is 1."""
    frames, present = [], np.ones(len(next(iter(outcome.values()))), bool)
    for columns in steps:
        frames.append(pd.DataFrame({"id": np.arange(1, len(present) + 1), **columns})[present])
        present = present & (columns[lost] == 0) if lost else present
    frame = pd.concat(frames).sort_values("id", kind="stable", ignore_index=True)
    return frame.assign(**{name: np.where(present, y, np.nan)[frame["id"] - 1] for name, y in outcome.items()})


def threshold_truth(
    under: Callable[[float], tuple[Array, Array]], thetas: Iterable[float], terms: Mapping[str, tuple[int, int]]
) -> tuple[pd.Series, pd.DataFrame]:
    """`under(theta)` gives each subject's V and outcome. `terms` gives each term's powers of theta and of V."""
    tables = []
    for theta in thetas:
        v, y = under(theta)
        counts = np.bincount(v)
        seen = np.flatnonzero(counts)
        columns = {"V": seen, "share": counts[seen] / len(v), "mean": np.bincount(v, y)[seen] / counts[seen]}
        tables.append(pd.DataFrame({"theta": theta, **columns}))
    means = pd.concat(tables, ignore_index=True)
    x = np.column_stack([means["theta"] ** a * means["V"] ** b for a, b in terms.values()])
    root = np.sqrt(means["share"].to_numpy())
    params = np.linalg.lstsq(x * root[:, None], means["mean"] * root, rcond=None)[0]
    return pd.Series(params, index=list(terms)), means
