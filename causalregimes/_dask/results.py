"""What can be asked of a fit to a Dask frame. Each answer is that of `MSMResults`, run over the partitions."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial, wraps
from typing import Any, NamedTuple, NoReturn, TypeVar

import dask.dataframe as dd
import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._core.partitions import Key, NeedsAllRows, PartitionRun, Pending, once, running, together, total
from causalregimes._dask.collect import collect
from causalregimes._dask.columns import subjects_and_rows, with_columns
from causalregimes._dask.lazy import forgiving
from causalregimes._dask.messages import Keyed, keyed, merged
from causalregimes._dask.passes import Passes
from causalregimes._dask.preparing import Opener, Prepared, with_prepared
from causalregimes._dask.saved import refuse, saved_fit
from causalregimes._dask.variance import PartitionInference, PartitionSample, covariance_root, require_agreement
from causalregimes._fitting.steps import Fitting
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.report import Report
from causalregimes._msm.report.results import MSMResults
from causalregimes._results.display.methods import Methods
from causalregimes._results.display.report import TermRoles
from causalregimes._results.fit import Description, Fit
from causalregimes._results.needs import without_rows
from causalregimes._results.nuisance import Models, NuisanceResults

T = TypeVar("T")


class Totals(NamedTuple):
    """What the last passes of a fit find."""

    words: str
    root: Array
    include_nuisance: bool
    findings: Keyed
    description: Description
    n_subjects: int
    n_rows: int


class Solved(NamedTuple):
    """`preparing` holds the findings that came of preparing the model."""

    fit: Fit
    inference: PartitionInference
    totals: Totals
    preparing: Keyed

    def results(self, fitting: Fitting) -> MSMResults:
        return MSMResults(fitting.text, fitting.job.method, self.fit, self.inference, Findings(), fitting.options)


def solve(fitting: Fitting, read_piece: Opener) -> Solved:
    def fitted(prepared: Prepared) -> tuple[Fit, Sample, Findings, pd.Index]:
        sample = PartitionSample.of(prepared.sample, prepared.model.panel, fitting.settings.cluster)
        return fitting.job.fit(prepared.model, sample), sample, prepared.findings, prepared.shared

    def variance() -> tuple[str, Array, bool, Keyed]:
        inference = fitting.infer(fit, sample, findings := Findings())
        jobs: list[Callable[[], Any]] = [
            partial(sample.shares, inference.influence),
            partial(require_agreement, inference.influence, fit.panel, shared),
        ]
        return inference.words, together(jobs)[0], inference.include_nuisance, keyed(findings)

    def checks() -> Keyed:
        fit.check(findings := Findings())
        return total("the findings", lambda: keyed(findings), merged)

    def conclude() -> Totals:
        jobs: list[Callable[[], Any]] = [checks, fit.describe, variance, partial(subjects_and_rows, fit.panel)]
        findings, description, (words, root, include_nuisance, on_variance), counts = together(jobs)
        return Totals(words, root, include_nuisance, {**findings, **on_variance}, description, *counts)

    fit, sample, preparing, shared = with_prepared(fitting, read_piece, fitted)
    totals = once("the variance and the checks", conclude)
    inference = PartitionInference(
        fitting.settings.cov_type, totals.words, sample, fit, totals.root, totals.include_nuisance
    )
    return Solved(fit, inference, totals, keyed(preparing))


def _asked(fitting: Fitting, question: Callable[[MSMResults], T], read_piece: Opener) -> T:
    return question(solve(fitting, read_piece).results(fitting))


@without_rows
class PartitionedResults(MSMResults):
    """A marginal structural model that was fitted to a Dask frame. The client holds only coefficients and sums.

    On the client a method would see the shared subjects alone, so one that needs the rows collects the frame.
    """

    def __init__(
        self,
        fitting: Fitting,
        solved: Solved,
        findings: Findings,
        passes: Passes[Opener],
        known: dict[Key, bytes],
        data: Any,
    ) -> None:
        super().__init__(fitting.text, fitting.job.method, solved.fit, solved.inference, findings, fitting.options)
        self._fitting, self._passes, self._known, self._data = fitting, passes, known, data
        self._totals = solved.totals._replace(findings={})
        self._collected: MSMResults | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SavedResults(self).__reduce__()

    def _ask(self, question: Callable[[MSMResults], T]) -> T:
        try:
            return self._passes.run(partial(_asked, self._fitting, question), dict(self._known))
        except NeedsAllRows as reason:
            return question(self._with_rows(str(reason)))

    def _with_rows(self, reason: str) -> MSMResults:
        if self._collected is None:
            fitting = self._fitting
            frame, _ = collect(self._data, reason, fitting.settings.ignore)
            (fit, sample), _ = fitting.run(
                frame, lambda model, sample, _: (fitting.job.fit(model, sample), sample), False
            )
            if not self._is_same(fit):
                raise OptionError("The Dask frame's data have changed since the fit. Fit the model again.")
            inference = fitting.infer(fit, sample, Findings())
            self._collected = MSMResults(self._formula, self._method, fit, inference, self._findings, self._options)
        return self._collected

    def _is_same(self, fit: Fit) -> bool:
        """A coefficient that diverges has no one value."""
        if fit.panel.n_records != self._n_rows or fit.names != self._names:
            return False
        is_close = np.abs(fit.params - self._params) <= 0.01 * self.bse.to_numpy() + 1e-6 * (1 + np.abs(self._params))
        return bool(is_close.all() or self._fit.projection.diverged)

    def _lazily(self, question: Callable[[MSMResults], Any]) -> Any:
        """A Dask frame, from a question whose answer has a row for each subject or person-trial."""
        code, known = partial(_asked, self._fitting, partial(_own_rows, question)), dict(self._known)
        try:
            meta = self._passes.run(code, known)
            return forgiving(dd.from_delayed(self._passes.lazily(code, known), meta=meta, verify_meta=False))
        except NeedsAllRows as reason:
            return question(self._with_rows(str(reason)))

    @property
    def nobs(self) -> int:
        """The number of subjects."""
        return self._totals.n_subjects

    @property
    def _n_rows(self) -> int:
        return self._totals.n_rows

    @property
    def _description(self) -> Description:
        return self._totals.description

    @property
    def influence(self) -> Any:
        """As for a pandas frame, but a lazy Dask frame."""
        return self._lazily(lambda res: res.influence)

    @property
    def weights(self) -> Any:
        """As for a pandas frame, but a lazy Dask frame. In a sequence of trials, `trial` is its first column."""
        return None if self._fit.model.request.capabilities.rests_on_outcome_model else self._lazily(_flat_weights)

    @property
    def models(self) -> Mapping[str, NuisanceResults]:
        """The fitted nuisance models. Each takes a few passes over the data when it is asked for."""
        reports = {name: partial(self._ask, partial(_report, name)) for name in self._fit.reports()}
        return _Models(reports, Sample(np.ones(1), np.zeros(1, int), self._inference.sample.clustered))

    @wraps(MSMResults.table1)
    def table1(self, *args: Any, **options: Any) -> Any:
        # Inherited, it would run within the partitions, before `_with_columns` could widen them.
        return super().table1(*args, **options)

    def _with_columns(self, variables: Any) -> Any:
        return with_columns(self, variables)

    @wraps(MSMResults.plot)
    def plot(self, *args: Any, **options: Any) -> Any:
        try:
            return super().plot(*args, **options)
        except NeedsAllRows as reason:
            return self._with_rows(str(reason)).plot(*args, **options)

    @property
    def _weighting(self) -> NoReturn:
        raise NeedsAllRows("A plot of the weights or the propensity scores needs all the rows at once.")

    def _path_of(self, *_: Any) -> NoReturn:
        raise NeedsAllRows("A sensitivity analysis needs all the rows at once.")


class SavedResults(PartitionedResults):
    """The same results as a pickle holds them, with no subject's rows. They answer what takes no pass over the data."""

    def __init__(self, res: PartitionedResults) -> None:
        sample = PartitionSample(np.ones(2), np.arange(2), res._inference.sample.clustered, pd.Index([]))
        with running(PartitionRun(dict(res._known), has_rows=False)):  # it recalls some of the sums
            fit, totals = saved_fit(res._fit), res._totals
        inference = PartitionInference(res.cov_type, totals.words, sample, fit, totals.root, totals.include_nuisance)
        MSMResults.__init__(self, res._formula, res._method, fit, inference, res._findings, res._options)
        self._totals, self._model_names, self._saved_roles = totals, list(res.models), res._roles
        self._texts = {has_figures: res._methods(has_figures) for has_figures in (False, True)}
        self._leads.update(res._leads)

    __reduce__ = MSMResults.__reduce__

    def _ask(self, question: Callable[[MSMResults], T]) -> T:
        plain = MSMResults(self._formula, self._method, self._fit, self._inference, Findings(), self._options)
        try:
            with running(run := PartitionRun({}, has_rows=False)):
                answer = question(plain)
        except (Pending, NeedsAllRows):
            refuse()
        emit(run.warnings, ())
        return answer

    def _with_rows(self, reason: str) -> NoReturn:
        refuse()

    def _lazily(self, question: Callable[[MSMResults], Any]) -> NoReturn:
        refuse()

    @property
    def models(self) -> Mapping[str, NuisanceResults]:
        """Only their names are kept."""
        return Models(dict.fromkeys(self._model_names, refuse), self._inference.sample)

    @property
    def _roles(self) -> TermRoles:
        return self._saved_roles

    def _methods(self, has_figures: bool = True) -> Methods:
        text = copy(self._texts[has_figures])
        text._sentences = list(text._sentences)
        return text


def _own_rows(question: Callable[[MSMResults], Any], res: MSMResults) -> Any:
    table, panel = question(res), res._fit.panel
    return table[table.index.isin(panel.ids[panel.is_own])]


def _flat_weights(res: MSMResults) -> Any:
    """Dask takes no index of several levels."""
    table: Any = res.weights
    if table.ndim == 2 and table.columns.nlevels > 1:
        table = table.set_axis(list(res._fit.weights.reported.labels), axis=1)
    return table.reset_index(level=1) if table.index.nlevels > 1 else table


def _report(name: str, res: MSMResults) -> Report:
    report = res._fit.reports()[name]()
    root = res._inference.sample.shares(report.influence()) if report.names else np.zeros((0, 0))
    if root.shape[1] != len(root):  # once the frame has been collected, there is a share for each subject
        root = covariance_root(root @ root.T)
    return replace(report, influence=partial(np.copy, root))


class _Models(Models):
    def _sample_for(self, report: Report) -> Sample:
        """Its `influence` is a root of its covariance."""
        return Sample(
            np.ones(len(report.names)), np.arange(len(report.names)), self._sample.clustered and bool(report.names)
        )
