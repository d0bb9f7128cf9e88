"""What can be asked of a marginal structural model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import CausalRegimesError, OptionError
from causalregimes._msm.analyses.comparison import heading
from causalregimes._msm.analyses.followers import numbers_at_risk, weight_counts
from causalregimes._msm.report.results_means import as_index
from causalregimes._msm.report.results_sensitivity import MSMSensitivity
from causalregimes._msm.report.results_table import all_compared, few_compared
from causalregimes._msm.report.term_roles import term_roles
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._panel.trials import Trials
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
            The time of the risks or means, for an outcome over time. By default it is the last.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        formatted : bool, default False
            Whether to round the numbers and join each to its interval, as in "0.81 (0.70 to 0.93)".

        Returns
        -------
        pandas.DataFrame
            There is a row for each regime. For an event over time, `subjects` or `person_trials` counts those who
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
        return self._results_table(self._tabled(alpha, regimes, reference, time), alpha, formatted)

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
    ) -> "Axes | Any":
        """Draws the results or one of the diagnostics with matplotlib.

        Parameters
        ----------
        kind : str, optional
            The default is "curves" for an outcome over time, "response" for an outcome at the end of the study, and
            "coefficients" for a dose or a Cox model.

            - "curves" draws each regime's risk as steps from zero, with the numbers at risk, or its mean over time.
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
            For "sensitivity", `(a, b)` or `(a, b, scale)` names a contrast to draw in place of a term.
        monotone : bool, default False
            For "curves", whether to draw risk curves that never fall, as `curves` gives them.
        time : optional
            For "sensitivity", the time of an outcome over time. By default it is the last.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. A plot with several panels returns an array of axes.
        """
        from causalregimes._msm.report import plots
        from causalregimes._results.display.plotting import chosen

        follow_up, z = self._fit.model.follow_up, self._critical(alpha)
        name = self._fit.model.request.formula.response.arguments[-1].text
        name = f"{'Risk' if follow_up.is_binary else 'Mean'} of {name}"
        if term is not None and kind not in ("truncation", "natural_course", "overlap", "sensitivity"):
            raise OptionError(
                "term= applies only to the plots 'truncation', 'natural_course', 'overlap' and 'sensitivity'. "
                "Remove it."
            )
        refuse_sensitivity_options(kind, values=values, shape=shape, contrast=contrast, time=time)
        kinds = {
            "response": lambda: plots.response_plot(
                self.regime_means(alpha=alpha), heading(self._fit.model, -1), alpha, ax
            ),
            "curves": lambda: self._curves_plot(name, alpha, monotone, ax),
            "coefficients": lambda: self._coefficient_plot(alpha, ax),
            "positivity": lambda: plots.positivity_plot(self.positivity(), ax),
            "weights": lambda: self._weights_plot(ax),
            "overlap": lambda: self._overlap_plot(term, ax),
            "balance": lambda: plots.balance_plot(self.balance(), ax),
            "truncation": lambda: plots.truncation_plot(
                self.truncation_path(alpha=alpha), term, self._roles, alpha, ax
            ),
            "natural_course": lambda: plots.natural_course_plot(self.natural_course(alpha=alpha), term, alpha, ax),
            "positivity_bias": lambda: plots.bias_plot(self.positivity_bias(), self.bse, z, ax),
            "sensitivity": lambda: self._sensitivity_plot(ax, alpha, term, values, shape, contrast, time),
        }
        usual = "curves" if follow_up.kind != "end" else "response"
        has_means = self._fit.panel.treatment_at(0).coding and not self._fit.model.is_cox
        draw = chosen(kind := kind or (usual if has_means else "coefficients"), kinds)
        if flag("monotone", monotone, False) and draw is not kinds["curves"]:
            raise OptionError(f"monotone= applies only to the plot 'curves', and this is {kind!r}. Remove it.")
        axes = draw()
        if isinstance(self._fit.model.entries, Trials):
            for panel in (panel for panel in np.ravel(axes) if panel.get_xlabel() == "followup"):
                panel.set_xlabel("Follow-up, in rows")
        return axes

    def _overlap_plot(self, term: str | None, ax: Any) -> Any:
        """In a sequence of trials, later rows would mix the decision to go on with the decision to start."""
        from causalregimes._results.display.overlap import overlap_plot

        fits, entries = self._weighting.propensities.treatment, self._fit.model.entries
        if isinstance(entries, Trials) and any(
            fit.model.y[entries.eligible[fit.model.part.rows]].any() for fit in fits
        ):
            return overlap_plot(fits, term, ax, entries.eligible)
        return overlap_plot(fits, term, ax)

    def _curves_plot(self, name: str, alpha: float, monotone: bool, ax: Any) -> Any:
        from causalregimes._msm.report import plots

        table, entries = self.curves(alpha=alpha, monotone=monotone), self._structure.entries
        if isinstance(self._structure, HistoryStructure) and not self._fit.panel.joint_treatments:
            treatment = next(iter(self._fit.panel.treatment_columns))
            table = table.rename(index=lambda level: f"{treatment} = {level} throughout", level=0)
        if not entries.follow_up.is_event:
            return plots.curves_plot(table, name, alpha, ax)
        if entries.is_chosen:
            return plots.chosen_risks_plot(table, name, alpha, ax)
        return plots.risk_plot(table, self._numbers_at_risk(), name, alpha, ax)

    @needs(SUMS)
    def _numbers_at_risk(self) -> Array | None:
        return numbers_at_risk(self._fit.weights, self._wanted(None)[0])

    def _weights_plot(self, ax: Any) -> Any:
        from causalregimes._msm.report import plots

        weights = self._weighting
        return plots.weights_plot(weight_counts(weights), weights.cap.value, self._fit.model.request.uses_weights, ax)
