"""What every fitted model offers, under statsmodels' names."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._formula.syntax.constraints import linear_constraints
from causalregimes._results.estimates import Estimates
from causalregimes._results.needs import ESTIMATES, needs
from causalregimes._results.scales import IDENTITY, LOG_RATIO
from causalregimes._results.tables import COLUMNS, p_values, z_values

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

    from causalregimes._results.display.summary import Summary


class Coefficients(ABC):
    _names: list[str]
    _params: Array

    @property
    @abstractmethod
    def _cov(self) -> Array: ...

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> "Summary": ...

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.diag(self._cov))

    @property
    def _df(self) -> Any:
        """The degrees of freedom of tests and intervals, for all coefficients or for each."""
        return np.inf

    def _df_of(self, matrix: Array) -> Any:
        """Those of some combinations of the coefficients."""
        return self._df

    def _joint_test(self, matrix: Array, values: Array, statistic: float, rank: int) -> tuple[float, float]:
        """From the chi-square statistic, that of an F test and its second degrees of freedom."""
        return statistic / rank, self._df

    @property
    def _coefficients(self) -> Estimates:
        return Estimates(self._params, self._errors, labels=pd.Index(self._names), df=self._df, is_tested=True)

    def _limits(self, alpha: float) -> Array:
        return self._coefficients.limits(alpha)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._names, dtype=float, copy=True)

    @property
    @needs(ESTIMATES)
    def params(self) -> pd.Series:
        """The estimated coefficients.

        Returns
        -------
        pandas.Series
            It is indexed by term.
        """
        return self._series(self._params)

    @property
    @needs(ESTIMATES)
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients.

        Returns
        -------
        pandas.Series
            It is indexed by term.
        """
        return self._series(self._errors)

    @property
    @needs(ESTIMATES)
    def tvalues(self) -> pd.Series:
        """Each coefficient divided by its standard error.

        Returns
        -------
        pandas.Series
            It is indexed by term.
        """
        return self._series(z_values(self._params, self._errors))

    @property
    @needs(ESTIMATES)
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the coefficients.

        They come from the normal distribution. After the jackknife or pooling, they come from the t distribution.

        Returns
        -------
        pandas.Series
            It is indexed by term.
        """
        return self._series(p_values(z_values(self._params, self._errors), self._df))

    @needs(ESTIMATES)
    def cov_params(self) -> pd.DataFrame:
        """Gives the covariance matrix of the coefficients.

        Returns
        -------
        pandas.DataFrame
            It has a row and a column for each term.
        """
        return pd.DataFrame(self._cov, index=self._names, columns=self._names, copy=True)

    @needs(ESTIMATES)
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Gives the confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is a row for each term. As in statsmodels, column 0 holds the lower limit and column 1 the upper.
        """
        return pd.DataFrame(dict(enumerate(self._limits(alpha))), index=self._names)

    @needs(ESTIMATES)
    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Gives every coefficient with its test and its confidence interval.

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
            There is a row for each term, with the columns `term`, `estimate`, `std_error`, `statistic`, `p_value`,
            `conf_low` and `conf_high`.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> res = cr.fit(sim.formula, sim.data, **sim.options)
        >>> res.tidy()["term"].tolist()
        ['Intercept', 'theta', 'theta:V']
        """
        coefficients = replace(self._coefficients, scale=LOG_RATIO if exponentiate else IDENTITY, labels=None)
        table = coefficients.frame(alpha, self._limits(alpha))
        table.insert(0, "term", self._names)
        return table

    @needs(ESTIMATES)
    def t_test(self, r_matrix: Any) -> "ContrastResults":
        """Tests each of some linear hypotheses about the coefficients.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            The hypotheses, as text such as "theta + theta:V = 0", as a list of such texts, as a matrix R for R params =
            0, or as a pair (R, q) for R params = q.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It holds each hypothesis's `effect`, `sd` and `pvalue`, and has a `conf_int` method.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> res = cr.fit(sim.formula, sim.data, **sim.options)
        >>> bool(res.t_test("theta + theta:V = 0").pvalue < 0.05)
        True
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = linear_constraints(r_matrix, self._names)
        effect, errors = matrix @ self._params, np.sqrt(np.diag(matrix @ self._cov @ matrix.T))
        statistic, df = z_values(effect - values, errors), self._df_of(matrix)
        if np.isfinite(df).any():
            return ContrastResults(effect=effect, t=statistic, sd=errors, df_denom=np.minimum(df, 1e10))
        return ContrastResults(effect=effect, statistic=statistic, sd=errors, distribution="norm")

    @needs(ESTIMATES)
    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> "ContrastResults":
        """Tests several linear hypotheses about the coefficients jointly.

        It is a chi-square test. After the jackknife or pooling, it is an F test.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            The hypotheses, as text such as "theta + theta:V = 0", as a list of such texts, as a matrix R for R params =
            0, or as a pair (R, q) for R params = q.
        scalar : bool, default True
            Whether the statistic is a number. Otherwise it is an array of one row and one column.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It holds the `statistic` and its `pvalue`.
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = linear_constraints(r_matrix, self._names)
        cov = matrix @ self._cov @ matrix.T
        scale = np.sqrt(np.diag(cov))
        if not (scale > 0).all():
            raise EstimationError("A hypothesis has no variance, so it cannot be tested. Remove it.")
        gap, correlation = (matrix @ self._params - values) / scale, cov / np.outer(scale, scale)
        statistic = gap @ np.linalg.pinv(correlation, rcond=1e-12, hermitian=True) @ gap
        rank = int(np.linalg.matrix_rank(correlation, tol=1e-12))
        if np.isfinite(self._df).any():
            statistic, df = self._joint_test(matrix, values, statistic, rank)
            return ContrastResults(
                F=statistic if scalar else np.array([[statistic]]), df_denom=min(df, 1e10), df_num=rank
            )
        statistic = statistic if scalar else np.array([[statistic]])
        return ContrastResults(
            chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,)
        )

    def _table(self, tidy: pd.DataFrame, alpha: float) -> pd.DataFrame:
        z = "t" if np.isfinite(self._df).any() else "z"
        headings = ["coef", "std err", z, f"P>|{z}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return tidy[COLUMNS].set_axis(headings, axis=1)

    def _by_term(self, alpha: float) -> pd.DataFrame:
        return self.tidy(alpha).set_index("term")

    def _coefficient_plot(self, alpha: float, ax: Any) -> Any:
        from causalregimes._results.display.plotting import axes_or_new, forest

        return forest(
            axes_or_new(ax, len(self._names)),
            self.tidy(alpha).set_index("term"),
            f"Estimate, with {100 * (1 - alpha):g}% interval",
        )

    def __str__(self) -> str:
        return self.summary().as_text()

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """For IPython, which would otherwise show one line in a terminal. An item of a list stays short."""
        printer.text(repr(self) if len(printer.stack) > 1 else str(self))

    def _repr_html_(self) -> str:
        return self.summary().as_html()
