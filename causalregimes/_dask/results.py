"""What can be asked of a fit to a Dask frame. Each answer is that of `MSMResults`, run over the partitions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import dask.dataframe as dd
import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import Key, once, together, total
from causalregimes._dask.messages import Keyed, keyed, merged
from causalregimes._dask.passes import Passes
from causalregimes._dask.shared import Piece
from causalregimes._dask.variance import PartitionInference, PartitionSample, require_agreement
from causalregimes._fitting.steps import Fitting
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.report import Report
from causalregimes._msm.model import Model
from causalregimes._msm.report.results import MSMResults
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


def solve(fitting: Fitting, piece: Piece) -> Solved:
    def fitted(model: Model, sample: Sample, _: Findings) -> tuple[Fit, Sample]:
        sample = PartitionSample.of(sample, model.panel, fitting.settings.cluster)
        return fitting.job.fit(model, sample), sample

    def variance() -> tuple[str, Array, bool, Keyed]:
        inference = fitting.infer(fit, sample, findings := Findings())
        jobs: list[Callable[[], Any]] = [
            partial(sample.shares, inference.influence),
            partial(require_agreement, inference.influence, fit.panel, piece.shared),
        ]
        return inference.words, together(jobs)[0], inference.include_nuisance, keyed(findings)

    def checks() -> Keyed:
        fit.check(findings := Findings())
        return total("the findings", lambda: keyed(findings), merged)

    def sizes() -> tuple[int, int]:
        return total(
            "the subjects and rows",
            lambda: (int(fit.panel.is_own.sum()), int(fit.panel.layout.lengths @ fit.panel.is_own)),
        )

    def conclude() -> Totals:
        jobs: list[Callable[[], Any]] = [variance, checks, fit.describe, sizes]
        (words, root, include_nuisance, on_variance), findings, description, counts = together(jobs)
        return Totals(words, root, include_nuisance, {**findings, **on_variance}, description, *counts)

    (fit, sample), preparing = fitting.run(piece.frame, fitted, False, piece.is_own)
    totals = once("the variance and the checks", conclude)
    inference = PartitionInference(
        fitting.settings.cov_type, totals.words, sample, fit, totals.root, totals.include_nuisance
    )
    return Solved(fit, inference, totals, keyed(preparing))


def _asked(fitting: Fitting, question: Callable[[MSMResults], T], piece: Piece) -> T:
    return question(solve(fitting, piece).results(fitting))


class _Unpickled:
    """Stands for the partitions, which a pickle does not hold."""

    def __iter__(self) -> NoReturn:
        raise OptionError("This result needs the Dask frame, which a pickle does not hold. Fit the model again.")


@without_rows
class PartitionedResults(MSMResults):
    """A marginal structural model that was fitted to a Dask frame. The client holds only coefficients and sums.

    A method that needs the rows is refused, since on the client it would see the shared subjects alone.
    """

    def __init__(
        self, fitting: Fitting, solved: Solved, findings: Findings, passes: Passes[Piece], known: dict[Key, bytes]
    ) -> None:
        super().__init__(fitting.text, fitting.job.method, solved.fit, solved.inference, findings, fitting.options)
        self._fitting, self._totals, self._passes, self._known = fitting, solved.totals, passes, known

    def __reduce__(self) -> tuple[Any, ...]:
        bare = object.__new__(PartitionedResults)
        vars(bare).update(vars(self), _passes=replace(self._passes, pieces=_Unpickled()))  # type: ignore[arg-type]
        return MSMResults.__reduce__(bare)

    def _ask(self, question: Callable[[MSMResults], T]) -> T:
        return self._passes.run(partial(_asked, self._fitting, question), dict(self._known))

    def _refusal(self, what: str) -> OptionError:
        return OptionError(
            f"{what} is not available for a fit to a Dask frame. Fit a pandas frame instead: all the data, or a random "
            "sample of the subjects."
        )

    def _lazily(self, question: Callable[[MSMResults], Any]) -> Any:
        """A Dask frame, from a question whose answer has a row for each subject or person-trial."""
        code, known = partial(_asked, self._fitting, partial(_own_rows, question)), dict(self._known)
        return dd.from_delayed(self._passes.lazily(code, known), meta=self._passes.run(code, known), verify_meta=False)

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
        return None if self._fitting.method.rests_on_outcome_model else self._lazily(_flat_weights)

    @property
    def models(self) -> Mapping[str, NuisanceResults]:
        """The fitted nuisance models. Each takes a few passes over the data when it is asked for."""
        return _Models(
            {name: partial(self._ask, partial(_report, name)) for name in self._fit.reports()}, self._inference.sample
        )

    @property
    def _weighting(self) -> NoReturn:
        raise self._refusal("A plot of the weights or the propensity scores")

    def _whole_fit(self, purpose: str) -> NoReturn:
        raise self._refusal(purpose)

    def _analysis(self, *_: Any) -> NoReturn:
        raise self._refusal("A sensitivity analysis")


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
    return replace(report, influence=partial(np.copy, root))


class _Models(Models):
    def _sample_for(self, report: Report) -> Sample:
        """Its `influence` is a root of its covariance."""
        return Sample(
            np.ones(len(report.names)), np.arange(len(report.names)), self._sample.clustered and bool(report.names)
        )
