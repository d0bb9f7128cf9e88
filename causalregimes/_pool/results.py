"""Rubin's rules, for one model fitted to each of several imputed copies of the data."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError, first_few
from causalregimes._core.findings.finding import Finding, Findings
from causalregimes._core.pickling import Portable
from causalregimes._inference.variance.rubin import joint_test, rubin
from causalregimes._msm.analyses.median import medians
from causalregimes._pool.estimates import pool_comparisons, pool_estimates
from causalregimes._pool.plots import PooledPlots
from causalregimes._pool.refitting import PooledRefitting
from causalregimes._results.base import Results
from causalregimes._results.coefficients import Coefficients
from causalregimes._results.cohort.tables import CohortTables
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.findings import Messages, findings_table
from causalregimes._results.display.report import Comparison, Section, leading_sections
from causalregimes._results.display.results_table import ResultsTable
from causalregimes._results.display.summary import Summary
from causalregimes._results.saving import Saving
from causalregimes._results.sensitivity import SHAPE
from causalregimes._results.study.reporting import Reporting


class PooledResults(
    CohortTables, PooledPlots, PooledRefitting, Reporting, ResultsTable, Saving, Coefficients, Portable
):
    """Fits to multiply imputed data, combined by Rubin's rules. `pool` makes it.

    The variance is the mean of the fits' own, plus 1 + 1/m times that between their estimates. Tests and intervals use
    t. Every table has two more columns: `df`, and `fmi`, the fraction of missing information.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sim = cr.datasets.start_stop()
    >>> copies = [sim.data.assign(L=sim.data.L + shift) for shift in (0, 0.01)]
    >>> list(cr.pool([cr.fit(sim.formula, copy, **sim.options) for copy in copies]).tidy().columns[-2:])
    ['df', 'fmi']
    """

    def __init__(self, fits: list[Results], findings: Findings) -> None:
        self._fits, self._findings, self._names = fits, findings, fits[0]._names
        self._by_copy, self._complete_df = np.array([res._params for res in fits]), float(fits[0]._df)
        self._params, self._within = self._by_copy.mean(axis=0), np.mean([res._cov for res in fits], axis=0)
        self._pooled = rubin(self._by_copy, np.array([res._errors for res in fits]), self._complete_df)

    def _copies(self) -> list[Any]:
        return self._fits

    @cached_property
    def _cov(self) -> Array:
        return self._within + (1 + 1 / len(self._fits)) * np.atleast_2d(np.cov(self._by_copy.T))

    @property
    def _df(self) -> Array:
        return self._pooled.df

    def _df_of(self, matrix: Array) -> Array:
        errors = np.sqrt(np.diag(matrix @ self._within @ matrix.T))
        return rubin(self._by_copy @ matrix.T, errors[None], self._complete_df).df

    def _joint_test(self, matrix: Array, values: Array, statistic: float, rank: int) -> tuple[float, float]:
        if rank == 1:
            return statistic, float(self._df_of(matrix).min())
        f_statistic, df = joint_test(self._by_copy @ matrix.T - values, matrix @ self._within @ matrix.T)
        return f_statistic, min(df, self._complete_df)

    @property
    def results(self) -> list[Results]:
        """The fit to each imputed copy of the data.

        Returns
        -------
        list of Results
            They are in the order in which they were given.
        """
        return list(self._fits)

    @property
    def nobs(self) -> int:
        """The number of subjects.

        Returns
        -------
        int
            It is that of the first imputed copy.
        """
        return self._fits[0].nobs

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t distribution.

        Returns
        -------
        pandas.Series
            It is indexed by term.
        """
        return self._series(self._pooled.df)

    @property
    def fmi(self) -> pd.Series:
        """Each coefficient's fraction of missing information.

        Returns
        -------
        pandas.Series
            It is indexed by term, and lies between 0 and 1.
        """
        return self._series(self._pooled.fmi)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Gives every pooled coefficient with its test and its confidence interval.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        exponentiate : bool, default False
            Whether to exponentiate the estimates and their limits, which turns log odds ratios or log hazard ratios
            into ratios.

        Returns
        -------
        pandas.DataFrame
            It has the rows and columns of one fit's `tidy`. The columns `df` and `fmi` give the degrees of freedom and
            the fraction of missing information.
        """
        return super().tidy(alpha, exponentiate=exponentiate).assign(df=self._pooled.df, fmi=self._pooled.fmi)

    def summary(self, alpha: float = 0.05, *, min_count: int | None = None) -> Summary:
        """Reports the pooled results as the summary of one fit does, with every fit's warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        min_count : int, optional
            Hides the counts from 1 to one less than this, those from which they could be worked out, and every figure
            in the warnings and notes.

        Returns
        -------
        Summary
            Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv` method.
        """
        first, min_count = self._fits[0], read_min_count(min_count)
        tidy, roles, messages = self._by_term(alpha), first._roles, self._messages(min_count)
        sections, lacking = leading_sections(self._lead(alpha), roles, tidy, alpha)
        table = self._table(tidy, alpha).assign(fmi=self._pooled.fmi)
        footer = {"Warnings": messages.warnings, "Notes": [*lacking, *messages.notes]}
        title = f"{first._description.title}, pooled"
        return Summary(title, self._facts(min_count), table, footer, sections, roles.folded, roles.remarks)

    def _facts(self, min_count: int | None = None) -> dict[str, str]:
        facts = self._fits[0]._facts(min_count)
        facts["Standard errors"] = f"Rubin's rules; in each copy, {facts['Standard errors']}"
        shared = ("Formula", "Estimand", "Estimator", "Standard errors", "Subjects")
        return {name: facts[name] for name in shared} | {"Imputations": f"{len(self._fits):,}"}

    def _messages(self, min_count: int | None = None) -> Messages:
        return Messages.of(self._all_findings(), min_count)

    @property
    def findings(self) -> pd.DataFrame:
        """The warnings and notes of the pooling and of the copies, as in `Results.findings`.

        A warning that only some copies gave starts with their numbers. A note is listed only if all have it.
        """
        findings = self._all_findings()
        messages = [f"{start}{finding}" for finding, start in findings]
        return findings_table(finding for finding, _ in findings).assign(message=messages)

    def _all_findings(self) -> list[tuple[Finding, str]]:
        """Each with the words that go before its message."""
        listed = [(finding, "") for finding in self._findings]
        alike: dict[tuple[str, str], tuple[Finding, list[int]]] = {}  # figures that print the same count as the same
        for number, res in enumerate(self._fits, 1):
            for key, finding in {(finding.level, str(finding)): finding for finding in res._findings}.items():
                alike.setdefault(key, (finding, []))[1].append(number)
        for finding, copies in alike.values():
            if len(copies) == len(self._fits):
                listed.append((finding, ""))
            elif finding.level != "note":
                listed.append((finding, f"Copy {first_few(copies)}: "))
        if len(self._fits) < 100 * (fmi := self._pooled.fmi.max()):
            listed.append((Finding.of("few-imputations", fmi=fmi), ""))
        return listed

    def _lead(self, alpha: float) -> Comparison | str | None:
        leads = [res._lead(alpha) for res in self._fits]
        if reasons := [lead for lead in leads if not isinstance(lead, Comparison)]:
            return reasons[0]
        try:
            return pool_comparisons(cast(list[Comparison], leads))
        except OptionError as error:
            return f"The regimes are not compared here. {error}"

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
        """Gives the table of pooled results for a paper.

        Parameters
        ----------
        regimes, reference, time : optional
            For a marginal structural model, these choose the rows, the reference regime and the time, as for one fit.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        formatted : bool, default False
            Whether to round the numbers and join each to its interval.
        per, nnt, min_count : optional
            These give percentages, add the number needed to treat and hide small counts, as for one fit.

        Returns
        -------
        pandas.DataFrame
            It has the rows and columns of one fit's table. The counts are means over the imputed copies, and every
            interval and p-value is from Rubin's rules.
        """
        return self._results_section(alpha, time, per, nnt, min_count, regimes, reference).shown(formatted)

    def _terms_section(self, alpha: float) -> Section:
        return self._fits[0]._roles.section(self._by_term(alpha))

    def _tabled(self, alpha: float, regimes: Any = None, reference: Any = None, time: Any = None) -> Comparison | None:
        given = {"regimes": regimes, "reference": reference, "time": time}
        if options := {name: value for name, value in given.items() if value is not None}:
            self._fits_with("regime_means")  # it refuses another kind of model
        comparisons = [res._tabled(alpha, **options) for res in self._fits]
        return None if comparisons[0] is None else pool_comparisons(cast(list[Comparison], comparisons))

    def methods_text(self, *, min_count: int | None = None) -> str:
        """Writes a draft of the methods paragraph, with its references.

        It describes the model that was fitted to each copy, and the pooling. It leaves out counts that may differ
        between the copies. Add how the values were imputed, which the fits do not know.

        Parameters
        ----------
        min_count : int, optional
            Hides the counts from 1 to one less than this, and those from which they could be worked out.

        Returns
        -------
        str
            One paragraph, a blank line, and the references, one on each line.
        """
        texts = [res._methods(has_figures=False) for res in self._fits]
        text = texts[0].shared_with(texts[1:])
        text.say(
            f"This analysis was carried out in each of {len(self._fits):,} imputed data sets. The estimates and "
            "standard errors were combined by Rubin's rules, and confidence intervals used the t distribution",
            "Rubin, 1987",
        )
        return text.text(read_min_count(min_count))

    def _fits_with(self, method: str) -> list[Any]:
        if not hasattr(self._fits[0], method):
            raise OptionError(f"These fits have no {method}(), which belongs to another kind of model. Use tidy().")
        return self._fits

    def regime_means(self, newdata: Any = None, *, time: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Gives the pooled mean outcome or risk under each regime. A risk over time is pooled as its log odds.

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
            It has the rows and columns of one fit's `regime_means`. The columns `df` and `fmi` give the degrees of
            freedom and the fraction of missing information.
        """
        return pool_estimates(res._regime_means(newdata, time) for res in self._fits_with("regime_means")).frame(alpha)

    def contrast(
        self, a: Any, b: Any, scale: str = "difference", *, newdata: Any = None, time: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Gives the pooled contrast of regime `a` with regime `b`. A ratio is pooled as its logarithm.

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

        Returns
        -------
        pandas.DataFrame
            It has the rows and columns of one fit's `contrast`. The columns `df` and `fmi` give the degrees of freedom
            and the fraction of missing information.
        """
        fits = self._fits_with("contrast")
        return pool_estimates(res._contrast(a, b, scale, newdata, time) for res in fits).frame(alpha)

    def curves(self, *args: Any, alpha: float = 0.05, monotone: bool = False, **options: Any) -> pd.DataFrame:
        """Gives the pooled curves, with intervals that hold at one time.

        Parameters
        ----------
        *args, **options
            The arguments of one fit's `curves`. For aft(), the default times are those of the first fit.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        monotone : bool, default False
            For a marginal structural model, whether to make the pooled curves monotone, as for one fit.

        Returns
        -------
        pandas.DataFrame
            There is a row for each regime or treatment and each time. The columns are `estimate`, `std_error`,
            `conf_low` and `conf_high`. The columns `df` and `fmi` give the degrees of freedom and the fraction of
            missing information.
        """
        first, *others = self._fits_with("curves")
        curves = first._curves(*args, **options)
        table = pool_estimates([curves, *(res._curves_like(curves, *args, **options) for res in others)]).frame(alpha)
        if not flag("monotone", monotone, False):
            return table
        if not hasattr(first, "_made_monotone"):
            raise OptionError("monotone= is for a marginal structural model. These curves never rise, so remove it.")
        return first._made_monotone(table, args[0] if args else options.get("kind"))

    def rmst(self, time: Any = None, *, regimes: Any = None, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Gives each regime's pooled restricted mean survival time, from the log odds of its share of the rows.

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
            It has the rows and columns of one fit's `rmst`. The columns `df` and `fmi` give the degrees of freedom and
            the fraction of missing information.
        """
        return pool_estimates(res._rmst(time, regimes, newdata) for res in self._fits_with("rmst")).frame(alpha)

    def median_survival(self, *, regimes: Any = None, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Gives the median survival times of the pooled curves.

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
            It has the rows and columns of one fit's `median_survival`.
        """
        first = self._fits_with("median_survival")[0]
        first.median_survival(regimes=regimes, newdata=newdata)  # it refuses a model that has none
        return medians(self.curves("risk", regimes=regimes, newdata=newdata, alpha=alpha))

    def value(self, alpha: float = 0.05) -> pd.DataFrame:
        """For blip(), gives the pooled mean outcome under each copy's estimated rule.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            It has the rows and columns of one fit's `value`. The columns `df` and `fmi` give the degrees of freedom and
            the fraction of missing information.
        """
        return pool_estimates(res._value() for res in self._fits_with("value")).frame(alpha)

    def time_ratio(self, newdata: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """For aft(), gives the pooled time ratios, with intervals from the standard errors.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Values of the effect modifiers. There is then a ratio for each of its rows.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            It has the rows and columns of one fit's `time_ratio`. The columns `df` and `fmi` give the degrees of
            freedom and the fraction of missing information.
        """
        return pool_estimates(res._time_ratio(newdata) for res in self._fits_with("time_ratio")).frame(alpha)

    def sensitivity(
        self, values: Any, shape: str = SHAPE, *, contrast: Any = None, alpha: float = 0.05, time: Any = None
    ) -> pd.DataFrame:
        """Gives the pooled estimates as they would be under unmeasured confounding.

        Parameters
        ----------
        values, shape, contrast, time
            These are the arguments of one fit's `sensitivity`.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            It has the rows and columns of one fit's `sensitivity`. The columns `df` and `fmi` give the degrees of
            freedom and the fraction of missing information.
        """
        fits = self._fits_with("sensitivity")
        by_copy = (res._sensitivity(values, shape, contrast, time, 0.05).estimates for res in fits)
        return pool_estimates(by_copy).frame(alpha).reset_index()

    def e_value(
        self,
        a: Any = None,
        b: Any = None,
        time: Any = None,
        *,
        alpha: float = 0.05,
        rare: bool | None = None,
        sd: float | None = None,
    ) -> pd.DataFrame:
        """Gives the E-value of the pooled contrast of regime `a` against regime `b`, or of a pooled hazard ratio.

        Parameters
        ----------
        a, b, time, rare, sd
            These are the arguments of one fit's `e_value`.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            `estimate` is the E-value of the estimate, and `limit` is that of the confidence limit that is nearer to no
            effect.
        """
        by_copy = [res._association(a, b, time, rare, sd) for res in self._fits_with("e_value")]
        pooled, size = pool_estimates(each.estimates for each in by_copy), np.mean([each.size for each in by_copy])
        return by_copy[0]._replace(estimates=pooled, size=size).e_values(alpha)

    if not TYPE_CHECKING:  # a type checker would let any name pass

        def __getattr__(self, name: str) -> Any:
            is_of_copies = not name.startswith("_") and hasattr(self._fits[0], name)
            hint = f" Each copy has its own, as in pooled.results[0].{name}." if is_of_copies else ""
            raise AttributeError(f"Pooled results have no '{name}'.{hint}")

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self._fits)} imputations, {self.nobs:,} subjects; see summary()>"
