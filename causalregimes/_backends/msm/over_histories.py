"""A structural model in the treatment history itself, such as cum(A) + V."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array
from causalregimes._backends.msm.covariates import PURPOSE, Cells, baseline_columns, cells_of, people_of
from causalregimes._backends.msm.structure import Structure
from causalregimes._errors import DataError, DataWarning, OptionError
from causalregimes._formula.design import Design
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.expression import Expression
from causalregimes._formula.names import Scope, as_lag, uses, uses_of
from causalregimes._formula.terms import Terms
from causalregimes._formula.values import Basis, Invalid
from causalregimes._notes import Notes
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading import new_panel
from causalregimes._panel.view import View

History = tuple[float, ...]
"""The treatment at each step from the first decision on. Earlier treatments count as covariates."""


class HistoryStructure(Structure):
    def __init__(self, terms: Terms, decisions: Decisions, finished: Array, scope: Scope) -> None:
        self.panel = panel = decisions.panel
        self.decisions, self.finished, self.scope = decisions, finished, scope
        self._uses = uses_of(terms.factors, panel.names)
        if not any(use.column in panel.stages for use in self._uses):
            name = next(iter(panel.stages))
            raise terms.place.error(
                f"The structural model has no treatment, and there is no regime. Add a term such as "
                f"{name if panel.is_wide else f'cum({name})'}, or a clause such as '| regime: 1'."
            )
        self._timing = {*panel.stages, *filter(None, [panel.time]), *_own_lags(panel)}
        self.covariates = baseline_columns(terms.factors, panel, self._timing)
        self.design = Design(terms, scope, PURPOSE)
        self.observed = self.design.fit(View(panel, panel.layout.last[finished]))
        """The design at each finishing subject's own history."""
        self.lead = int(panel.layout.step[decisions.made.argmax()])

    def conditions_on(self, expression: Expression) -> bool:
        """Whether the expression involves only treatment, time and the structural model's covariates."""
        panel = self.panel
        return expression in self.design.terms.factors or all(
            column in self._timing
            or (
                column in self._held_whole
                and ("baseline" in through or panel.is_wide or not panel.varying(panel.raw(column)).any())
            )
            for column, through in uses(expression, panel.names)
        )

    @cached_property
    def _held_whole(self) -> set[str]:
        """The covariates that some factor keeps every distinction of. I(age > 50) does not condition on age."""
        held: set[str] = set()
        last = View(self.panel, self.panel.layout.last[self.finished])
        for factor in self.design.terms.factors:
            columns = {use.column for use in uses(factor, self.panel.names)}
            if columns.isdisjoint(self._timing):
                data = evaluate(factor, last, self.scope).data
                distinct = len(cells_of(self.panel, columns, subjects=np.flatnonzero(self.finished)))
                if isinstance(data, Basis) or len(pd.unique(data)) == distinct:
                    held |= columns
        return held

    def without_main_effect(self) -> set[str]:
        """The covariates that stand only in interactions with treatment."""
        read = [{use.column for use in uses_of(term, self.panel.names)} for term in self.design.terms.terms]
        return set(self.covariates).difference(*(columns for columns in read if columns.isdisjoint(self._timing)))

    @cached_property
    def paths(self) -> Array:
        """Each subject's treatments, steps by subjects; NaN once they have left."""
        layout = self.panel.layout
        paths = np.full((layout.n_steps, layout.n_subjects), np.nan)
        for k, step in enumerate(layout.at):
            paths[k, : layout.sizes[k]] = np.nan_to_num(
                self.decisions.taken[step], nan=self.panel.treatment_at(k).reference
            )
        return paths

    @cached_property
    def _leading(self) -> Array:
        return np.nan_to_num(self.paths[: self.lead], nan=self.panel.treatment_at(0).reference)

    @cached_property
    def cells(self) -> Cells:
        return cells_of(self.panel, self.covariates, self._leading)

    @cached_property
    def regimes(self) -> list[History]:
        complete = self.paths[self.lead :, self.finished & (self.panel.layout.lengths == len(self.paths))]
        return list(map(tuple, np.unique(complete.T, axis=0).tolist()))

    @cached_property
    def _people(self) -> pd.DataFrame:
        return people_of(self.panel, self.covariates, self.cells)

    def people(self) -> pd.DataFrame:
        columns = [*self.covariates, *(self.panel.stages if self.lead else ())]
        return people_of(self.panel, columns, cells_of(self.panel, columns))

    def index(self) -> pd.DataFrame:
        return pd.DataFrame({"history": list(map(self.label, self.regimes))})

    def label(self, regime: History) -> str:
        codings = [self.panel.treatment_at(self.lead + k).coding for k in range(len(regime))]
        levels = [c.labels[c.code(a)] if c else a for c, a in zip(codings, regime, strict=True)]
        return ",".join(f"{level:g}" if isinstance(level, float) else str(level) for level in levels)

    def resolve(self, regime: Any) -> History:
        steps = range(self.lead, self.panel.layout.n_steps)
        if isinstance(regime, str) and regime in (known := {self.label(path): path for path in self.regimes}):
            return known[regime]
        levels = [regime] * len(steps) if np.ndim(regime) == 0 else list(regime)
        if len(levels) != len(steps):
            raise OptionError(f"Name a history by one level for all times, or by a list of {len(steps)} levels.")
        try:
            codings = [self.panel.treatment_at(k).coding for k in steps]
            return tuple(c.numbers[c.code(a)] if c else float(a) for c, a in zip(codings, levels, strict=True))
        except (Invalid, TypeError, ValueError) as error:
            raise OptionError(f"{regime!r} is not a treatment history: {error}") from None

    def under(self, regime: History, people: pd.DataFrame | None = None) -> Panel:
        """A panel in which each cell, or each row of `people`, is a subject who takes these treatments."""
        panel = self.panel
        if people is None:
            people, leading = self._people, self._leading[:, self.cells.members]
        else:
            given = new_panel(people, panel, [*self.covariates, *(panel.stages if self.lead else ())])
            leading = np.array([given.column(name).data for name in panel.stages for _ in range(self.lead)])
            people = given.frame[self.covariates]
        if panel.is_wide:
            frame = people.assign(**dict(zip(panel.stages, regime, strict=True)))
            return Panel.of(frame, None, None, panel.stages, panel.treatments)
        size, n_steps = len(people), panel.layout.n_steps
        paths = np.vstack([leading.reshape(self.lead, size), np.repeat(np.array(regime)[:, None], size, axis=1)])
        if any(use.column == panel.time for use in self._uses):
            panel.common_times("A structural model that uses time")
        times = panel.frame[panel.time].array.take(panel.source[panel.layout.offsets[:-1]]) if panel.times else None
        subjects, steps = np.divmod(np.arange(size * n_steps), n_steps)
        columns = {
            str(panel.time): steps if times is None else times.take(steps),
            next(iter(panel.stages)): paths.T.ravel(),
        }
        frame = people.take(subjects).reset_index(drop=True).assign(**columns, **{" subject": subjects})
        return Panel.of(frame, " subject", panel.time, panel.stages, panel.treatments)

    def x(self, regime: History, people: pd.DataFrame | None = None) -> Array:
        panel = self.under(regime, people)
        return self.design.matrix(View(panel, panel.layout.last))

    def x_as_given(self, data: Any) -> tuple[Array, pd.Index]:
        columns = sorted({use.column for use in self._uses})
        panel = new_panel(data, self.panel, columns, long=any(use.through for use in self._uses))
        n_steps = self.panel.layout.lengths[self.finished].min()
        if not panel.is_wide and (short := panel.layout.lengths < n_steps).any():
            text = f"The histories of {panel.name_subjects(short)} have fewer than the {n_steps} rows of the fit's."
            Notes(caveats={f"{text} Complete them, or their predictions mean little.": DataWarning}).emit()
        x = self.design.matrix(View(panel, panel.layout.last))
        return x[:, panel.by_id], panel.ids[panel.by_id]


def _own_lags(panel: Panel) -> set[str]:
    """The data's columns that are named like a lag of the treatment, and hold one."""
    found = set()
    for name in () if panel.is_wide else panel.names:
        if lagged := as_lag(name, panel.stages):
            try:
                own = panel.treatments[lagged[0]].coded(panel.raw(name))
            except (DataError, Invalid):
                continue
            expected = View(panel, panel.layout.all).earlier(lagged[1])[0].column(lagged[0])
            if ((own.data == expected.data) | own.missing(panel.layout.n_rows)).all():
                found.add(name)
    return found
