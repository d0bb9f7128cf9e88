"""The fitted treatment, censoring and outcome models, each with a table of its own."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError, first_few, suggestion
from causalregimes._core.pickling import Portable
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.report import Report
from causalregimes._results.coefficients import Coefficients
from causalregimes._results.fit import Reports

if TYPE_CHECKING:
    from causalregimes._results.display.summary import Summary

_NOT_PICKLED = "A pickle of a fit to a Dask frame keeps only this model's coefficients. To predict, fit it again."


class NuisanceResults(Coefficients, Portable):
    """One fitted nuisance model. Its standard errors are the sandwich over subjects or clusters."""

    def __init__(self, name: str, report: Report, sample: Sample) -> None:
        self._name, self._report, self._sample = name, report, sample
        self._names, self._params = report.names, report.params

    @cached_property
    def _cov(self) -> Array:
        return self._sample.covariance(self._report.influence())

    @property
    def nobs(self) -> int:
        """The number of rows that the model was fitted on.

        Returns
        -------
        int
            A subject with several rows counts once for each.
        """
        return self._report.n_rows

    def predict(self, newdata: Any = None) -> pd.Series | pd.DataFrame:
        """Gives the model's fitted probabilities or means, such as the propensity scores.

        A treatment with two levels gets the probability of the second, one with more a column for each, and a dose
        its mean. The same holds for a numerator and a covariate. A censoring model gives the probability of being
        **lost** on the row, among those who are still followed. An outcome model gives its mean at the treatment that
        was taken. With learners these are the cross-fitted values that the fit used.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            It is laid out like the data, and needs only the columns that the model reads. History terms need the id,
            the time and each subject's earlier rows, but a plain lag can be given as a column, such as `A_lag`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            It has the index of the data or of `newdata`, in the same order. It is NaN on the rows that the model does
            not cover, such as those of another time or of a dropped subject. In `newdata` it is also NaN where a
            covariate is missing, or where the prediction would rest on a term that was dropped as aliased.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> model = cr.fit(sim.formula, sim.data, **sim.options).models["treat"]
        >>> model.predict().index.equals(sim.data.index)
        True
        >>> model.predict({"L": [0.0], "A_lag": [1]}).name
        'P(A = 1)'
        """
        if isinstance(predictor := self._report.predictor, str):
            raise OptionError(predictor)
        return predictor()(newdata)

    def __reduce__(self) -> tuple[Any, ...]:
        """A fit to a Dask frame holds the rows of a few subjects, and its pickles hold none."""
        kept = object.__new__(type(self))
        vars(kept).update(vars(self))
        if self._report.is_of_partition:
            kept._report = replace(self._report, predictor=_NOT_PICKLED)
        return Portable.__reduce__(kept)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Reports the model's formula, its kind and its coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        Summary
            Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv` method.
        """
        report = self._report
        facts = {"Formula": report.formula, "Model": report.kind, "Rows": f"{report.n_rows:,}"}
        facts["Standard errors"] = f"sandwich, by {'cluster' if self._sample.clustered else 'subject'}"
        notes = [f"Dropped as constant or aliased: {', '.join(report.aliased)}."] if report.aliased else []
        from causalregimes._results.display.summary import Summary

        return Summary(
            f"Nuisance model: {self._name}", facts, self._table(self._by_term(alpha), alpha), {"Notes": notes}
        )

    def __repr__(self) -> str:
        return f"<{self._name}: {self._report.formula}>"


class Models(Mapping[str, NuisanceResults], Portable):
    """Nuisance models by name. Each is wrapped when it is asked for, since there may be thousands."""

    def __init__(self, reports: Reports, sample: Sample) -> None:
        self._reports, self._sample = reports, sample

    def __getitem__(self, name: str) -> NuisanceResults:
        if name not in self._reports:
            raise KeyError(
                f"There is no model {name!r}.{suggestion(str(name), self)} There are: {first_few(self, 12)}."
            )
        report = self._reports[name]()
        return NuisanceResults(name, report, self._sample_for(report))

    def _sample_for(self, report: Report) -> Sample:
        return self._sample

    def __iter__(self) -> Iterator[str]:
        return iter(self._reports)

    def __len__(self) -> int:
        return len(self._reports)

    def __repr__(self) -> str:
        return f"<{len(self)} models: {first_few(self, 12)}>"
