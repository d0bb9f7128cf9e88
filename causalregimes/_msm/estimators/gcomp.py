"""G-computation by iterated regression: Murphy et al. (2001), equations 5.4 and 5.9. The residual is v_0 - m."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from causalregimes._core.arrays import BUDGET, Array
from causalregimes._core.caching import cached_method
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import is_partitioned, together, total
from causalregimes._inference.blocks import Factored
from causalregimes._inference.newton import Root
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._models.influence_in_threads import add_each
from causalregimes._models.matrix import Submodel
from causalregimes._models.outcome.checks import check_determined, check_outcome_separation
from causalregimes._models.outcome.design import Regression, Stage
from causalregimes._models.outcome.fitted import Predicted, Prediction, Q
from causalregimes._models.outcome.learners import learnt_roots
from causalregimes._models.outcome.predictions import outcome_predictor
from causalregimes._models.outcome.recursion import Recursion, Regressed
from causalregimes._models.outcome.regressions import Regressions
from causalregimes._models.report import CROSS_FITTED, UNFITTED, Report
from causalregimes._msm.estimators.dr import ConditionalMean
from causalregimes._msm.estimators.sandwich import STRUCTURAL, Term, add_influence, narrow
from causalregimes._msm.estimators.standardisation import CohortMeans, Instrument, Key
from causalregimes._msm.model import ByRegression
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.coverage import tagged
from causalregimes._results.fit import Reports


@dataclass(frozen=True, eq=False)
class RegressedMean(ConditionalMean):
    """Its residual is only ever multiplied by W_t. So the Q_t in it, `fitted`, need hold only where W_t is not 0."""

    step: Regressed
    fitted: Prediction


class GComputation(CohortMeans):
    """The conditional means of each regime and horizon, made from their coefficients whenever they are needed."""

    _kept_means = 15 * BUDGET

    def __init__(self, weights: FittedWeights) -> None:
        super().__init__(weights)
        assert isinstance(weights.model.means, ByRegression)
        self.model = weights.model.means.design
        self.regressions = Regressions(self.model, weights.sampling)
        if cross := weights.model.means.cross_fitting:
            self.regressions.roots = learnt_roots(self.model, cross, self.recursion, self.wanted)
        if is_partitioned():  # all regimes and horizons share their passes
            together(partial(self._solve, key) for key in self.needed)

    def recursion(self, key: Key) -> Recursion:
        return Recursion(self.until(key), self.regime(key[0]).mixture, self.follow_up.outcome(key[1]))

    def steps(self, key: Key) -> Iterator[Regressed]:
        """From the last regression back to the first."""
        recursion = self.recursion(key)
        return recursion.run(partial(self.regress, key, recursion.outcome))

    def _solve(self, key: Key) -> None:
        self.means(key)

    @cached_method(lambda means: 4 * sum(len(mean.value) for mean in means), lambda self: self._kept_means)
    def means(self, key: Key) -> list[RegressedMean]:
        regime, uses_weights, means = self.regime(key[0]), self.weights.model.request.uses_weights, []
        needs_q = uses_weights and not self.through_runs(key[0]).is_among_followers  # among followers, Q_t is v_t
        for step in self.steps(key):
            run, further = step.q.regression.run, None
            if uses_weights and (augmentation := regime.augmentation(run)):
                further = step.q.mean(augmentation.mixture(run))
            fitted = Prediction(step.q) if needs_q else step.under_regime
            residual = (step.response - fitted.value) * step.q.regression.counts
            means.append(RegressedMean(run, step.value, residual, step, fitted, further=further))
        return means[::-1]

    def until(self, key: Key) -> list[Regression]:
        return self.model.until(key[1], self.regime(key[0]).runs)

    def regress(self, key: Key, outcome: Array, regression: Regression, y: Array) -> Q:
        return self.regressions.fit(regression, y, key, self.regime(key[0]).mixture, outcome)

    def solved_with(self, regime: int, horizon: int) -> Sequence[int]:
        """The regimes whose equations share parameters with this one's."""
        return [regime]

    def solved_terms(self, key: Key, mean: RegressedMean, later: Prediction | None) -> Iterator[Term]:
        """The terms of the equations that were solved at one run of nodes."""
        if not (q := mean.step.q).is_constant:
            regression, fitted = q.regression, Prediction(q)
            residual = mean.step.response - fitted.value
            yield Term(q.root, regression.loading, regression.x(), regression.counts, residual, later, fitted)

    def _terms(self, instruments: Callable[[int], Factored] | None, is_corrected: bool, key: Key) -> Iterator[Term]:
        means, instrument = self.means(key), instruments(key[0]) if instruments else None
        if instrument:
            yield Term(STRUCTURAL, *instrument, self.weights.shares, 0.0, means[0].step.under_regime)
        for mean, later in zip(means, [*(mean.step.under_regime for mean in means[1:]), None], strict=True):
            if not instrument:
                yield from self.solved_terms(key, mean, later)
                continue
            q, run, loading, x = mean.step.q, mean.run, instrument.loading, instrument.x[:, : len(mean.value)]
            if mean.further is not None and (further := self.regime(key[0]).augmentation(run)):
                weights, augmented = self.through_runs(key[0]), Prediction(q, further.mixture(run))
                before, previous = weights.before(run), weights.previous.get(run)
                yield Term(STRUCTURAL, loading, x, before, mean.further, augmented, None, previous, further)
            yield from self.solved_terms(key, mean, later)
            if is_corrected:
                weight = self.through_runs(key[0])[run] * q.regression.counts
                yield Term(STRUCTURAL, loading, x, weight, mean.residual, later, mean.fitted, run)

    def differentiate(self, instrument: Instrument, is_corrected: bool, into: Influence, progress: Progress) -> None:
        groups = [(horizon, regimes) for d, horizon in self.needed if (regimes := self.solved_with(d, horizon))[0] == d]

        def add_group(number: int, into: Influence) -> None:
            horizon, regimes = groups[number]
            back, narrowed = narrow(instrument, regimes, horizon)
            few = into.narrow(back.shape[1])
            add_influence(horizon, regimes, partial(self._terms, narrowed, is_corrected), self, few)
            into.add(back, few)

        numbers = progress(range(len(groups)), len(groups), "standard errors")
        add_each(add_group, numbers, into, 2 * len(self.weights.sampling))

    def check(self, findings: Findings) -> None:
        if any(submodel.aliased for r in self.model.regressions.values() for submodel in r.stage.submodels):
            check_determined(self._undetermined(), self.follow_up.panel, findings)
        fits = (
            (regression, root)
            for regression in self.model.regressions.values()
            for roots in self.regressions.roots.values()
            if (root := roots.get(regression.stage))
        )
        check_outcome_separation(fits, self.follow_up, findings)

    def _undetermined(self) -> Iterator[tuple[Regression, Array]]:
        for regime in range(self.weights.working.n_regimes):
            mixture = self.regime(regime).mixture
            for regression in self.until((regime, self.follow_up.horizons[-1])):
                yield regression, mixture(regression.run).mean(regression.unknown)

    def reports(self) -> Reports:
        model, labels, reports = self.weights.model, self.weights.of_regimes.labels, {}
        for (regime, horizon), roots in self.regressions.roots.items():
            tags = [labels[regime]] if len(labels) > 1 else []
            tags += [f"for {model.panel.step_name(horizon)}"] if self.follow_up.kind != "end" else []
            for stage, root in reversed(roots.items()):
                for submodel in stage.submodels:
                    reports[tagged("outcome", (*submodel.part.tags, *tags))] = partial(
                        self._report, (regime, horizon), stage, root, submodel
                    )
        return reports

    def _report(self, key: Key, stage: Stage, root: Root, submodel: Submodel) -> Report:
        roots = {regression: root for regression in self.until(key) if regression.stage is stage}
        predictor = partial(outcome_predictor, roots, submodel, self.regressions.is_logistic)
        return replace(self._coefficients(key, root, submodel), predictor=predictor)

    def _coefficients(self, key: Key, root: Root, submodel: Submodel) -> Report:
        if isinstance(root, Predicted):
            return Report.unfitted(
                submodel.part.clause.place.text,
                total("the rows of a regression", lambda: submodel.n_rows),
                len(self.weights.sampling),
                CROSS_FITTED if self.weights.model.has_outcome_learner else UNFITTED,
            )

        def influence(matrix: Array) -> Array:
            into = Influence(self.weights.fits, len(matrix), len(self.weights.sampling))
            terms = partial(self._terms, None, False)
            add_influence(key[1], self.solved_with(*key), terms, self, into, {root: matrix})
            return into.total()

        return submodel.report(
            f"{'Logistic' if self.regressions.is_logistic else 'Linear'} regression", root.params, influence
        )
