"""What every fitted model offers, under statsmodels' names."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array
from causalregimes._errors import EstimationError
from causalregimes._formula.constraints import linear_constraints
from causalregimes._results.summary import Summary
from causalregimes._results.tables import critical, estimate_table, p_values, z_values


class Coefficients(ABC):
    _names: list[str]
    _params: Array

    @property
    @abstractmethod
    def _cov(self) -> Array: ...

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary: ...

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.diag(self._cov))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._names, dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._series(z_values(self._params, self._errors))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution."""
        return self._series(p_values(z_values(self._params, self._errors)))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._cov, index=self._names, columns=self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals at level 1 - alpha. As in statsmodels, the columns are 0 and 1."""
        margin = critical(alpha) * self._errors
        return pd.DataFrame({0: self._params - margin, 1: self._params + margin}, index=self._names)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each term: estimate, std_error, statistic, p_value, conf_low and conf_high.

        `exponentiate` turns log odds or log rates into ratios, with their intervals.
        """
        table = estimate_table(self._params, self._errors, alpha, back=(np.exp, np.exp) if exponentiate else None)
        limits = self.conf_int(alpha).to_numpy()
        table[["conf_low", "conf_high"]] = np.exp(limits) if exponentiate else limits
        table.insert(0, "term", self._names)
        return table

    def t_test(self, r_matrix: Any) -> Any:
        """Tests each linear hypothesis, such as "theta + theta:V = 0", and returns statsmodels' `ContrastResults`.

        Also takes a list of such texts, a matrix R, or a pair (R, q) for R params = q.
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = linear_constraints(r_matrix, self._names)
        effect, errors = matrix @ self._params, np.sqrt(np.diag(matrix @ self._cov @ matrix.T))
        return ContrastResults(
            effect=effect, statistic=z_values(effect - values, errors), sd=errors, distribution="norm"
        )

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Tests linear hypotheses jointly, by chi-square. Takes what `t_test` takes."""
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = linear_constraints(r_matrix, self._names)
        cov = matrix @ self._cov @ matrix.T
        scale = np.sqrt(np.diag(cov))
        if not (scale > 0).all():
            raise EstimationError("A hypothesis has no variance, so it cannot be tested. Remove it.")
        gap, correlation = (matrix @ self._params - values) / scale, cov / np.outer(scale, scale)
        statistic = gap @ np.linalg.pinv(correlation, rcond=1e-12, hermitian=True) @ gap
        rank = int(np.linalg.matrix_rank(correlation, tol=1e-12))
        statistic = statistic if scalar else np.array([[statistic]])
        return ContrastResults(
            chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,)
        )

    def _table(self, alpha: float) -> pd.DataFrame:
        table = self.tidy(alpha).set_index("term")
        return table.set_axis(["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)

    def _repr_html_(self) -> str:
        return self.summary().as_html()
