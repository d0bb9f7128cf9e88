"""The steps of a fit that all backends share: read the data, prepare, check, solve, and measure the uncertainty."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

from causalregimes._checks.analysis import Analysis
from causalregimes._checks.slips import check_slips
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._core.memory import sizes
from causalregimes._core.threads import using_threads
from causalregimes._fitting.backend import Job, Plan, read_learning
from causalregimes._fitting.capabilities.methods import BACKENDS, Method
from causalregimes._fitting.missing import Repairs
from causalregimes._fitting.options import Settings
from causalregimes._fitting.problem import Problem
from causalregimes._fitting.recipe import Recipe
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._inference.variance.jackknife import MOST_GROUPS
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.balance.check import Estimate, check_balance
from causalregimes._models.learning import Learning
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.read import read_panel, read_sample
from causalregimes._results.base import Results
from causalregimes._results.fit import Fit, HasInformation
from causalregimes._results.inference import Inference, resample

T = TypeVar("T")
FEW_CLUSTERS = 20


@dataclass(frozen=True, eq=False)
class Fitting:
    """All that a fit needs but the data. `options` holds those of the spec and those of the fit.

    The `recipe` goes to the results, with the data. The fit reads the columns of the `extra` expressions too.
    """

    text: str
    formula: Formula
    scope: Scope
    id: str | None
    time: str | None
    plan: Plan
    settings: Settings
    job: Job[Any]
    options: Mapping[str, Any]
    recipe: Recipe
    extra: tuple[Expression, ...] = ()

    @property
    def method(self) -> Method:
        return BACKENDS[self.formula.backend].method(self.job.method)

    @property
    def expressions(self) -> list[Expression]:
        return [*self.formula.expressions(), *self.plan.expressions(certain=True), *self.extra]

    @property
    def possible(self) -> list[Expression]:
        """Text that may be an expression, or a treatment's label."""
        return list(self.plan.expressions(certain=False))

    def results(self, data: Any) -> Results:
        with using_threads(self.options["n_jobs"]):
            panel, scope = self._read(data)
            results = self._results(panel, scope)
        results._recipe = self.recipe.with_data(panel.frame, scope)
        return results

    def _results(self, panel: Panel, scope: Scope) -> Results:
        (fitted, sample), findings = self._run(
            panel, scope, lambda problem, sample, _: (self.job.fit(problem, sample), sample)
        )
        fitted.check(findings)
        inference = self.infer(fitted, sample, findings)
        if self.job.weight_models and not self.job.learnt:
            estimate = partial(Estimate, fitted.names, fitted.params, inference.influence)
            check_balance(self.job.weight_models(fitted), sample, estimate, findings)
        if self.job.check_with_errors:
            self.job.check_with_errors(fitted, inference.influence, sample, findings)
        findings = emit(findings, self.settings.ignore)
        return self.job.results(self.text, self.job.method, fitted, inference, findings, self.options)

    def run(
        self, data: Any, then: Callable[[Any, Sample, Findings], T], checked: bool = True, is_own: Array | None = None
    ) -> tuple[T, Findings]:
        """Hands the prepared problem to `then`. Its gaps are repaired too, as a regime reads its columns late.

        Unless `checked`, it looks for no slips. In a partition, `is_own` marks the rows that count.
        """
        return self._run(*self._read(data, is_own), then, checked)

    def _read(self, data: Any, is_own: Array | None = None) -> tuple[Panel, Scope]:
        formula, settings, expressions, possible = self.formula, self.settings, self.expressions, self.possible
        names = self.plan.index_names, self.plan.built_in
        return read_panel(
            data, formula, expressions, possible, self.scope, self.id, self.time, *names, is_own, settings.ignore
        )

    def _run(
        self, panel: Panel, scope: Scope, then: Callable[[Any, Sample, Findings], T], checked: bool = True
    ) -> tuple[T, Findings]:
        formula, settings = self.formula, self.settings
        self._note_sizes(panel)
        repairs = Repairs(settings.missing, formula.response.form in ("risk", "hazard", "Surv"))

        def attempt(panel: Panel, findings: Findings) -> T:
            problem = self.job.prepare(scope, panel, findings)
            sample = read_sample(problem.panel, settings.weights, settings.cluster)
            if checked:
                repairs.check(problem.panel, problem.lost_rows, findings)
                findings.extend(formula.findings())
                check_slips(self._analysis(problem, sample, scope), findings)
            return then(problem, sample, findings)

        return (repairs.run if checked else repairs.until_complete)(attempt, panel)

    def _note_sizes(self, panel: Panel) -> None:
        known, layout = sizes(), panel.layout
        known.rows, known.subjects, known.times = layout.n_rows, layout.n_subjects, layout.n_steps
        known.regimes, known.n_jobs = len(self.plan.listed or ()), self.options["n_jobs"]

    def _analysis(self, problem: Problem, sample: Sample, scope: Scope) -> Analysis:
        options, method = self.options, self.method
        unused = () if options["reduce"] or options["q"] == "optimal" else method.unused_clauses
        clauses = [clause for clause in self.formula.clauses if clause.label not in unused]
        return Analysis(self.formula, clauses, method, options, scope, problem.panel, sample, problem.for_checks())

    def _check_inner_splits(self, panel: Panel, sample: Sample, findings: Findings) -> None:
        """Warns of a learner that splits the rows for itself, where a subject or a cluster gives it several."""
        from causalregimes._models.training.inner_folds import splitting_by_row

        for label, learner in cast(Learning, read_learning(self.options, self.method)).learners.items():
            is_usual = label == "outcome" and self.formula.backend == "msm"
            is_by_time = all(is_usual if c.by_time is None else c.by_time for c in self.formula.labelled(label))
            has_several = sample.n_units < len(sample.units) or (panel.n_records > len(sample.units) and not is_by_time)
            if has_several and (parts := splitting_by_row(learner)):
                findings.add("learner-splits-subjects", label=label, parts=parts, is_clustered=sample.clustered)

    def infer(self, fitted: Fit, sample: Sample, findings: Findings) -> Inference:
        job, settings, learnt = self.job, self.settings, self.job.learnt
        plan, resamples, cov = settings.resampling, None, None
        include_nuisance = settings.cov_type != "robust" and (learnt is None or learnt.include_nuisance)
        influence = fitted.influence(include_nuisance)
        if job.review:
            plan = job.review(fitted, sample.covariance(influence), plan, sample.n_units, findings)
        if plan:
            if plan.size and plan.size > sample.n_units:
                raise OptionError(f"m={plan.size} is more than the {sample.n_units} there are to resample. Lower it.")
            count = len((resamples := resample(fitted, sample, plan, findings)).draws)
            words = f"bootstrap, {count:,} resamples" + (f" of {plan.size:,}" if plan.size else "")
            if plan.is_jackknife:
                groups = f" of {count:,} random groups" * (count == MOST_GROUPS < sample.n_units)
                words = f"jackknife{groups}, with t on {count - 1:,} degrees of freedom"
        elif learnt:
            words, influence = learnt.words, influence if learnt.is_valid else influence * float("nan")
            findings.add("learners", learners=learnt.learners)
            self._check_inner_splits(fitted.panel, sample, findings)
        elif settings.cov_type == "robust":
            words = "robust, with the other models held fixed"
            if self.formula.backend == "msm" and self.method.rests_on_outcome_model:
                findings.add("outcome-model-held-fixed")
        elif settings.cov_type == "model":
            words, cov = "model-based, from the information", cast(HasInformation, fitted).model_covariance()
        else:
            words = "sandwich, counting every fitted model"
        design = []
        if settings.cluster:
            design.append(f"{sample.n_units:,} clusters ({settings.cluster})")
            if sample.n_units < FEW_CLUSTERS and settings.cov_type != "jackknife":
                findings.add("few-clusters", count=sample.n_units, in_level=None)
        if settings.weights:
            design.append(f"sampling weights ({settings.weights})")
        return Inference(settings.cov_type, words, sample, influence, resamples, cov, include_nuisance, tuple(design))
