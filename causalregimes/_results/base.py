"""The results that every backend shares."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.memory import sizes
from causalregimes._core.pickling import Portable
from causalregimes._inference.variance.jackknife import Jackknife
from causalregimes._inference.variance.roots import root_of
from causalregimes._results.coefficients import Coefficients
from causalregimes._results.cohort.tables import CohortTables
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.display.findings import Messages, findings_table
from causalregimes._results.display.report import Comparison, Section, TermRoles, leading_sections
from causalregimes._results.display.results_table import ResultsTable
from causalregimes._results.display.small_counts import facts_without_small_counts
from causalregimes._results.effects.refitting import Refitting
from causalregimes._results.fit import Description, Fit
from causalregimes._results.inference import Inference
from causalregimes._results.needs import ESTIMATES, ROWS, SUMS, needs
from causalregimes._results.nuisance import Models, NuisanceResults
from causalregimes._results.saving import Saving
from causalregimes._results.study.reporting import Reporting
from causalregimes._results.tables import critical

if TYPE_CHECKING:
    from causalregimes._results.display.methods import Methods
    from causalregimes._results.display.summary import Summary

T = TypeVar("T")


class Results(CohortTables, Refitting, Reporting, ResultsTable, Saving, Coefficients, Portable):
    """A fitted structural model. `fit` returns one of its subclasses.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sim = cr.datasets.start_stop()
    >>> res = cr.fit(sim.formula, sim.data, **sim.options)
    >>> res.nobs, res.method, list(res.models)
    (2000, 'ipw', ['treat'])
    """

    _is_derived = False
    """Whether these are the results at one value of a sensitivity analysis, which gathers the warnings of all."""

    def __init__(
        self, formula: str, method: str, fit: Fit, inference: Inference, findings: Findings, options: Mapping[str, Any]
    ) -> None:
        self._formula, self._method, self._fit, self._inference, self._findings = (
            formula,
            method,
            fit,
            inference,
            findings,
        )
        self._names, self._params, self._options = fit.names, fit.params, options
        self._sizes = sizes()

    @property
    def _df(self) -> float:
        resamples = self._inference.resamples
        return resamples.df if isinstance(resamples, Jackknife) else np.inf

    def _critical(self, alpha: float) -> float:
        return float(critical(alpha, self._df))

    def _copies(self) -> list[Any]:
        return [self]

    def _ask(self, question: Callable[[Any], T]) -> T:
        """The answer to a question that takes sums over the subjects. A fit to a Dask frame asks its partitions."""
        return question(self)

    def _with_rows(self, reason: str) -> Any:
        """These results, with all their rows at hand. A fit to a Dask frame collects them, and gives this reason."""
        return self

    def _of(self, fit: Fit, inference: Inference | None = None) -> Self:
        """The results of a related fit."""
        derived = type(self)(
            self._formula, self._method, fit, inference or self._inference.of(fit), Findings(), self._options
        )
        derived._is_derived = True
        return derived

    @cached_property
    def _cov(self) -> Array:
        inference = self._inference
        if inference.model_cov is not None:
            return inference.model_cov
        if inference.resamples is None:
            return inference.sample.covariance(inference.influence)
        deviations = inference.resamples.deviations(inference.resamples.draws)
        return deviations @ deviations.T

    @cached_property
    def _cov_root(self) -> Array:
        """A matrix whose product with its transpose is the covariance."""
        return root_of(self._cov)

    def _linear_errors(self, x: Array) -> Array:
        """The standard error of `params @ x`, for each column of x."""
        return np.sqrt(np.maximum(((self._cov @ x) * x).sum(axis=0), 0))

    @property
    @needs(SUMS)
    def nobs(self) -> int:
        """The number of subjects in the analysis.

        Returns
        -------
        int
            It does not count any whom `missing=` dropped.
        """
        return self._fit.panel.layout.n_subjects

    @property
    def _n_rows(self) -> int:
        return self._fit.panel.n_records

    @property
    def _description(self) -> Description:
        return self._fit.describe()

    @property
    @needs(ESTIMATES)
    def method(self) -> str:
        """The method of estimation, which is worth checking when the default chose it.

        Returns
        -------
        str
            It is a value of `method=`, such as "ipw" or "dr".
        """
        return self._method

    @property
    @needs(ESTIMATES)
    def cov_type(self) -> str:
        """The kind of standard error.

        Returns
        -------
        str
            It is a value of `cov_type=`, such as "sandwich" or "bootstrap".
        """
        return self._inference.cov_type

    @property
    @needs(ESTIMATES)
    def findings(self) -> pd.DataFrame:
        """The fit's warnings and notes, with a row for each.

        Returns
        -------
        pandas.DataFrame
            `name` is that under which the manual lists the finding, and `message` is its text. `level` is "warning",
            "note", or "ignored" for one that `ignore=` named.

        Examples
        --------
        >>> import causalregimes as cr
        >>> res = cr.fit("Y ~ cum(A) | treat: A ~ L + A_lag", cr.datasets.start_stop().data, id="id", time="t")
        >>> res.findings[["name", "level"]]
                name level
        0  first-lag  note
        """
        return findings_table(self._findings)

    def _by_subject(self, values: Array, columns: object) -> pd.DataFrame:
        panel = self._fit.panel
        return pd.DataFrame(values.T[panel.by_id], index=panel.ids[panel.by_id], columns=columns)

    @property
    @needs(ROWS)
    def influence(self) -> pd.DataFrame:
        """Each subject's influence on the coefficients.

        This is the derivative of `params` with respect to the subject's weight. With `cov_type="robust"` the other
        models are held fixed. Without sampling weights or clusters, `influence.T @ influence` is the analytic
        covariance.

        Returns
        -------
        pandas.DataFrame
            It has a row for each subject and a column for each term.
        """
        return self._by_subject(self._inference.influence, self._names)

    @property
    @needs(SUMS)
    def models(self) -> Mapping[str, NuisanceResults]:
        """The fitted nuisance models, such as the propensity score model.

        Returns
        -------
        mapping of str to NuisanceResults
            The keys are names such as "treat", "censor[t=1]" or "outcome[t=0, theta=0.5]". Each model has `params`,
            `tidy`, `summary` and the other methods of coefficients.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> res = cr.fit(sim.formula, sim.data, **sim.options)
        >>> res.models["treat"].params.index.tolist()
        ['Intercept', 'L', 'A_lag']
        """
        return Models(self._fit.reports(), self._inference.sample)

    @needs(ESTIMATES)
    def summary(self, alpha: float = 0.05, *, min_count: int | None = None) -> "Summary":
        """Reports what was estimated, how it was estimated, what was found, and every warning.

        A model over regimes leads with each regime's mean or risk at the last time, and with its difference from and
        its ratio to the first regime. Odds, risk, hazard or time ratios follow where the model has them, and then the
        coefficients. Time indicators are left out of the printed coefficients, and `tidy` has them all.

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
        from causalregimes._results.display.summary import Summary

        min_count = read_min_count(min_count)
        tidy, roles, lead = self._by_term(alpha), self._roles, self._lead(alpha)
        sections, remarks = leading_sections(lead, roles, tidy, alpha)
        messages = self._messages(min_count)
        footer = {"Warnings": messages.warnings, "Notes": [*remarks, *messages.notes, *self._pointers]}
        table = self._table(tidy, alpha).iloc[:, : None if self._inference.has_errors else 1]
        facts = self._facts(min_count)
        return Summary(self._description.title, facts, table, footer, sections, roles.folded, roles.remarks)

    def _facts(self, min_count: int | None = None) -> dict[str, str]:
        """What stands at the head of a summary."""
        facts = {**self._opening_facts(), "Rows": f"{self._n_rows:,}", **self._description.facts}
        return facts_without_small_counts(facts, min_count) if min_count else facts

    def _opening_facts(self) -> dict[str, str]:
        description = self._description
        return {
            "Formula": " ".join(self._formula.split()),
            "Estimand": description.estimand,
            "Estimator": description.estimator,
            "Standard errors": self._inference.words,
            "Subjects": f"{self.nobs:,}",
        }

    def _messages(self, min_count: int | None = None) -> Messages:
        return Messages.of([(finding, "") for finding in self._findings], min_count)

    @property
    def _roles(self) -> TermRoles:
        return TermRoles(self._names)

    @property
    def _pointers(self) -> list[str]:
        """Notes on where to find a main result that the summary does not hold."""
        return []

    def _lead(self, alpha: float) -> Comparison | str | None:
        """The comparison with which a summary starts, or why there is none."""
        return None

    def _tabled(self, alpha: float, regimes: Any = None, reference: Any = None, time: Any = None) -> Comparison | None:
        if time is not None:
            raise OptionError("time= applies only to the risks or means of a marginal structural model. Remove it.")
        return None

    def _reported_terms(self, alpha: float) -> pd.DataFrame:
        return self._by_term(alpha)

    def _terms_section(self, alpha: float) -> Section:
        return self._roles.section(self._reported_terms(alpha))

    @needs(ESTIMATES)
    def table(self, *, alpha: float = 0.05, formatted: bool = False) -> pd.DataFrame:
        """Gives the table of results for a paper, with a row for each term of the treatment's effect.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        formatted : bool, default False
            Whether to round the numbers and join each to its interval, as in "0.81 (0.70 to 0.93)".

        Returns
        -------
        pandas.DataFrame
            The columns are `coefficient`, its limits `coefficient_low` and `coefficient_high`, and `p_value`. A blip()
            model with a log link adds a `risk_ratio` or a `mean_ratio`, and an aft() model adds a `time_ratio`, each
            with its limits. Where the interval of an aft() model inverts the G-test, the p-value is that test's too.
            A two-arm trial with treatment switching gets a last row for its `hazard_ratio`.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.lifetimes()
        >>> list(cr.fit(sim.formula, sim.data, **sim.options).table(formatted=True).columns)
        ['Coefficient', 'Time ratio', 'P-value']
        """
        return self._results_section(alpha).shown(formatted)

    @abstractmethod
    def _write_methods(self, text: "Methods") -> None:
        """Says what the backend did."""

    def _methods(self, has_figures: bool = True) -> "Methods":
        from causalregimes._results.display.methods import Methods

        self._write_methods(text := Methods(self._description, self._options, has_figures))
        text.data(self.nobs, self._n_rows, self._findings)
        text.variance(self._inference)
        return text

    @needs(ESTIMATES)
    def methods_text(self, *, min_count: int | None = None) -> str:
        """Writes a draft of the methods paragraph for this fit, with its references.

        Every sentence is read off the fit: the models and their terms, the weights, the handling of censoring and of
        missing values, the standard errors and the version of the package. Variables appear under their column names.
        It does not know your study's design or assumptions, and it leaves out the warnings that `summary` lists.

        Parameters
        ----------
        min_count : int, optional
            Hides the counts from 1 to one less than this, and those from which they could be worked out.

        Returns
        -------
        str
            One paragraph, a blank line, and the references, one on each line.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> text = cr.fit(sim.formula, sim.data, **sim.options, truncate=10).methods_text()
        >>> "The cumulative weights were truncated from above at 10." in text
        True
        """
        text = self._methods()
        if self._inference.has_errors:
            usual = (
                f"the t distribution with {self._df:,.0f} degrees of freedom"
                if np.isfinite(self._df)
                else "the normal distribution"
            )
            text.say(text.intervals or f"Confidence intervals used these standard errors and {usual}")
        return text.text(read_min_count(min_count))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._method}, {self.nobs:,} subjects; see summary()>"
