"""What can be asked of a structural nested mean model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalregimes._checks.extrapolation import check_newdata
from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import DataError, OptionError
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._fitting.capabilities.methods import SNMM, Method
from causalregimes._formula.evaluate import complete
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Value
from causalregimes._models.effects import Doses
from causalregimes._panel.reading.cohort import as_frame
from causalregimes._panel.reading.new_decisions import new_decisions
from causalregimes._panel.view import View
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.methods import Methods
from causalregimes._results.display.overlap import overlap_plot
from causalregimes._results.display.plotting import chosen
from causalregimes._results.display.report import PRODUCTS, Ratio, TermRoles
from causalregimes._results.estimates import Estimates
from causalregimes._results.needs import ESTIMATES, ROWS, SUMS, needs
from causalregimes._results.sensitivity import SensitiveResults, refuse_sensitivity_options
from causalregimes._results.sensitivity_path import SensitivityAnalysis
from causalregimes._results.tables import critical
from causalregimes._snmm.analyses.advice import FittedBlip, fitted_blips, unclear_shares
from causalregimes._snmm.analyses.dose_range import check_extremes
from causalregimes._snmm.analyses.skipped import warn_of_skipped_stages
from causalregimes._snmm.fit import SNMMFit
from causalregimes._snmm.report import plots
from causalregimes._snmm.report.methods import write_methods
from causalregimes._snmm.report.words import Lines, Sentence, rule_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SNMMResults(SensitiveResults):
    """A fitted structural nested mean model: each stage's blip, and the optimal rule that follows from them.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sim = cr.datasets.azt_trial()
    >>> res = cr.fit(sim.formula, sim.data, **sim.options)
    >>> res.rules()
    A1: treat when X1 < ... (95% CI ... to ...)
    A2, if A1 == 0: treat when X2 < ... (95% CI ... to ...)
    >>> res.recommend({"X1": [150, 400]})["treatment"].tolist()
    [1, 0]
    """

    _fit: SNMMFit

    @property
    def _capabilities(self) -> Method:
        return SNMM.method(self.method)

    @property
    def _roles(self) -> TermRoles:
        problem = self._fit.problem
        if not problem.request.is_log:
            return TermRoles(self._names)
        name, heading = (
            ("risk_ratio", "Risk ratios") if problem.follow_up.is_binary else ("mean_ratio", "Ratios of means")
        )
        remarks = [PRODUCTS] if any(":" in term for term in self._names) else []
        return TermRoles(self._names, Ratio(name, heading, self._names, remarks))

    def _write_methods(self, text: Methods) -> None:
        write_methods(self._fit, text)
        if (resamples := self._inference.resamples) and resamples.plan.size:
            text.intervals = (
                "The coefficients' confidence intervals were the resamples' quantiles, reflected about the estimates"
            )

    def _fitted_blips(self) -> list[FittedBlip]:
        return list(fitted_blips(self._fit, self._cov, self._df))

    def _require_optimal(self, what: str) -> None:
        problem = self._fit.problem
        if not problem.request.optimal and len(np.unique(problem.panel.layout.step[problem.decisions.made])) > 1:
            raise OptionError(
                f"With optimal=False the blips assume no later treatment, so they give no {what}. Use optimal=True."
            )

    def _decisions(self, newdata: Any) -> list[tuple[FittedBlip, View]]:
        blips, problem = self._fitted_blips(), self._fit.problem
        if newdata is None:
            return [(fitted, View(self._fit.panel, fitted.blip.part.rows)) for fitted in blips]
        parts = [blip.part for blip in problem.blips]
        views = list(new_decisions(newdata, parts, self._names, problem.decisions, problem.scope))
        warn_of_skipped_stages(as_frame(newdata), problem, [number for number, _ in views])
        decisions = [(blips[number], view) for number, view in views if view.size]
        check_newdata(
            as_frame(newdata),
            problem.panel,
            [f for fitted, _ in decisions for f in fitted.blip.effect.design.terms.factors],
        )
        if not decisions:
            raise DataError("newdata holds no decision: no row is at a time, or meets a condition, that treat: covers.")
        return decisions

    def _by_decision(self, views: list[tuple[FittedBlip, View]], tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Joins each blip's table, labelled by subject and stage, and sorted by both."""
        labels, order = [], []
        for fitted, view in views:
            panel, rows = view.panel, numbers(view.rows)
            subjects, step = panel.layout.subject[rows], fitted.blip.part.step
            if panel.time is not None:
                stage = panel.frame[panel.time].iloc[panel.source[rows]].to_numpy()
            else:
                stage = fitted.blip.label if step is None else self._fit.panel.step_labels[step]
            labels.append(
                pd.DataFrame(
                    {panel.id or "row": panel.ids[subjects].to_flat_index(), self._fit.panel.time or "stage": stage}
                )
            )
            order.append(panel.subjects[subjects])
        table = pd.concat(tables).set_axis(pd.MultiIndex.from_frame(pd.concat(labels)))
        return table.iloc[np.argsort(np.concatenate(order), kind="stable")]

    def _limits(self, alpha: float) -> Array:
        """With the m-out-of-n bootstrap, the resamples' quantiles reflected about the estimate.

        Those follow the skew and bias of an estimate that is not regular, and are as wide as m subjects make them.
        """
        limits, resamples = super()._limits(alpha), self._inference.resamples
        if resamples and resamples.plan.size:
            return 2 * self._params - np.quantile(resamples.draws, [1 - alpha / 2, alpha / 2], axis=0)
        return limits

    def _analysis(self, shape: Expression | None, scope: Scope) -> SensitivityAnalysis:
        from causalregimes._snmm.analyses.sensitivity import SNMMAnalysis

        return SNMMAnalysis(self._fit, shape, scope)

    @needs(ROWS, with_newdata=SUMS)
    def recommend(self, newdata: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Recommends the best treatment for each decision.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Histories that are laid out like the data. They need only the columns of the stages that they have reached.
            By default the data themselves are used.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is a row for each subject and stage, with the best `treatment`, its `rival`, and the expected `gain`
            over the rival with its standard error and interval. The rival is the second best level, or the end of the
            range of doses that is farther away. The gain is positive also when less is better. With a log link it is a
            log ratio of means.
        """
        self._require_optimal("best treatment")
        views, tables = self._decisions(newdata), []
        for fitted, view in views:
            best, rival, gain, errors = fitted.advise(fitted.blip.written_on(view))
            coding = fitted.blip.effect.treatment.coding
            table = Estimates(gain, errors, df=self._df).frame(alpha).rename(columns={"estimate": "gain"})
            for name, treatments in (("rival", rival), ("treatment", best)):
                table.insert(0, name, np.asarray(Value(treatments, coding=coding).labelled()))
            tables.append(table)
        return self._by_decision(views, tables)

    @needs(ROWS, with_newdata=SUMS)
    def predict(self, newdata: Any = None) -> pd.Series:
        """Gives the blip, which is the effect of the treatment that was taken at each decision against the reference.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Histories that are laid out like the data. They need only the columns of the stages that they have reached.
            By default the data themselves are used.

        Returns
        -------
        pandas.Series
            It is indexed by subject and stage.
        """
        views, tables = self._decisions(newdata), []
        for fitted, view in views:
            effect = fitted.blip.effect
            taken = complete(view.column(effect.treatment.name), view, effect.purpose).data
            if effect.levels != effect.treatment.levels:
                effect.design.features(view)  # which refuses a level that this stage never gave
            gains = fitted.blip.written_on(view).predict(fitted.psi)
            tables.append(pd.DataFrame({"blip": effect.options.value(gains, taken)}))
        return self._by_decision(views, tables)["blip"]

    @needs(ESTIMATES)
    def rules(self, alpha: float = 0.05) -> list[str]:
        """States the estimated optimal treatment rule in words.

        The rule maximises the outcome, unless you fitted with `maximize=False`.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        list of str
            There is a sentence for each blip. The interval of a threshold is Fieller's.
        """
        self._require_optimal("rule")
        return Lines(sentence.words(alpha, self._df) for sentence in self._rules())

    @needs(ROWS)
    def _rules(self) -> list[Sentence]:
        return [rule_in_words(fitted, self._fit.problem) for fitted in self._fitted_blips()]

    @property
    @needs(ROWS)
    def regrets(self) -> pd.DataFrame:
        """How much better the best treatment is expected to be than the one that was taken.

        Returns
        -------
        pandas.DataFrame
            It has a row for each subject and a column for each stage. A regret is 0 where there was no decision, and is
            negative only where a dose outside `doses=` beat all those within. With a log link it is a log ratio of
            means.
        """
        self._require_optimal("regrets")
        fit, layout = self._fit, self._fit.panel.layout
        regrets = np.zeros((layout.n_steps, layout.n_subjects))
        for fitted in self._fitted_blips():
            effect, rows = fitted.blip.effect, fitted.blip.part.rows
            options, gains = effect.options, fitted.gains(fitted.blip.written)
            taken = fit.problem.decisions.taken[rows]
            lost = options.value(gains, options.best(gains)) - options.value(gains, taken)
            was_open = (options.low <= taken) & (taken <= options.high) if isinstance(options, Doses) else True
            regrets[layout.step[rows], layout.subject[rows]] = np.where(was_open, np.maximum(lost, 0), lost)
        return self._by_subject(regrets, self._fit.panel.step_labels)

    @needs(ROWS)
    def value(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates the mean outcome if everyone followed the estimated rule.

        This is the mean of the outcome plus all regrets. It is in the outcome's own units, also with a log link, under
        which the regrets multiply the outcome. With `optimal=False` it is the mean if everyone took the reference
        treatment throughout.

        Where many decisions are close calls, it errs towards the favourable side. It warns if the best dose is often
        the most extreme one in the sample, because the standard error takes the range as fixed. Give the range as
        `doses=` in that case.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is one row. The columns are `estimate`, `std_error`, `conf_low` and `conf_high`.
        """
        return self._value().frame(alpha)

    @needs(ROWS)
    def _value(self) -> Estimates:
        fit, inference = self._fit, self._inference

        def resampled(weights: Array, _: Array) -> Array:
            return np.array([fit.refit(weights).value()])

        deviations = inference.deviations(
            lambda: fit.value_influence(inference.influence, self.cov_type != "robust"), resampled
        )
        labels = pd.Index(["optimal rule" if fit.problem.request.optimal else "reference treatment"])
        value = Estimates.of(np.array([fit.value()]), deviations, labels=labels, df=self._df)
        check_extremes(fit, self._cov, value.errors[0], findings := Findings())
        if fit.problem.request.is_log and fit.problem.follow_up.is_binary and fit.value() > 1:
            findings.add("value-above-one")
        emit(findings, fit.panel.usage.ignore)
        return value

    @needs(ROWS)
    def nonregularity(self, alpha: float = 0.05) -> pd.Series:
        """Gives the share of subjects whose best treatment cannot be told from its rival, at each stage.

        These are the decisions at which the interval of `recommend` includes 0. A large share at a later stage can make
        the earlier stages' intervals too narrow.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.Series
            It is indexed by stage.
        """
        self._require_optimal("best treatment")
        critical(alpha)
        shares = unclear_shares(self._fit, self._cov, alpha, self._df)
        return pd.Series(list(shares.values()), self._fit.panel.step_labels[list(shares)], name="share")

    @needs(ROWS)
    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | Sequence[Axes] | None" = None,
        alpha: float = 0.05,
        stage: Any = None,
        term: str | None = None,
        values: Any = None,
        shape: str | None = None,
        min_count: int | None = None,
    ) -> "Axes | Any":
        """Draws the results or one of the diagnostics with matplotlib.

        Parameters
        ----------
        kind : str, default "blip"
            The plot to draw.

            - "blip" draws each blip against its first effect modifier, or against the dose.
            - "coefficients" draws the coefficients with their intervals.
            - "overlap" draws the propensity scores of those who did and did not take the treatment.
            - "profile" draws the criterion of `method="imor"` along each coefficient.
            - "sensitivity" draws one coefficient against the strength of unmeasured confounding.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, or for "profile" one for each coefficient. By default a new figure is made.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        stage : optional
            For "blip", the one stage to draw.
        term : str, optional
            The coefficient for "profile" and "sensitivity", or the panel for "overlap", such as "A1 = 1".
        values, shape : optional
            For "sensitivity", these are the arguments of `sensitivity`. By default the values run a little beyond the
            tipping point, on both sides of 0.
        min_count : int, optional
            Leaves out the bars of "overlap" that have fewer decisions than this.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. A plot with several panels returns an array of axes.
        """
        if term is not None and kind not in ("profile", "overlap", "sensitivity"):
            raise OptionError("term= applies only to kind='profile', 'overlap' and 'sensitivity'. Remove it.")
        refuse_sensitivity_options(kind, values=values, shape=shape)
        min_count = read_min_count(min_count)
        shown = [a for a in self._fitted_blips() if stage in (None, a.blip.label) or a.blip.label.endswith(f"={stage}")]
        if not shown or (stage is not None and kind not in (None, "blip")):
            raise OptionError(
                f"stage= picks a blip to draw: one of {', '.join(a.blip.label for a in self._fitted_blips())}."
            )
        kinds = {
            "blip": lambda: plots.blip_plot(self._fit, shown, self._critical(alpha), ax),
            "profile": lambda: plots.profile_plot(self._fit, self._errors, term, ax),
            "overlap": lambda: overlap_plot(self._fit.equations.treatment, term, ax, None, min_count),
            "coefficients": lambda: self._coefficient_plot(alpha, ax),
            "sensitivity": lambda: self._sensitivity_plot(ax, alpha, term, values, shape, None),
        }
        return chosen(kind, kinds)()
