"""The methods of the results that fit the model again."""

import sys
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any, Protocol

import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.errors import OptionError
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.report import read_per
from causalregimes._results.effects.effects import Effects, Question, effects_of
from causalregimes._results.effects.levels import ByLevel
from causalregimes._results.effects.tables import hidden_cells, scaled, shown, subgroup_table
from causalregimes._results.estimates import Estimates
from causalregimes._results.needs import ESTIMATES, needs

_PACKAGE = str(Path(__file__).parents[2] / "_")


class Refits(Protocol):
    """What a fit leaves on its results, so that it can be made again."""

    def update(self, res: Any, changes: Any, given: Mapping[str, Any], caller: FrameType | None) -> Any: ...

    def subgroups(self, res: Any, variables: Any, question: Question, caller: FrameType | None) -> list[ByLevel]: ...


def users_frame() -> FrameType | None:
    """That of the code that called the package."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return frame


class Refitting:
    _recipe: Refits | None = None

    def _refits(self, method: str) -> Refits:
        if self._recipe is None:
            raise OptionError(
                f"{method}() fits the model again, and needs the subjects' rows. A loaded fit, or a pickle of a fit to "
                "a Dask frame, does not hold them. Fit the model to the data with cr.fit."
            )
        return self._recipe

    @abstractmethod
    def _copies(self) -> list[Any]: ...

    def _estimates_by_level(self, copies: Sequence[ByLevel]) -> Estimates:
        """Those to show, from each copy's results for one variable and contrast."""
        return copies[0].estimates

    def _main_effects(self, question: Question) -> Effects:
        return effects_of(self, question)

    @needs(ESTIMATES)
    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Fits the model again, with some parts of the formula or some options changed.

        The data are the fit's own copy, so later changes to your frame do not count unless you pass it as `data=`.

        Parameters
        ----------
        formula : str, optional
            The parts to replace, with `|` between them: the structural model, or a clause with its label. A dot stands
            for the old side, as in `"treat: A ~ . + V"`, `". ~ . - x"`, `"risk(N) ~ ."` or `"trials: . and age > 65"`.
            A clause keeps its condition and its suffixes unless you restate them. A new label adds a clause, and
            `"outcome: None"` removes one.
        **options
            Any options of `causalregimes.fit`, and `data`. The others stay as they were, and None restores a default.

        Returns
        -------
        MSMResults, SNMMResults or AFTResults
            The new fit, whose summary shows the whole formula. The old one is unchanged.

        Examples
        --------
        >>> import causalregimes as cr
        >>> res = cr.fit("Y ~ cum(A) | treat: A ~ L + A_lag", cr.datasets.start_stop().data, id="id", time="t")
        >>> res.update("treat: A ~ . + V", truncate="99%").models["treat"].params.index.tolist()
        ['Intercept', 'L', 'A_lag', 'V']
        """
        return self._refits("update").update(self, formula, options, users_frame())

    @needs(ESTIMATES)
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
        """Gives the effect in each level of some variables, with a test of interaction.

        For each variable the model is fitted again, with every term of the structural model crossed with its levels,
        and with the same treatment, censoring and outcome models. Any other covariates of the structural model are
        averaged over within the level. A Cox model gives hazard ratios. So that it has one effect in a level, a blip()
        or aft() model must have no effect modifiers.

        Parameters
        ----------
        variables : str, list of str or dict
            Columns, or expressions such as `"age >= 65"` and `"cut(age, [0, 50, 65, Inf])"`. They need not be in the
            formula. Each is read at entry, which is a subject's first row or that of a person-trial. Those who lack a
            value form a level, "missing", which the test leaves out. The keys of a dict label the rows.
        scale : {"difference", "ratio", "odds_ratio", "rmst", "hazard_ratio", "time_ratio"}, optional
            By default regimes are compared by their difference, and other models give the measure that they have.
        time : optional
            The time of the contrast, for an outcome over time. By default it is the last.
        regimes, reference : optional
            The regimes to show and the one with which they are compared, as in `MSMResults.table`.
        per : float, optional
            Gives differences of risks or means for so many people, such as 100 for percentage points.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        min_count : int, optional
            Hides counts from 1 to one less than this, and any figure from which one could be worked out.
        formatted : bool, default False
            Whether to round the numbers and join each to its interval, as in "0.81 (0.70 to 0.93)".

        Returns
        -------
        pandas.DataFrame
            There is a row for each variable, contrast and level. `contrast`, `measure`, `time` and `time_variable` say
            what it holds. `subjects` or `person_trials`, and `events`, are the counts of `table` within the level, for
            the two regimes together, so someone who follows both counts twice. Columns such as `reference_events` give
            the reference's share. Where no regimes are compared, they count everyone. Then come `estimate`,
            `std_error`, `conf_low`, `conf_high`, `conf_level` and `p_value`. `p_interaction` tests that this contrast,
            on this scale and at this time, is the same in all the variable's levels.

            For pooled fits, a variable may itself be imputed. The counts are then means over the copies, the test is an
            F test, and `df` and `fmi` give the degrees of freedom and the fraction of missing information.

        See Also
        --------
        causalregimes.forest : Draws the table.

        Examples
        --------
        >>> import causalregimes as cr
        >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", cr.datasets.start_stop().data, id="id", time="t",
        ...              regimes={"never": 0, "always": 1})
        >>> res.subgroups(["V > 0"]).index.tolist()
        [('V > 0', 'no'), ('V > 0', 'yes')]
        """
        question = Question.read(scale, time, regimes, reference, alpha)
        per, min_count = read_per(per), read_min_count(min_count)
        flag("formatted", formatted, False)
        variables = list(variables) if pd.api.types.is_iterator(variables) else variables
        by_copy = [
            res._refits("subgroups").subgroups(res, variables, question, users_frame()) for res in self._copies()
        ]
        table = subgroup_table(by_copy, list(map(self._estimates_by_level, zip(*by_copy, strict=True))), alpha)
        return shown(scaled(table, per), formatted, hidden_cells(table, min_count))
