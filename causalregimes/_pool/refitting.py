"""The methods of pooled results that fit the model again."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

from causalregimes._core.errors import OptionError
from causalregimes._pool.estimates import pool_estimates
from causalregimes._results.base import Results
from causalregimes._results.effects.effects import Effects, Question
from causalregimes._results.effects.levels import ByLevel
from causalregimes._results.effects.refitting import Refitting
from causalregimes._results.estimates import Estimates


class PooledRefitting(Refitting):
    _fits: list[Results]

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

    def _estimates_by_level(self, copies: Sequence[ByLevel]) -> Estimates:
        _require_one_time({copy.time for copy in copies})
        if any(copy.levels != copies[0].levels for copy in copies):
            raise OptionError(
                f"The imputed copies differ in the levels of '{copies[0].variable}'. Merge the rare levels, or cut "
                "at fixed numbers."
            )
        return pool_estimates(copy.estimates for copy in copies)


def _require_one_time(times: set[Any]) -> None:
    if len(times) > 1:
        raise OptionError("The copies differ in their last time. Name one that all have, as time=.")
