"""A fitted nuisance model's predictions, on the rows of the user's frame or of new data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows, numbers
from causalregimes._core.errors import OptionError
from causalregimes._formula.design import Design
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.names import Scope
from causalregimes._inference.blocks import pieces
from causalregimes._inference.conditioning import Conditioner
from causalregimes._panel.coverage import Part, Placed
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.new_rows import at_times_of, meeting, panel_for
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.view import View

LEARNT = (
    "A learner is trained on each fold and then let go, so only its cross-fitted values are kept. Call predict() "
    "without newdata."
)


@dataclass(frozen=True, eq=False)
class Predictor:
    """`fitted` gives the predictions on the `rows` of the panel. `on` gives them on others, or says why it cannot.

    `label` names the one prediction of a row, or lists the levels whose probabilities it has. The `designs` are those
    that `on` reads. The model applies only `within` the conditions of some other clauses.
    """

    part: Part
    panel: Panel
    scope: Scope
    label: str | Sequence[Any]
    rows: Rows
    fitted: Callable[[], Array]
    on: Callable[[View], Array] | str
    designs: Sequence[Design] = ()
    within: Sequence[Placed] = ()

    @property
    def is_of_partition(self) -> bool:
        """Whether its panel holds only a few of the subjects of a Dask frame."""
        return self.panel.usage.is_own is not None

    def __call__(self, newdata: Any) -> pd.Series | pd.DataFrame:
        if newdata is None:
            if self.is_of_partition:
                raise OptionError(
                    "A fit to a Dask frame does not hold the rows. Pass newdata, such as one partition with whole "
                    "subjects, or fit to the pandas frame."
                )
            return self._framed(self.panel, self.rows, self.fitted())
        if isinstance(self.on, str):
            raise OptionError(self.on)
        view = self._covered(newdata)
        return self._framed(view.panel, view.rows, self.on(view) if view.size else np.zeros(0))

    def _covered(self, newdata: Any) -> View:
        """The rows that the clause covers, and that have all that its terms read."""
        clause, placed = self.part.clause, (*self.within, self.part.placed)
        conditions = [condition for item in placed if (condition := item.clause.condition)]
        panel = panel_for(newdata, [*clause.inputs(), *conditions], self.panel)
        view = View(panel, numbers(panel.layout.all))
        if self.part.step is not None or clause.label in ("covariate", "outcome"):
            view = view.among(np.flatnonzero(at_times_of(self.rows, panel, self.panel, self.part.step is None)))
        for item in placed:
            view = meeting(item, view, self.scope)
        if not view.size:
            return view
        is_known = [design.is_known(view) for design in self.designs]
        is_known += [~evaluate(p, view, self.scope).missing(view.size) for p in clause.known]
        return view.among(np.flatnonzero(np.logical_and.reduce([np.ones(view.size, bool), *is_known])))

    def _framed(self, panel: Panel, rows: Rows, values: Array) -> pd.Series | pd.DataFrame:
        """A row for each of the frame's, in its order."""
        whole = np.full((1 if isinstance(self.label, str) else len(self.label), len(panel.frame)), np.nan)
        whole[:, panel.source[rows]] = values
        if isinstance(self.label, str):
            return pd.Series(whole[0], panel.frame.index, name=self.label)
        return pd.DataFrame(whole.T, panel.frame.index, pd.Index(self.label, name=self.part.clause.variable))


def label_of(variable: Treatment) -> str | tuple[Any, ...]:
    if variable.coding is None:
        return f"mean of {variable.name}"
    labels = variable.coding.labels
    return f"P({variable.name} = {labels[1]})" if len(labels) == 2 else labels


def linear_predictor(design: Design, conditioner: Conditioner, params: Array, view: View) -> Array:
    """`params` are in the conditioner's coordinates. It is NaN where it would rest on a term that was dropped."""
    read, coefficients, values = design.reader(view), conditioner.coefficients(params), np.empty(view.size)
    for at in (np.arange(view.size)[at] for at in pieces(view.size)):
        x = read(view.among(at), at)
        values[at] = np.where(conditioner.extrapolates(x), np.nan, coefficients @ x)
    return values
