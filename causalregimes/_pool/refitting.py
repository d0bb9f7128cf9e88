"""The methods of pooled results that fit the model again."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.errors import OptionError
from causalregimes._pool.estimates import pool_estimates
from causalregimes._results.base import Results
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.report import read_per
from causalregimes._results.effects.effects import Effects, Question
from causalregimes._results.effects.refitting import users_frame
from causalregimes._results.effects.tables import hidden_cells, scaled, shown, subgroup_table


class PooledRefitting:
    _fits: list[Results]

    @property
    def _first_fit(self) -> Results:
        return self._fits[0]

    def _main_effects(self, question: Question) -> Effects:
        copies = [res._main_effects(question) for res in self._fits]
        _require_one_time({effects.time for effects in copies})
        return replace(copies[0], estimates=pool_estimates(effects.estimates for effects in copies), reported=None)

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Fits each imputed copy again, with some parts of the formula or some options changed, and pools the fits.

        Parameters
        ----------
        formula, **options
            These are the arguments of one fit's `update`. `data` takes a list, with a frame for each copy.

        Returns
        -------
        PooledResults

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> copies = [sim.data.assign(L=sim.data.L + shift) for shift in (0, 0.01)]
        >>> pooled = cr.pool(cr.fit(sim.formula, copy, **sim.options) for copy in copies)
        >>> pooled.update(truncate=10).nobs
        2000
        """
        frames = [None] * len(self._fits) if options.get("data") is None else options["data"]
        if not isinstance(frames, list | tuple) or len(frames) != len(self._fits):
            raise OptionError(f"data= takes a list of {len(self._fits)} frames here, one for each imputed copy.")
        fits = [res.update(formula, **options | {"data": frame}) for res, frame in zip(self._fits, frames, strict=True)]
        return import_module("causalregimes._pool.pool").pool(fits)  # that module needs this one

    def subgroups(
        self,
        variables: Any,
        *,
        scale: str | None = None,
        time: Any = None,
        regimes: Any = None,
        reference: Any = None,
        per: float | None = None,
        alpha: float = 0.05,
        min_count: int | None = None,
        formatted: bool = False,
    ) -> pd.DataFrame:
        """Gives the pooled effect in each level of some variables, with a test of interaction.

        A variable may itself be imputed, so that a subject is in different levels in different copies.

        Parameters
        ----------
        variables, scale, time, regimes, reference, per, alpha, min_count, formatted
            These are the arguments of one fit's `subgroups`.

        Returns
        -------
        pandas.DataFrame
            It has the rows and columns of one fit's table. The counts are means over the copies, and `p_interaction` is
            from an F test. The columns `df` and `fmi` give the degrees of freedom and the fraction of missing
            information.

        Examples
        --------
        >>> import causalregimes as cr
        >>> data = cr.datasets.start_stop().data
        >>> copies = [data.assign(L=data.L + shift * data.t) for shift in (0, 0.01)]
        >>> pooled = cr.pool(cr.fit("Y ~ cum(A) | treat: A ~ L + A_lag", copy, id="id", time="t") for copy in copies)
        >>> len(pooled.subgroups("V > 0"))
        2
        """
        question = Question.read(scale, time, regimes, reference, alpha)
        per, min_count = read_per(per), read_min_count(min_count)
        flag("formatted", formatted, False)
        variables = list(variables) if pd.api.types.is_iterator(variables) else variables
        by_copy = [res._refits("subgroups").subgroups(res, variables, question, users_frame()) for res in self._fits]
        estimates = []
        for copies in zip(*by_copy, strict=True):
            _require_one_time({copy.time for copy in copies})
            if any(copy.levels != copies[0].levels for copy in copies):
                raise OptionError(
                    f"The imputed copies differ in the levels of '{copies[0].variable}'. Merge the rare levels, or cut "
                    "at fixed numbers."
                )
            estimates.append(pool_estimates(copy.estimates for copy in copies))
        table = subgroup_table(by_copy, estimates, alpha)
        return shown(scaled(table, per), formatted, hidden_cells(table, min_count))


def _require_one_time(times: set[Any]) -> None:
    if len(times) > 1:
        raise OptionError("The copies differ in their last time. Name one that all have, as time=.")
