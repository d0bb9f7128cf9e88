"""What can be asked of a structural accelerated failure time model."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from causalregimes._aft.analyses.curves import Curve, curve_under
from causalregimes._aft.analyses.hazard_ratio import HazardRatio
from causalregimes._aft.analyses.likelihood_ratio import likelihood_ratio
from causalregimes._aft.analyses.region import Region
from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.estimators.ml import MaximumLikelihood
from causalregimes._aft.report import plots
from causalregimes._aft.report.methods import write_hazard_ratio, write_methods
from causalregimes._checks.extrapolation import beyond_range, check_newdata, warn_of_extrapolation
from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._fitting.capabilities.methods import AFT, Method
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Invalid
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.cohort import as_frame
from causalregimes._panel.view import View
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.methods import Methods
from causalregimes._results.display.overlap import overlap_plot
from causalregimes._results.display.plotting import chosen, refuse_elsewhere
from causalregimes._results.display.report import PRODUCTS, Ratio, Section, TermRoles, named
from causalregimes._results.estimates import Estimates
from causalregimes._results.few_events import NO_RISK, Risks
from causalregimes._results.needs import ESTIMATES, ROWS, SUMS, needs
from causalregimes._results.scales import LOG_RATIO, LOGIT
from causalregimes._results.sensitivity import SHAPE, SensitiveResults, refuse_sensitivity_options
from causalregimes._results.sensitivity_path import SensitivityAnalysis
from causalregimes._results.tables import critical

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class GTestResult:
    """A chi-square test of one value of psi."""

    statistic: float
    df: int
    pvalue: float


def read_times(times: Any, in_days: bool) -> Array:
    try:
        given = pd.Series(times if pd.api.types.is_list_like(times) else [times]).infer_objects()
    except (TypeError, ValueError):
        given = pd.Series([], dtype=float)
    if given.dtype.kind == "m":
        if not in_days:
            raise OptionError("times= holds time spans, but the data's times have no known unit. Give plain numbers.")
        given = given / pd.Timedelta(days=1)
    at = given.to_numpy(float, na_value=np.nan) if given.dtype.kind in "iuf" else np.empty(0)
    if not len(at) or not np.isfinite(at).all():
        raise OptionError(f"times={times!r} must be one or more finite numbers: the time since a subject's first row.")
    return at


class AFTResults(SensitiveResults):
    """A fitted structural accelerated failure time model.

    Under treatment, the untreated lifetime is used up at the rate exp(psi'z), with z the terms of aft(), or at
    that of `rate=`.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sim = cr.datasets.lifetimes()
    >>> res = cr.fit(sim.formula, sim.data, **sim.options)
    >>> res.g_test(0).pvalue < 0.05
    True
    >>> bool(res.time_ratio().loc["A", "estimate"] > 1)
    True
    """

    _fit: GEstimate | MaximumLikelihood

    def _g_estimate(self, what: str) -> GEstimate:
        if not isinstance(self._fit, GEstimate):
            raise OptionError(f"{what} needs the treatment model. Fit with method='gest'.")
        return self._fit

    @property
    def _capabilities(self) -> Method:
        return AFT.method(self.method)

    @property
    def _roles(self) -> TermRoles:
        if not self._fit.model.rate.is_exponential(self._params):
            return TermRoles(self._names)
        remarks = [
            "A ratio above 1 means that treatment prolongs life.",
            *([PRODUCTS] if any(":" in term for term in self._names) else []),
        ]
        return TermRoles(self._names, Ratio("time_ratio", "Time ratios, exp(-coefficient)", self._names, remarks, -1))

    @property
    def _inverts_test(self) -> bool:
        return not (self.method == "ml" or len(self._names) > 1 or self.cov_type == "jackknife")

    def _reported_terms(self, alpha: float) -> pd.DataFrame:
        table = self._by_term(alpha)
        return table.assign(p_value=self.g_test(0).pvalue) if self._inverts_test else table

    def _write_methods(self, text: Methods) -> None:
        write_methods(self._fit, text)
        if self._is_simple_trial:
            resampling = self.cov_type if self._inference.resamples else None
            write_hazard_ratio(self._g_estimate("The hazard ratio"), resampling, text)
        if self._inverts_test:
            text.intervals = "The confidence interval of psi spanned the values that the G-test did not reject"
        elif self._is_simple_trial:
            text.intervals = "The confidence intervals of psi were Wald intervals, from these standard errors"

    @property
    def _is_simple_trial(self) -> bool:
        trial = self._fit.problem.trial if isinstance(self._fit, GEstimate) else None
        return trial is not None and trial.is_simple

    @property
    def _pointers(self) -> list[str]:
        return ["hazard_ratio() gives the hazard ratio adjusted for switching."] if self._is_simple_trial else []

    def _terms_section(self, alpha: float) -> Section:
        section = super()._terms_section(alpha)
        if not self._is_simple_trial:
            return section
        try:
            ratio, observed = self.hazard_ratio(alpha), self._intention_to_treat().frame(alpha)
        except EstimationError:
            row = pd.DataFrame(np.nan, ["not estimable: see hazard_ratio()"], ["estimate", "conf_low", "conf_high"])
        else:
            row = pd.concat([observed, ratio.set_axis([f"{ratio.index[0]}; {ratio.index.name}"])])
        table = pd.concat([section.table, named(row, "hazard_ratio")]).rename_axis("term")
        return Section("", table[[*table.columns.drop("p_value"), "p_value"]])

    @needs(ROWS)
    def _intention_to_treat(self) -> Estimates:
        ratio = HazardRatio.of(self._g_estimate("The hazard ratio").problem)
        fit = ratio.as_observed(self._inference.sample.weights)
        deviations = self._inference.deviations(
            lambda: fit.bread @ fit.residuals, lambda weights, _: ratio.as_observed(weights).params
        )
        labels = pd.Index([f"{ratio.arms}, intention to treat"])
        return Estimates.of(fit.params, deviations, LOG_RATIO, labels, self._df)

    @needs(ROWS)
    def g_test(self, psi: Any = 0, kind: str = "score") -> GTestResult:
        """Tests that the coefficients equal `psi`, by the G-test.

        `g_test(0)` tests that treatment has no effect on anyone, and that test holds whatever the terms of aft() are.

        Parameters
        ----------
        psi : float, list or dict, default 0
            A value for each coefficient, or one number for all of them.
        kind : {"score", "lr"}, default "score"
            Whether it is the score test or the likelihood ratio test.

        Returns
        -------
        GTestResult
            It holds the chi-square `statistic`, its degrees of freedom `df`, and the `pvalue`.
        """
        test = self._g_estimate("The G-test").test
        if kind not in ("score", "lr"):
            raise OptionError(f"Unknown kind {kind!r}. Use 'score' or 'lr'.")
        try:
            values = [psi[name] for name in self._names] if isinstance(psi, Mapping | pd.Series) else psi
            values = np.zeros(len(self._names)) + np.asarray(values, dtype=float)
        except (KeyError, TypeError, ValueError):
            values = np.full(len(self._names), np.nan)
        if values.shape != self._params.shape or not np.abs(values) @ self._fit.model.untreated_time.scale < 300:
            raise OptionError(f"psi={psi!r} must give a moderate number for each of {', '.join(self._names)}.")
        self._fit.model.rate.require(values, None, "Test another psi.")
        statistic = test.statistic(values) if kind == "score" else likelihood_ratio(test, values)
        return GTestResult(statistic, len(values), float(chdtrc(len(values), statistic)))

    @property
    @needs(ESTIMATES)
    def roots(self) -> pd.DataFrame:
        """Every root of the estimating equations that the search found.

        Returns
        -------
        pandas.DataFrame
            It has a row for each root and a column for each term.
        """
        return pd.DataFrame(self._fit.roots, columns=self._names)

    @needs(ROWS)
    def confidence_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Gives the values of the coefficients that the G-test does not reject.

        Parameters
        ----------
        alpha : float, default 0.05
            The set has the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            For one coefficient, each row is an interval from `conf_low` to `conf_high`. A limit is infinite where the
            test does not reject at the edge of the search. For several coefficients, each row is a point on the
            boundary of the region around the estimate.
        """
        if len(self._names) > 1:
            return pd.DataFrame(self._region(alpha).boundary(), columns=self._names)
        return pd.DataFrame(self._set(alpha, Findings()), columns=["conf_low", "conf_high"])

    def _set(self, alpha: float, findings: Findings) -> list[tuple[float, float]]:
        fit = self._g_estimate("Inverting the test")
        critical(alpha)
        return fit.confidence_set(alpha, findings)

    def _region(self, alpha: float) -> Region:
        critical(alpha)
        return Region(self._g_estimate("Inverting the test"), self._cov, alpha)

    @needs(ESTIMATES)
    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Gives the confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        method : {"test", "wald"}, optional
            "test" gives the span of `confidence_set`. For several coefficients it projects that region, so the
            intervals hold for all of them at once. "wald" uses the standard errors. The default is "test" for one
            g-estimated coefficient, and "wald" otherwise and after the jackknife.

        Returns
        -------
        pandas.DataFrame
            There is a row for each term. As in statsmodels, column 0 holds the lower limit and column 1 the upper.
        """
        if method not in (None, "test", "wald"):
            raise OptionError(f"Unknown method {method!r}. Use 'test' or 'wald'.")
        limits = (
            self._limits(alpha) if method is None else super()._limits(alpha) if method == "wald" else self._span(alpha)
        )
        return pd.DataFrame(dict(enumerate(limits)), index=self._names)

    @needs(ESTIMATES)
    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Gives every coefficient with its test and the interval of `conf_int`.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        exponentiate : bool, default False
            Whether to turn the log rates into rates. For the ratio of lifetimes, use `time_ratio`.

        Returns
        -------
        pandas.DataFrame
            There is a row for each term, with the columns `term`, `estimate`, `std_error`, `statistic`, `p_value`,
            `conf_low` and `conf_high`.
        """
        if exponentiate and not self._fit.model.rate.is_exponential(self._params):
            raise OptionError("Under your own rate, exp(psi) is no rate. Use predict() or time_ratio().")
        return super().tidy(alpha, exponentiate=exponentiate)

    def _limits(self, alpha: float) -> Array:
        return self._span(alpha) if self._inverts_test else super()._limits(alpha)

    @needs(ROWS)
    def _span(self, alpha: float) -> Array:
        if len(self._names) > 1:
            return self._region(alpha).projections()
        intervals = self._set(alpha, findings := Findings())
        if not self._is_derived:
            new = (finding for finding in findings if finding.without_ids() not in self._findings)
            emit(new, self._fit.panel.usage.ignore)
        return np.array([[intervals[0][0]], [intervals[-1][1]]])

    def _analysis(self, shape: Expression | None, scope: Scope) -> SensitivityAnalysis:
        from causalregimes._aft.analyses.sensitivity import AFTAnalysis

        return AFTAnalysis(self._g_estimate("A sensitivity analysis"), shape)

    def _z(self, newdata: Any) -> tuple[Array, pd.Index]:
        exposure, fitted = self._fit.model.exposure, self._fit.panel
        frame, name = as_frame(newdata), exposure.treatment.name
        check_newdata(frame, fitted, exposure.terms.factors)
        if name not in frame.columns:
            frame[name] = exposure.treatment.levels[-1] if exposure.treatment.coding else 1.0
        keys = (fitted.id, fitted.time) if {fitted.id, fitted.time} <= set(frame.columns) else (None, None)
        panel = Panel.of(frame, *keys, {name: ""}, fitted.treatments)
        for lag in exposure.supplied_lags(panel):
            panel = panel.with_column(lag, exposure.treatment.coded(panel.raw(lag)))
        z = np.full((len(self._names), len(frame)), np.nan)
        z[:, panel.source] = exposure.on(View(panel, panel.layout.all))
        self._fit.model.rate.require(self._params, z, "Keep newdata within the range of the data.")
        return z, frame.index

    @needs(ESTIMATES, with_newdata=SUMS)
    def time_ratio(self, newdata: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Gives the time ratio: how many times as long life lasts under treatment throughout as under none.

        It is exp(-psi). Under your own `rate=` it is one over that rate, where the single term is 1 or else on the rows
        of `newdata`.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Values of the effect modifiers. There is then a ratio exp(-psi'z) for each of its rows, with a normal
            interval. The treatment defaults to its last level, or to a dose of 1.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The columns are `estimate`, `std_error`, `conf_low` and `conf_high`. Without `newdata` there is a row for
            each term, with the interval of `conf_int`.
        """
        ratios = self._time_ratio(newdata)
        if newdata is not None:
            return ratios.frame(alpha)
        log_rates = self._fit.model.rate.term_limits(self._params, self._limits(alpha).T)
        return ratios.frame(alpha, -log_rates.T[::-1])

    @needs(ESTIMATES, with_newdata=SUMS)
    def _time_ratio(self, newdata: Any) -> Estimates:
        z, labels = (np.eye(len(self._names)), pd.Index(self._names)) if newdata is None else self._z(newdata)
        rate, psi = self._fit.model.rate, self._params
        if newdata is None:
            rate.term_limits(psi, np.column_stack([psi, psi]))  # it refuses a rate under which a term has no ratio
        return Estimates(-rate.log(psi, z), self._linear_errors(rate.slopes(psi, z)), LOG_RATIO, labels, self._df)

    @needs(ROWS)
    def hazard_ratio(self, alpha: float = 0.05) -> pd.DataFrame:
        """Gives the hazard ratio that a randomised trial would have found had nobody in the control arm switched.

        It is Cox's ratio of the experimental arm as observed to the control arm untreated and recensored. By convention
        its interval keeps the p-value of the intention-to-treat log-rank test, and it can be too narrow. With
        `cov_type="bootstrap"` the interval comes from repeating the whole procedure instead.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is one row, with the columns `estimate`, `conf_low` and `conf_high`.
        """
        critical(alpha)
        return self._hazard_ratio().frame(alpha).drop(columns="std_error")

    @needs(ROWS)
    def _hazard_ratio(self) -> Estimates:
        fit = self._g_estimate("The hazard ratio")
        ratio, test = HazardRatio.of(fit.problem), fit.test
        estimate = ratio.log_ratio(self._params, self._inference.sample.weights * self._staying())
        if (resamples := self._inference.resamples) is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                error = abs(estimate) / np.float64(ratio.intention_to_treat(test))
        else:
            draws = [
                ratio.log_ratio(psi, w * test.censoring.refit(w).onwards[: self.nobs]) for w, psi in resamples.replay()
            ]
            error = np.float64(np.linalg.norm(resamples.deviations(np.array(draws)[:, None])))
        kind = self.cov_type if resamples else "conventional (may be too narrow)"
        labels = pd.Index([ratio.label], name=f"interval: {kind}")
        errors = np.array([error if np.isfinite(error) else np.inf])
        return Estimates(np.array([estimate]), errors, LOG_RATIO, labels, self._df)

    @needs(ROWS, with_newdata=SUMS)
    def predict(self, newdata: Any = None) -> pd.Series:
        """Gives the rate at which the untreated lifetime is used up. A rate below 1 prolongs life.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Values of the treatment and the effect modifiers. By default the data themselves are used.

        Returns
        -------
        pandas.Series
            There is a rate for each row.
        """
        rate = self._fit.model.rate
        if newdata is not None:
            z, index = self._z(newdata)
            return pd.Series(rate(self._params, z), index)
        panel, order = self._fit.panel, np.argsort(self._fit.panel.source)
        return pd.Series(
            rate(self._params, self._fit.model.untreated_time.z)[order], panel.frame.index[panel.source[order]]
        )

    def _staying(self) -> Array:
        if isinstance(self._fit, GEstimate):
            return self._fit.test.censoring.onwards[: self.nobs]
        return np.ones(self.nobs)

    @needs(ROWS)
    def untreated_times(self) -> pd.DataFrame:
        """Gives each subject's counterfactual lifetime without treatment.

        Returns
        -------
        pandas.DataFrame
            There is a row for each subject. `time` and `event` are after artificial censoring (recensoring).
            `full_time` is H(psi) before it, and a survival curve of that would be biased. `weight` makes up for those
            who were lost to follow-up.
        """
        reading = self._fit.model.untreated_time.read(self._params, self._fit.panel.layout.at[0])
        columns = np.array([reading.remaining, reading.event, reading.seen, self._staying()])
        return self._by_subject(columns, ["time", "event", "full_time", "weight"]).astype({"event": int})

    @needs(ROWS)
    def curves(self, times: Any = None, *, treatments: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Gives the survival curves had everyone kept to one treatment.

        If the effect depends on something that changes over time, only the untreated curve follows from the model.

        Parameters
        ----------
        times : list, optional
            The times since the first row, in days if the data hold dates or time spans. By default the curves run as
            far as artificial censoring leaves anyone at risk.
        treatments : list, optional
            The levels or doses. By default there is a curve for each level, or for the doses 0 and 1.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is a row for each treatment and time. The columns are `estimate`, `std_error`, `conf_low` and
            `conf_high`. The intervals hold at one time, and count the error of the coefficients.
        """
        return self._curves(times, treatments=treatments).frame(alpha)

    def _curves_like(self, other: Estimates, times: Any = None, *, treatments: Any = None) -> Estimates:
        """The default times depend on the data, so they are those of the other fit's curves."""
        if times is not None:
            return self._curves(times, treatments=treatments)
        times = other.index.unique("time").sort_values().to_numpy()
        return self._curves(times, treatments=treatments).at(other.index)

    @needs(ROWS)
    def _curves(self, times: Any = None, *, treatments: Any = None) -> Estimates:
        model, weights = self._fit.model, self._inference.sample.weights * self._staying()
        if self.method == "ml" and model.lifetimes.lost.any():
            raise OptionError("Curves need weights for those who are lost. Fit with method='gest' and censor:.")
        curves, treatment = {}, model.exposure.treatment
        times = None if times is None else read_times(times, model.lifetimes.in_days)
        levels = (treatment.levels or (0.0, 1.0)) if treatments is None else np.ravel(treatments).tolist()
        if not levels:
            raise OptionError(f"treatments= is empty. List values of '{treatment.name}', or leave it out.")
        for level in levels:
            if not treatment.coding and not (isinstance(level, Real) and np.isfinite(float(level))):
                raise OptionError(f"In treatments=: {level!r} is no dose of '{treatment.name}'. Give finite numbers.")
            try:
                code = treatment.coding.code(level) if treatment.coding else None
            except Invalid as error:
                raise OptionError(f"In treatments=: {error}") from None
            if treatments is not None and not treatment.coding and level:
                warn_of_extrapolation(
                    model.panel,
                    [beyond_range(treatment.name, np.array([level]), model.panel.column(treatment.name).data)],
                )
            curve = curve_under(model, level if code is None else treatment.levels[code])
            if curve is not None:
                model.rate.require(self._params, curve.z, "Keep treatments= within the range of the data.")
                label = treatment.coding.labels[code] if treatment.coding and code is not None else level
                curves[label] = self._curve(curve, weights, times)
            elif treatments is not None:
                raise OptionError("The effect changes over time, so only the untreated curve follows from the model.")
        times_of = {label: curve.index.to_series() for label, curve in curves.items()}
        return Estimates.joined(list(curves.values()), pd.concat(times_of, names=[treatment.name, "time"]).index)

    def _curve(self, curve: Curve, weights: Array, times: Array | None) -> Estimates:
        fit, inference, psi = self._fit, self._inference, self._params
        seen = curve.lifetimes(psi)[0][weights > 0]
        at = np.linspace(0, np.quantile(seen, 0.99), 101) if times is None else times
        at = at[at <= seen.max()] if times is None else at

        def influence() -> Array:
            direct = curve.influence(psi, weights, at)
            total = direct * self._staying() + curve.slopes(psi, weights, at) @ inference.influence
            return total + (fit.test.censoring.chain(direct * weights) if isinstance(fit, GEstimate) else 0)

        def resampled(sampling: Array, params: Array) -> Array:
            if isinstance(fit, GEstimate):
                sampling = sampling * fit.test.censoring.refit(sampling).onwards[: self.nobs]
            return curve.survival(params, sampling, at)

        errors = np.linalg.norm(inference.deviations(influence, resampled), axis=1)
        survival, errors = np.where(at > seen.max(), np.nan, [curve.survival(psi, weights, at), errors])
        at_risk, everyone = curve.sizes(psi, weights, at), curve.sizes(psi, weights, np.zeros(1))
        lower = np.where(at > 0, at_risk / np.maximum(survival, NO_RISK), np.inf)
        risks = Risks(survival, errors, np.array([lower, np.where(survival < NO_RISK, everyone, np.inf)]))
        return Estimates(survival, errors, LOGIT, pd.Index(at), self._df, risks=risks)

    @needs(ROWS)
    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        term: str | None = None,
        values: Any = None,
        unit: str | None = None,
        min_count: int | None = None,
    ) -> "Axes | Any":
        """Draws the results or one of the diagnostics with matplotlib.

        Parameters
        ----------
        kind : str, optional
            The default is "test" where that can be drawn, and otherwise "curves".

            - "test" draws the G-test's statistic against one coefficient, or its contours for two.
            - "curves" draws the survival curves of `curves`.
            - "untreated" draws each arm's Kaplan-Meier curve of the untreated times. They should coincide.
            - "overlap" draws the propensity scores of those who did and did not take the treatment.
            - "coefficients" draws the coefficients with their intervals.
            - "sensitivity" draws one coefficient against the strength of unmeasured confounding.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        term : str, optional
            The coefficient for "sensitivity", or the panel for "overlap", such as "A = 1".
        values : list of float, optional
            For "sensitivity", the strengths of the confounding. By default they run a little beyond the tipping point.
        unit : {"hours", "days", "weeks", "months", "years"}, optional
            For "curves" and "untreated", the unit of the time axis. The data must hold dates or time spans.
        min_count : int, optional
            Leaves out the bars of "overlap" that have fewer decisions than this. "untreated" is then refused, since
            each of its steps is one subject's event.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. A plot with several panels returns an array of axes.
        """
        critical(alpha)
        refuse_sensitivity_options(kind, term=None if kind == "overlap" else term, values=values)
        kind = kind or ("curves" if self.method == "ml" or len(self._names) > 2 else "test")
        if (min_count := read_min_count(min_count)) and kind == "untreated":
            raise OptionError(
                "Each step of this plot is one subject's event, so min_count= cannot hide it. Use 'curves'."
            )
        kinds = {
            "test": lambda: plots.statistic_plot(self._g_estimate("This plot"), self._errors, alpha, ax),
            "curves": lambda: plots.curves_plot(self.curves(alpha=alpha), alpha, ax, unit),
            "untreated": lambda: plots.untreated_plot(self._g_estimate("This plot"), ax, unit),
            "overlap": lambda: overlap_plot(self._g_estimate("This plot").test.treatment, term, ax, None, min_count),
            "coefficients": lambda: self._coefficient_plot(alpha, ax),
            "sensitivity": lambda: self._sensitivity_plot(ax, alpha, term, values, SHAPE, None),
        }
        draw = chosen(kind, kinds)
        refuse_elsewhere(kind, ("curves", "untreated"), unit=unit)
        if unit is not None and not self._fit.model.lifetimes.in_days:
            raise OptionError(
                "unit= needs dates or time spans, and these times are plain numbers. Remove it, and name their "
                "unit with the axes' set_xlabel()."
            )
        return draw()
