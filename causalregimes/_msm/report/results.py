"""What can be asked of a marginal structural model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import CausalRegimesError
from causalregimes._fitting.capabilities.methods import MSM, Method
from causalregimes._msm.analyses.followers import numbers_at_risk, weight_counts
from causalregimes._msm.report.estimate_plots import Captions, EstimatePlots
from causalregimes._msm.report.results_means import as_index
from causalregimes._msm.report.results_sensitivity import MSMSensitivity
from causalregimes._msm.report.results_table import all_compared, few_compared
from causalregimes._msm.report.term_roles import term_roles
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._panel.trials import Trials
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.report import Comparison, TermRoles
from causalregimes._results.needs import ESTIMATES, ROWS, SUMS, needs
from causalregimes._results.sensitivity import refuse_sensitivity_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from causalregimes._results.display.methods import Methods


class MSMResults(MSMSensitivity):
    """A fitted marginal structural model, m(d, V), for the mean outcome under regime d given covariates V.

    Means, contrasts and best rules all come from that model. `Y ~ C(theta)` or `Y ~ regime` gives each
    regime a mean of its own, free of any assumed shape. For an outcome over time they are taken at `time`,
    by default the last; for a hazard model they are risks.

    Examples
    --------
    >>> import causalregimes as cr
    >>> data = cr.datasets.start_stop().data
    >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", data, id="id", time="t",
    ...              regimes={"never": 0, "always": 1})
    >>> list(res.regime_means().index)
    ['never', 'always']
    >>> list(res.contrast("always", "never").columns)
    ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
    """

    @property
    def _capabilities(self) -> Method:
        return MSM.method(self.method)

    @property
    def _roles(self) -> TermRoles:
        return term_roles(self._fit.model, self._names)

    def _write_methods(self, text: "Methods") -> None:
        from causalregimes._msm.report.methods import write_methods

        write_methods(self._fit, text)

    def _methods(self, has_figures: bool = True) -> "Methods":
        from causalregimes._msm.report.methods import write_few_events

        text = super()._methods(has_figures)
        if self._inference.has_errors:
            write_few_events(self._fit.model, text)
        return text

    @cached_property
    def _leads(self) -> dict[float, Comparison]:
        return {}

    def _lead(self, alpha: float) -> Comparison | str | None:
        if not isinstance(self._fit.model.structure, RegimeStructure):
            return None
        if self._structure.entries.row_offsets:
            return "The offset changes from row to row, so no mean or risk is shown for each regime. Use predict()."
        if not self._structure.entries.has_results:
            return "Subjects differ in their times, so no mean or risk is shown for each regime. Use predict()."
        if alpha not in self._leads:
            try:
                self._leads[alpha] = self._few_compared(alpha)
            except CausalRegimesError as error:
                return f"The regimes are not compared here. {error}"
        return self._leads[alpha]

    @needs(SUMS)
    def _few_compared(self, alpha: float) -> Comparison:
        return few_compared(self, alpha)

    @needs(SUMS)
    def _tabled(self, alpha: float, regimes: Any = None, reference: Any = None, time: Any = None) -> Comparison | None:
        return all_compared(self, alpha, regimes, reference, time)

    @needs(ESTIMATES)
    def table(
        self,
        regimes: Any = None,
        *,
        reference: Any = None,
        time: Any = None,
        alpha: float = 0.05,
        formatted: bool = False,
        per: float | None = None,
        nnt: bool = False,
        min_count: int | None = None,
    ) -> pd.DataFrame:
        """Gives the table of results for a paper: each regime's counts, risk or mean, difference and ratio.

        Parameters
        ----------
        regimes : list, optional
            The regimes or treatment histories to show, named as in `contrast`. By default these are all the regimes,
            or each level of the treatment taken throughout.
        reference : optional
            The regime with which the others are compared. By default it is the first.
        time : optional
            The time of the risks or means, or a list of times, for an outcome over time. By default it is the last.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        formatted : bool, default False
            Whether to round the numbers and join each to its interval, as in "0.81 (0.70 to 0.93)".
        per : float, optional
            The number of people for whom the risks and their differences are given: 100 for percentages, or 1000.
        nnt : bool, default False
            Whether to add the number needed to treat to prevent one event by `time`. It is negative if the regime
            causes events. If the interval of the difference holds 0, one limit is infinite.
        min_count : int, optional
            Hides the counts from 1 to one less than this, with any figure from which they could be worked out.

        Returns
        -------
        pandas.DataFrame
            There is a row for each regime, or for each listed time and regime.

            For an event over time, `subjects` or `person_trials` counts those who
            start on the regime, lost or not, and `events` counts their events up to `time` while they still follow
            it. For other outcomes the counts are of the followers whose outcome is seen. The counts are unweighted,
            and one subject may count under several regimes. Then come `risk` or `mean`, `difference` and `ratio`, each
            with limits such as `risk_low` and `risk_high`. A ratio is given only if both means are clearly above 0.

            A Cox model, a model in the history of a dose, and a model at irregular times have no such rows by default.
            They give a row for each term that holds the treatment or the regime, with its `coefficient`, any odds or
            hazard ratio, and its `p_value`.

        Examples
        --------
        >>> import causalregimes as cr
        >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", cr.datasets.start_stop().data, id="id", time="t",
        ...              regimes={"never": 0, "always": 1})
        >>> res.table(formatted=True).loc["never", "Difference"]
        'reference'
        """
        return self._results_section(alpha, time, per, nnt, min_count, regimes, reference).shown(formatted)

    @property
    @needs(ROWS)
    def weights(self) -> pd.DataFrame | pd.Series | None:
        """Each subject's final inverse probability weight, after truncation and without sampling weights.

        Returns
        -------
        pandas.DataFrame, pandas.Series or None
            A model over regimes gives a frame with a column for each regime, which is 0 for those who do not follow it
            or are censored. A sequence of trials has a row for each person-trial. A model over treatment histories
            gives a series of stabilised weights, unless it has an `allowed:` clause, which makes each history a regime.
            G-computation has no weights and gives None. For `risk()`, these are the weights before they are rescaled.
        """
        if self._fit.model.request.capabilities.rests_on_outcome_model:
            return None
        reported, entries = self._fit.weights.reported, self._fit.model.entries
        weights = np.zeros((len(reported.labels), len(entries.rows)))
        for of_regime, (_, (subjects, values)) in zip(weights, reported.final(), strict=True):
            of_regime[subjects] = np.minimum(values, self._fit.weights.cap.value)
        if (regimes := self._fit.model.request.regimes) is None:
            return entries.frame(weights, ["weight"])["weight"]
        return entries.frame(weights, as_index(regimes.index))

    @property
    @needs(ESTIMATES)
    def mc_error(self) -> pd.Series | None:
        """The Monte Carlo error of each coefficient, which is its standard deviation over other seeds.

        Returns
        -------
        pandas.Series or None
            It is indexed by term. It is None unless the fit used forward simulation.
        """
        errors = self._fit.monte_carlo_error
        return None if errors is None else self._series(errors)

    @needs(ESTIMATES)
    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        term: str | None = None,
        values: Any = None,
        shape: str | None = None,
        contrast: Any = None,
        monotone: bool = False,
        time: Any = None,
        unit: str | None = None,
        every: Any = None,
        min_count: int | None = None,
    ) -> "Axes | Any":
        """Draws the results or one of the diagnostics with matplotlib.

        Parameters
        ----------
        kind : str, optional
            The default is "curves" for an outcome over time, "response" for an outcome at the end of the study, and
            "coefficients" for a dose or a Cox model.

            - "curves" draws each regime's risk as steps from zero, with the numbers at risk, or its mean over time.
            - "difference" draws each regime's difference from the first over time. A single difference has a band.
            - "response" draws each regime's mean or final risk.
            - "coefficients" draws the coefficients with their intervals.
            - "weights" draws a histogram of the inverse probability weights.
            - "overlap" draws the propensity scores of those who did and did not take the treatment. With
              `trials:`, it draws those of the trials' first rows.
            - "positivity", "balance", "positivity_bias" and "natural_course" draw the tables of those names.
            - "truncation" draws one coefficient of `truncation_path`.
            - "sensitivity" draws one coefficient or contrast against the strength of unmeasured confounding.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        term : str, optional
            The coefficient for "truncation" and "sensitivity", the variable for "natural_course", or the panel for
            "overlap", such as "A = 1".
        values, shape : optional
            For "sensitivity", these are the arguments of `sensitivity`. By default the values run a little beyond the
            tipping point, on both sides of 0.
        contrast : tuple, optional
            For "sensitivity", `(a, b)` or `(a, b, scale)` names a contrast to draw in place of a term. For
            "difference", it names the one contrast to draw, which may be a ratio.
        monotone : bool, default False
            For "curves", whether to draw risk curves that never fall, as `curves` gives them.
        time : optional
            For "sensitivity", the time of an outcome over time. By default it is the last.
        unit : {"hours", "days", "weeks", "months", "years"}, optional
            For a plot over time, the unit in which follow-up is counted. By default the axis has the data's own times.
        every : str or timedelta, optional
            For `unit`, how long a row lasts, such as "30D". It is not needed if the times are dates, or if the rows
            come from `person_time` with dates.
        min_count : int, optional
            Hides the numbers at risk, the followers and the bars of a histogram that are from 1 to one less than this.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. A plot with several panels returns an array of axes.
        """
        from causalregimes._msm.report import plots
        from causalregimes._msm.report.balance_plot import balance_plot
        from causalregimes._results.display.plotting import chosen, refuse_elsewhere

        z, kind, min_count = self._critical(alpha), kind or self._captions.usual_plot, read_min_count(min_count)
        drawn = EstimatePlots(self, ax, alpha, unit, every)
        kinds = {
            "response": drawn.response,
            "curves": lambda: drawn.curves(monotone, min_count),
            "difference": lambda: drawn.difference(contrast),
            "coefficients": lambda: self._coefficient_plot(alpha, ax),
            "positivity": lambda: plots.positivity_plot(
                drawn.over_time(self.positivity(min_count)), ax, bool(min_count)
            ),
            "weights": lambda: self._weights_plot(ax, min_count),
            "overlap": lambda: self._overlap_plot(term, ax, min_count),
            "balance": lambda: balance_plot(drawn.over_time(self.balance()), ax),
            "truncation": lambda: plots.truncation_plot(
                self.truncation_path(alpha=alpha), term, self._roles, alpha, ax
            ),
            "natural_course": lambda: plots.natural_course_plot(self.natural_course(alpha=alpha), term, alpha, ax),
            "positivity_bias": lambda: plots.bias_plot(self.positivity_bias(), self.bse, z, ax),
            "sensitivity": lambda: self._sensitivity_plot(ax, alpha, term, values, shape, contrast, time),
        }
        draw = chosen(kind, kinds)
        refuse_elsewhere(kind, ("truncation", "natural_course", "overlap", "sensitivity"), term=term)
        refuse_elsewhere(kind, ("difference", "sensitivity"), contrast=contrast)
        refuse_sensitivity_options(kind, values=values, shape=shape, time=time)
        refuse_elsewhere(kind, ("curves",), monotone=flag("monotone", monotone, False) or None)
        refuse_elsewhere(kind, ("curves", "difference", "positivity", "balance"), unit=unit, every=every)
        return drawn.labelled(draw)

    @cached_property
    def _captions(self) -> Captions:
        return Captions.of(self._fit.model)

    def _overlap_plot(self, term: str | None, ax: Any, min_count: int | None) -> Any:
        """In a sequence of trials, later rows would mix the decision to go on with the decision to start."""
        from causalregimes._results.display.overlap import overlap_plot

        fits, entries = self._weighting.propensities.treatment, self._fit.model.entries
        if isinstance(entries, Trials) and any(
            fit.model.y[entries.eligible[fit.model.part.rows]].any() for fit in fits
        ):
            return overlap_plot(fits, term, ax, entries.eligible, min_count)
        return overlap_plot(fits, term, ax, None, min_count)

    @needs(SUMS)
    def _numbers_at_risk(self) -> Array | None:
        return numbers_at_risk(self._fit.weights, self._wanted(None)[0])

    def _weights_plot(self, ax: Any, min_count: int | None) -> Any:
        from causalregimes._msm.report import plots

        weights, are_used = self._weighting, self._fit.model.request.uses_weights
        return plots.weights_plot(weight_counts(weights), weights.cap.value, are_used, ax, min_count)
