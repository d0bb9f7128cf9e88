"""The fitted treatment, censoring and outcome models, each with a table of its own."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import first_few, suggestion
from causalregimes._core.pickling import Portable
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.report import Report
from causalregimes._results.coefficients import Coefficients
from causalregimes._results.fit import Reports

if TYPE_CHECKING:
    from causalregimes._results.display.summary import Summary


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
