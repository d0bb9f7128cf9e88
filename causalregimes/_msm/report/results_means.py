"""The means, risks and contrasts that follow from a fitted marginal structural model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from causalregimes._checks.extrapolation import check_newdata, warn_of_extrapolation
from causalregimes._core.arguments import flag
from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._core.partitions import together
from causalregimes._formula.names import without_offsets
from causalregimes._inference.blocks import with_offsets
from causalregimes._msm.analyses.contrasts import contrasted, read_scale, scale_of, survival_sums
from causalregimes._msm.analyses.means import MarginalMeans
from causalregimes._msm.analyses.median import medians, require_survival
from causalregimes._msm.analyses.monotone import monotone_curves
from causalregimes._msm.analyses.risks import (
    average_sizes,
    averages_and_sizes,
    restricted_sizes,
    risks_of,
    sizes_for_each,
)
from causalregimes._msm.report.results_checks import MSMChecks
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._msm.structure.working_model import Structure
from causalregimes._panel.entries import position_of
from causalregimes._panel.reading.cohort import as_frame
from causalregimes._results.estimates import Estimates
from causalregimes._results.few_events import Risks
from causalregimes._results.needs import ESTIMATES, ROWS, SUMS, needs
from causalregimes._results.scales import IDENTITY, LOG, LOGIT, Scale, share_of

T = TypeVar("T")


class MSMMeans(MSMChecks):
    @property
    def _structure(self) -> Structure:
        return self._fit.model.structure

    @cached_property
    def _means(self) -> MarginalMeans:
        return MarginalMeans(self._fit, self._inference)

    def _horizon(self, time: Any) -> int:
        """Its position among the model's."""
        entries = self._structure.entries
        if time is None:
            return entries.n_times - 1
        if entries.follow_up.kind == "end":
            raise OptionError("time= applies only to an outcome over time. Remove it.")
        if pd.api.types.is_list_like(time):
            raise OptionError("time= takes one time here. For several, use curves() or contrast().")
        return position_of(time, entries.times, "time")

    def _listed(self) -> tuple[list[Any], pd.DataFrame]:
        """The regimes, or the observed histories that reach the last time, and a row that identifies each."""
        structure, regimes = self._structure, list(self._structure.regimes)
        if not isinstance(structure, HistoryStructure):
            return regimes, structure.index()
        last = structure.entries.horizons[-1] if structure.has_cells else structure.n_steps - 1
        if not (kept := [d for d, path in enumerate(regimes) if structure.lead + len(path) > last]):
            raise OptionError("Nobody's history covers all the times. Name the histories, in curves() or contrast().")
        return [regimes[d] for d in kept], structure.index().iloc[kept].reset_index(drop=True)

    @needs(ROWS, with_newdata=SUMS)
    def predict(self, newdata: Any = None) -> pd.Series | pd.DataFrame:
        """Gives the structural model's fitted mean, risk or hazard, whichever the formula's left side names.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            For a model over regimes, each row gives the regime's index, the covariates and any time. For a model over
            treatment histories, it is laid out like the data. Under `trials:`, each id is then one person-trial, which
            starts on its first row.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With `newdata` it is a series of predictions. Without it, a model over regimes gives a frame with each
            subject under each regime, and a model over histories gives a series with each observed outcome under the
            subject's own history.
        """
        structure, mean, panel = self._structure, self._fit.family.mean, self._fit.panel
        if newdata is not None:
            x, index = structure.x_as_given(self._people(newdata))
            return pd.Series(mean(with_offsets(self._params, len(x)) @ x), index=index)
        is_final = structure.follow_up.kind == "end"
        if isinstance(structure, HistoryStructure):
            if self._fit.model.has_trials:
                raise OptionError(
                    "An as-treated model has a fitted value for every row of every person-trial, and that table is "
                    "never built. Pass newdata with one person-trial for each id, or use curves()."
                )
            rows = structure.rows
            order = np.argsort(panel.subjects[panel.layout.subject[rows]] if is_final else panel.source[rows])
            index = panel.ids[panel.layout.subject[rows]] if is_final else panel.frame.index[panel.source[rows]]
            return pd.Series(mean(structure.predictor(self._params))[order], index[order])
        means = np.vstack([mean(structure.x(regime).predict(self._params)) for regime in structure.regimes])
        table = structure.index() if is_final else self._with_times(structure.index())
        return structure.entries.frame(means[:, structure.cells.of], as_index(table))

    def _people(self, newdata: Any) -> pd.DataFrame:
        """New data, with a warning for values of which the data say nothing."""
        frame, structure = as_frame(newdata), self._structure
        # An offset may be anything, such as the one year for which a count is a rate.
        check_newdata(frame, self._fit.panel, without_offsets(structure.design.terms, structure.design.scope).factors)
        if isinstance(structure, RegimeStructure):
            warn_of_extrapolation(self._fit.panel, map(structure.beyond_data, structure.extremes(frame)))
        return frame

    def _named(self, names: list[Any]) -> list[Any]:
        """The regimes that the user names, with a warning for those of which the data say nothing."""
        structure, findings = self._structure, Findings()
        regimes = list(map(structure.resolve, names))
        for regime in regimes:
            if reason := structure.beyond_data(regime):
                findings.add("extrapolation", case="regime", regime=structure.label(regime), reason=reason)
        emit(findings, self._fit.panel.usage.ignore)
        return regimes

    def _with_times(self, table: pd.DataFrame) -> pd.DataFrame:
        entries = self._structure.entries
        return table.merge(pd.DataFrame({entries.axis: entries.times}), how="cross")

    @needs(SUMS)
    def regime_means(self, newdata: Any = None, *, time: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Gives the mean outcome or the risk under each regime, or under each observed treatment history.

        The structural model's covariates are averaged over all subjects, or over the population that `estimand=` and
        `trim=` chose, and the standard error counts that average.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Values of the structural model's covariates. There is then a result for each of its rows, in place of the
            average over the fit's population.
        time : optional
            One of the model's times, for an outcome over time. By default it is the last.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is a row for each regime. The columns are `estimate`, `std_error`, `conf_low` and `conf_high`.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> res = cr.fit(sim.formula, sim.data, **sim.options)
        >>> res.regime_means().index.name
        'theta'
        """
        return self._regime_means(newdata, time).frame(alpha)

    @needs(SUMS)
    def _regime_means(self, newdata: Any, time: Any) -> Estimates:
        (regimes, table), horizon = self._listed(), self._horizon(time)
        if newdata is None:
            jobs: list[Callable[[], Any]] = [
                partial(self._means.in_groups, regimes, horizon),
                partial(average_sizes, self._means, regimes, [horizon]),
            ]
            groups, sizes = together(jobs)
            means, errors = np.hstack(groups)
            risks = risks_of(means, errors, sizes)
            return Estimates(means, errors, self._scale_of_means, as_index(table), self._df, risks=risks)
        people = self._people(newdata)
        means, gradients = map(
            np.hstack, zip(*(self._means.at(regime, people, horizon) for regime in regimes), strict=True)
        )
        pairs = table.merge(people[self._structure.people().columns], how="cross")
        index = pd.MultiIndex.from_frame(pairs) if pairs.shape[1] else None
        sizes = [sizes_for_each(self._means, regime, people, [horizon]) for regime in regimes]
        return self._fitted_means(means, gradients, index, None if sizes[0] is None else np.dstack(sizes)[:, 0])

    @needs(SUMS)
    def contrast(
        self,
        a: Any,
        b: Any,
        scale: str = "difference",
        *,
        newdata: Any = None,
        time: Any = None,
        alpha: float = 0.05,
        band: bool = False,
    ) -> pd.DataFrame:
        """Compares the mean outcome or the risk under regime `a` with that under regime `b`.

        The means are those of `regime_means`. A ratio's test and interval are made on the log scale.

        Parameters
        ----------
        a, b
            The two regimes. Name a regime by its key in `regimes`, or by its index, as in `0.5` or `{"theta": 0.5}`.
            Name a treatment history by one level for all times, or by a list with a level for each time.
        scale : {"difference", "ratio", "odds_ratio", "rmst"}, default "difference"
            How the two are compared. "rmst" is the difference of their restricted mean survival times.
        newdata : DataFrame or dict, optional
            Values of the structural model's covariates. There is then a result for each of its rows, in place of the
            average over the fit's population.
        time : optional
            One of the model's times, or a list of them, for an outcome over time. By default it is the last.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        band : bool, default False
            Whether to add `band_low` and `band_high`, limits that hold for all the rows at once. The default for `time`
            is then every time, which gives the difference between two curves with its confidence band.

        Returns
        -------
        pandas.DataFrame
            There is one row, or a row for each listed time and each row of `newdata`. The columns are `estimate`,
            `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> res = cr.fit(sim.formula, sim.data, **sim.options)
        >>> res.contrast(1, 0).index.tolist()
        ['theta=1 vs theta=0']
        """
        if not flag("band", band, False):
            return self._contrast(a, b, scale, newdata, time).frame(alpha)
        times = self._times("band=True") if time is None else time
        return self._contrasted(self._named([a, b]), scale, newdata, times, for_band=True).frame(alpha, has_band=True)

    @needs(SUMS)
    def _contrast(self, a: Any, b: Any, scale: str = "difference", newdata: Any = None, time: Any = None) -> Estimates:
        return self._contrasted(self._named([a, b]), scale, newdata, time, for_band=False)

    def _contrasted(self, pair: Sequence[Any], scale: str, newdata: Any, time: Any, for_band: bool) -> Estimates:
        scale, structure, is_list = read_scale(scale), self._structure, pd.api.types.is_list_like(time)
        if not (horizons := list(map(self._horizon, time if is_list else [time]))):
            raise OptionError("time= is an empty list. Name at least one time.")
        people = None if newdata is None else self._people(newdata)

        def errors_of(slopes: Array) -> Array:
            return np.linalg.norm(slopes, axis=1) if people is None else self._linear_errors(slopes.T)

        values, slopes, risks = contrasted(self._means, pair, horizons, scale, people, errors_of)
        index = pd.Index([" vs ".join(map(structure.label, pair))], name="contrast") if people is None else people.index
        if is_list:
            times = pd.Index(structure.entries.times, name=structure.entries.axis)[horizons]
            index = times if newdata is None else pd.MultiIndex.from_product([times, index.to_flat_index()])
        deviations = None
        if for_band:
            deviations = slopes if people is None else slopes @ self._cov_root
        return Estimates(values, errors_of(slopes), scale_of(scale), index, self._df, True, deviations, risks=risks)

    def _times(self, what: str) -> list[Any]:
        if self._structure.follow_up.kind == "end":
            raise OptionError(f"{what} needs an outcome over time: risk(), hazard() or repeated(). Use contrast().")
        return self._structure.entries.times

    @needs(SUMS)
    def _contrast_curves(self, pair: tuple[Any, ...] | None, scale: str) -> dict[str, Estimates]:
        """At every time. By default they are those of each regime with the first."""
        times, label = self._times("This plot"), self._structure.label
        first, *others = self._wanted(None)[0] if pair is None else self._named(list(pair))[::-1]
        if not others:
            raise OptionError("A difference takes two regimes, and this model has one. Use plot('curves').")
        contrasted_with = partial(self._contrasted, scale=scale, newdata=None, time=times, for_band=len(others) == 1)
        curves = together(partial(contrasted_with, [other, first]) for other in others)
        return {f"{label(other)} vs {label(first)}": curve for other, curve in zip(others, curves, strict=True)}

    @needs(SUMS)
    def rmst(self, time: Any = None, *, regimes: Any = None, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Gives each regime's restricted mean survival time (RMST), counted in rows.

        It is the sum of 1 - risk over the times up to and including `time`. `contrast(a, b, "rmst")` gives a
        difference.

        Parameters
        ----------
        time : optional
            One of the model's times, for an outcome over time. By default it is the last.
        regimes : list, optional
            The regimes or treatment histories, named as in `contrast`. By default these are all the regimes, or each
            level of the treatment taken throughout.
        newdata : DataFrame or dict, optional
            The covariates of a population to standardise to, which the standard errors hold fixed. By default the
            results are standardised to the subjects, or person-trials, of the fit's population.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is a row for each regime. The columns are `estimate`, `std_error`, `conf_low` and `conf_high`.
        """
        return self._rmst(time, regimes, newdata).frame(alpha)

    @needs(SUMS)
    def _rmst(self, time: Any, regimes: Any, newdata: Any) -> Estimates:
        (needed, sums), by_regime = survival_sums(self._structure.entries, [self._horizon(time)]), []
        (wanted, table), people = self._wanted(regimes), None if newdata is None else self._people(newdata)
        for regime in wanted:
            (means, deviations), sizes = averages_and_sizes(self._means, [regime], needed, people)
            sizes = restricted_sizes(cast(Array, sizes), sums)[:, 0]
            by_regime.append((-sums[0] @ means, np.linalg.norm(sums[0] @ deviations), *sizes))
        (lost, errors, *by_limit), rows = np.array(by_regime).T, len(needed)
        risks = Risks(lost / rows, errors / rows, np.array(by_limit), rows).complement()
        return Estimates(rows - lost, errors, share_of(rows), as_index(table), self._df, risks=risks)

    @needs(ESTIMATES)
    def median_survival(self, *, regimes: Any = None, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Gives each regime's median survival time, which is the first time at which its risk reaches one half.

        Parameters
        ----------
        regimes : list, optional
            The regimes or treatment histories, named as in `contrast`. By default these are all the regimes, or each
            level of the treatment taken throughout.
        newdata : DataFrame or dict, optional
            The covariates of a population to standardise to, which the standard errors hold fixed. By default the
            results are standardised to the subjects, or person-trials, of the fit's population.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is a row for each regime. The limits are the first times at which those of the risk reach one half. A
            time that is not reached within follow-up is `inf`, or missing if the times are dates. `final_risk` is the
            risk at the last time.
        """
        require_survival(self._structure.entries)
        return medians(self.curves(regimes=regimes, newdata=newdata, alpha=alpha))

    @needs(ROWS, with_newdata=SUMS)
    def optimal(
        self,
        newdata: Any = None,
        *,
        maximize: bool | None = None,
        time: Any = None,
        alpha: float = 0.05,
        continuous: bool | str | Sequence[str] = False,
    ) -> pd.DataFrame:
        """Finds the best of the fitted regimes for each pattern of the structural model's covariates.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. By default there is a row for each distinct pattern in the data.
        maximize : bool, optional
            Whether a greater mean is better. By default it is, except for `risk()` and `hazard()`.
        time : optional
            One of the model's times, for an outcome over time. By default it is the last.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        continuous : bool, str or list of str, default False
            The indices whose best values are also sought between the grid's points, or True for all numeric ones. Each
            gets an interval, such as `theta_low` and `theta_high`, and each value of any other index gets a row.

        Returns
        -------
        pandas.DataFrame
            It gives the covariates, the best regime's index, and that regime's mean with its interval. The interval
            ignores that the regime was chosen. `at_edge` is true where a numeric index is at an end of its grid, so
            that a better rule may lie beyond it.
        """
        structure, (regimes, grid), horizon = self._structure, self._listed(), self._horizon(time)
        sign = 1 if (not structure.follow_up.is_event if maximize is None else maximize) else -1
        people = structure.people() if newdata is None else self._people(newdata)
        if continuous is not False:
            return self._between_grid_points(continuous, people, sign, horizon, alpha)
        best, score = np.zeros(len(people), int), np.full(len(people), -np.inf)
        chosen, sizes = np.zeros((len(self._params), len(people))), np.zeros((2, len(people)))
        for number, regime in enumerate(regimes):
            means, gradients = self._means.at(regime, people, horizon)
            better = sign * means > score
            best[better], score[better], chosen[:, better] = number, sign * means[better], gradients[:, better]
            if better.any() and (of_regime := sizes_for_each(self._means, regime, people, [horizon])) is not None:
                sizes[:, better] = of_regime[:, 0, better]
        numeric = grid.select_dtypes("number").loc[:, lambda table: table.nunique() > 1]
        at_edge = ((numeric == numeric.min()) | (numeric == numeric.max())).any(axis=1).to_numpy()
        table = self._fitted_means(sign * score, chosen, people.index, sizes).frame(alpha)
        parts = [people[structure.people().columns], grid.iloc[best].set_axis(people.index), table]
        return pd.concat(parts, axis=1).assign(at_edge=at_edge[best])

    def _between_grid_points(
        self, continuous: Any, people: pd.DataFrame, sign: int, horizon: int, alpha: float
    ) -> pd.DataFrame:
        from causalregimes._msm.analyses.optimum import Surface, optima, read_indices

        names, structure = read_indices(continuous, self._structure), cast(RegimeStructure, self._structure)
        structure.x(structure.regimes[0], people)  # it names any column that newdata lacks
        people = people[structure.people().columns]
        surface = Surface(structure, self._fit.family, self._params, horizon, names, people)
        table, means, gradients, at_edge = optima(surface, sign, self._cov, alpha, self._critical)
        fitted = self._fitted_means(means, gradients, table.index).frame(alpha)
        return pd.concat([table, fitted], axis=1).assign(at_edge=at_edge)

    @needs(SUMS)
    def curves(
        self,
        kind: str | None = None,
        *,
        regimes: Any = None,
        newdata: Any = None,
        alpha: float = 0.05,
        monotone: bool = False,
    ) -> pd.DataFrame:
        """Gives the risk (cumulative incidence), the survival or the mean at each time under each regime.

        Parameters
        ----------
        kind : {"risk", "survival", "mean"}, optional
            The default is "risk" for an event, and "mean" for `repeated()`.
        regimes : list, optional
            The regimes or treatment histories, named as in `contrast`. By default these are all the regimes, or each
            level of the treatment taken throughout.
        newdata : DataFrame or dict, optional
            The covariates of a population to standardise to, which the standard errors hold fixed. By default the
            results are standardised to the subjects, or person-trials, of the fit's population.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        monotone : bool, default False
            Whether to replace each risk curve and each of its limits by the nearest curve that never falls and stays
            between 0 and 1 (isotonic regression). The standard errors stay as they are. It matters for methods that
            estimate each time separately, such as `dr`.

        Returns
        -------
        pandas.DataFrame
            There is a row for each regime and time, and a risk is that by the end of the time's row. The columns are
            `estimate`, `std_error`, `conf_low` and `conf_high`. Those limits hold at one time. `band_low` and
            `band_high` hold at all of a regime's times at once.
        """
        tables, labels = self._by_curve(lambda curve: curve.frame(alpha, has_band=True), kind, regimes, newdata)
        table = pd.concat(tables).set_axis(labels)
        return self._made_monotone(table, kind) if flag("monotone", monotone, False) else table

    def _made_monotone(self, curves: pd.DataFrame, kind: str | None) -> pd.DataFrame:
        if not self._structure.follow_up.is_event:
            raise OptionError(
                "monotone=True is for the risk of an event, which cannot fall. The mean of a repeated() outcome may "
                "rise and fall, so remove it."
            )
        return monotone_curves(curves, self._structure.entries.n_times, kind == "survival")

    @needs(SUMS)
    def _curves(self, kind: str | None = None, *, regimes: Any = None, newdata: Any = None) -> Estimates:
        return Estimates.joined(*self._by_curve(Estimates.without_deviations, kind, regimes, newdata))

    def _curves_like(self, other: Estimates, /, *args: Any, **options: Any) -> Estimates:
        """Curves to set beside those of another fit. Their times are the model's own."""
        return self._curves(*args, **options)

    def _by_curve(
        self, summarise: Callable[[Estimates], T], kind: str | None, regimes: Any, newdata: Any
    ) -> tuple[list[T], pd.Index]:
        """A summary of each regime's curve, so that one curve's deviations are held at a time; and all their labels."""
        structure, follow_up = self._structure, self._structure.follow_up
        kinds = ("risk", "survival") if follow_up.is_event else ("mean",)
        if follow_up.kind == "end":
            raise OptionError(
                "curves() needs an outcome over time: risk(), hazard() or repeated(). Use regime_means()."
            )
        if kind not in (None, *kinds):
            raise OptionError(f"Unknown kind {kind!r}. Use {' or '.join(map(repr, kinds))}.")
        if kind == "survival" and follow_up.competing is not None:
            raise OptionError(
                "When events compete, 1 - risk is no chance of surviving. Model the event 'either' for that."
            )
        (wanted, table), people = self._wanted(regimes), None if newdata is None else self._people(newdata)

        def curve(regime: Any) -> T:
            horizons = range(structure.entries.n_times)
            (means, deviations), sizes = averages_and_sizes(self._means, [regime], horizons, people)
            risks = risks_of(means, np.linalg.norm(deviations, axis=1), sizes)
            if risks and kind == "survival":
                means, risks = 1 - means, risks.complement()
            return summarise(Estimates.of(means, deviations, self._scale_of_means, df=self._df, risks=risks))

        curves = together(partial(curve, regime) for regime in wanted)
        labelled = table if table.shape[1] else table.assign(regime="regime")
        return curves, pd.MultiIndex.from_frame(self._with_times(labelled))

    def _wanted(self, regimes: Any) -> tuple[list[Any], pd.DataFrame]:
        """The regimes that the user names or else the usual ones, and a row that identifies each."""
        structure = self._structure
        if regimes is None and isinstance(structure, HistoryStructure):
            regimes = coding.labels if (coding := structure.treatment_at(0).coding) else (0, 1)
        if regimes is None:
            return self._listed()
        regimes = [regimes] if np.isscalar(regimes) or isinstance(regimes, dict) else list(regimes)
        resolved = self._named(regimes)
        names = [name if np.isscalar(name) else structure.label(d) for name, d in zip(regimes, resolved, strict=True)]
        return resolved, pd.DataFrame({"regime": names})

    @property
    def _scale_of_means(self) -> Scale:
        """Intervals keep within the range of the outcome."""
        follow_up, family = self._structure.follow_up, self._fit.family
        if follow_up.is_event or family.name == "binomial":
            return LOGIT
        return replace(LOG if family.bounds[0] == 0 else IDENTITY, is_clipped=follow_up.is_binary)

    def _fitted_means(
        self, means: Array, gradients: Array, labels: pd.Index | None, sizes: Array | None = None
    ) -> Estimates:
        """Those of given covariates, which depend on the coefficients alone."""
        errors = self._linear_errors(gradients)
        risks = risks_of(means, errors, sizes if self._structure.follow_up.is_binary else None)
        return Estimates(means, errors, self._scale_of_means, labels, self._df, risks=risks)


def as_index(table: pd.DataFrame) -> pd.Index:
    if table.shape[1] > 1:
        return pd.MultiIndex.from_frame(table)
    return pd.Index(table.iloc[:, 0].tolist(), name=table.columns[0]) if table.shape[1] else pd.Index(["regime"])
