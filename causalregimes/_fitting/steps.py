"""The steps of a fit that all backends share: read the data, prepare, check, solve, and measure the uncertainty."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from causalregimes._checks.slips import check_slips
from causalregimes._core.arrays import Array
from causalregimes._core.errors import ConvergenceWarning, DataWarning, OptionError
from causalregimes._core.notes import Notes
from causalregimes._fitting.backend import Job, Plan
from causalregimes._fitting.missing import Repairs
from causalregimes._fitting.options import Settings
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._inference.variance.jackknife import MOST_GROUPS
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.read import describe, read_panel, read_sample
from causalregimes._results.base import Inference, Results, resample
from causalregimes._results.fit import Fit, HasInformation

T = TypeVar("T")
_FEW_CLUSTERS = 20


def formula_notes(formula: Formula) -> Notes:
    return Notes(caveats=dict.fromkeys(formula.caveats(), DataWarning))


@dataclass(frozen=True, eq=False)
class Fitting:
    """All that a fit needs but the data. `options` holds those of the spec and those of the fit."""

    text: str
    formula: Formula
    scope: Scope
    id: str | None
    time: str | None
    plan: Plan
    settings: Settings
    job: Job
    options: Mapping[str, Any]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.formula.expressions(), *self.plan.expressions(certain=True)]

    @property
    def possible(self) -> list[Expression]:
        """Text that may be an expression, or a treatment's label."""
        return list(self.plan.expressions(certain=False))

    def results(self, data: Any) -> Results:
        (fitted, sample), notes = self.run(data, lambda problem, sample, _: (self.job.fit(problem, sample), sample))
        fitted.check(notes)
        inference = self.infer(fitted, sample, notes)
        notes.emit()
        return self.job.results(self.text, self.job.method, fitted, inference, notes, self.options)

    def run(
        self, data: Any, then: Callable[[Any, Sample, Notes], T], checked: bool = True, is_own: Array | None = None
    ) -> tuple[T, Notes]:
        """Hands the prepared problem to `then`. Its gaps are repaired too, as a regime reads its columns late.

        Unless `checked`, it looks for no slips. In a partition, `is_own` marks the rows that count.
        """
        formula, settings, expressions, possible = self.formula, self.settings, self.expressions, self.possible
        names = self.plan.index_names, self.plan.built_in
        panel, scope = read_panel(data, formula, expressions, possible, self.scope, self.id, self.time, *names, is_own)
        repairs = Repairs(settings.missing, formula.response.form in ("risk", "hazard", "Surv"))

        def attempt(panel: Panel, notes: Notes) -> T:
            problem = self.job.prepare(scope, panel, notes)
            sample = read_sample(problem.panel, settings.weights, settings.cluster)
            if checked:
                repairs.check(problem.panel, problem.lost_rows, notes)
                notes.absorb(formula_notes(formula))
                describe(problem.panel, [*expressions, *possible], notes, sample.clustered)
                check_slips(formula, problem, sample, scope, self.job.method, self.options, notes)
            return then(problem, sample, notes)

        return (repairs.run if checked else repairs.until_complete)(attempt, panel)

    def infer(self, fitted: Fit, sample: Sample, notes: Notes) -> Inference:
        job, settings, learnt = self.job, self.settings, self.job.learnt
        plan, resamples, cov = settings.resampling, None, None
        chained = settings.cov_type != "robust" and (learnt is None or learnt.chained)
        influence = fitted.influence(chained)
        if job.review:
            plan = job.review(fitted, sample.covariance(influence), plan, sample.n_units, notes)
        if plan:
            if plan.size and plan.size > sample.n_units:
                raise OptionError(f"m={plan.size} is more than the {sample.n_units} there are to resample. Lower it.")
            count = len((resamples := resample(fitted, sample, plan, notes)).draws)
            words = f"bootstrap, {count:,} resamples" + (f" of {plan.size:,}" if plan.size else "")
            if plan.is_jackknife:
                groups = f" of {count:,} random groups" * (count == MOST_GROUPS < sample.n_units)
                words = f"jackknife{groups}, with t on {count - 1:,} degrees of freedom"
        elif learnt:
            words, influence = learnt.words, influence if learnt.is_valid else influence * float("nan")
            notes.remark(f"Learners: {learnt.learners}. They see even the terms that a regression would drop.")
        elif settings.cov_type == "robust":
            words = "robust, with the other models held fixed"
            if job.method == "gcomp":
                notes.warn(
                    "cov_type='robust' holds the outcome model fixed, which leaves out most of g-computation's "
                    "uncertainty. Use cov_type='sandwich'.",
                    ConvergenceWarning,
                )
        elif settings.cov_type == "model":
            words, cov = "model-based, from the information", cast(HasInformation, fitted).model_covariance()
        else:
            words = "sandwich, counting every fitted model"
        if settings.cluster:
            words += f"; {sample.n_units:,} clusters ({settings.cluster})"
            if sample.n_units < _FEW_CLUSTERS and settings.cov_type != "jackknife":
                notes.warn(
                    f"With only {sample.n_units} clusters, the standard errors are likely too small. Use "
                    "cov_type='jackknife'.",
                    DataWarning,
                )
        if settings.weights:
            words += f"; sampling weights ({settings.weights})"
        return Inference(settings.cov_type, words, sample, influence, resamples, cov, chained)
