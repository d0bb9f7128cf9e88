"""G-computation by iterated regression: Murphy et al. (2001), equations 5.4 and 5.9. The residual is v_0 - m."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from causalregimes._arrays import BUDGET, Array, Cache
from causalregimes._errors import ConvergenceWarning, first_few
from causalregimes._inference.blocks import Factored
from causalregimes._inference.newton import Root
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._models.learnt_outcome import learnt_roots
from causalregimes._models.matrix import Submodel
from causalregimes._models.outcome import Predicted, Q, Regressions, response
from causalregimes._models.outcome_design import Regression
from causalregimes._models.report import Report
from causalregimes._msm.dr import ConditionalMean
from causalregimes._msm.sandwich import STRUCTURAL, Term, add_influence, narrow
from causalregimes._msm.standardisation import ConditionalMeans, Instrument, Key
from causalregimes._msm.weights import FittedWeights
from causalregimes._notes import Notes
from causalregimes._panel.coverage import tagged
from causalregimes._regimes.interventions import Intervention
from causalregimes._results.fit import Reports


@dataclass(frozen=True, eq=False)
class RegressedMean(ConditionalMean):
    q: Q


def iterated_regression(
    regressions: Sequence[Regression], regime: Intervention, outcome: Array, regress: Callable[[Regression, Array], Q]
) -> list[RegressedMean]:
    """Going backwards, Q_t regresses v_{t+1} on the history, and v_t is the mean of Q_t under the regime."""
    value, means = None, []
    for regression in reversed(regressions):
        pseudo_outcome = response(regression.node, value, outcome)
        q = regress(regression, pseudo_outcome)
        value = regime.expect(regression.node, q)
        means.append(RegressedMean(regression.run, value, (pseudo_outcome - q(None)) * regression.seen, q))
    return means[::-1]


class GComputation(ConditionalMeans):
    """The conditional means of each regime and horizon, made from their coefficients whenever they are needed."""

    def __init__(self, weights: FittedWeights) -> None:
        super().__init__(weights)
        assert weights.model.outcome is not None
        self.model, self.regime = weights.model.outcome, weights.regime
        self.regressions = Regressions(self.model, weights.sampling)
        if cross := weights.model.cross_fitting:
            taken = weights.model.decisions.codes
            self.regressions.roots = learnt_roots(
                self.model, cross, lambda d: self.regime(d).expect, self.wanted, taken
            )
        self._means = Cache(self._iterate, lambda means: 8 * sum(len(mean.value) for mean in means), 40 * BUDGET)

    def means(self, key: Key) -> list[RegressedMean]:
        return self._means(key)

    def _iterate(self, key: Key) -> list[RegressedMean]:
        regime, outcome = self.regime(key[0]), self.follow_up.outcome(key[1])
        return iterated_regression(self.model.until(key[1]), regime, outcome, partial(self.regress, key, outcome))

    def regress(self, key: Key, outcome: Array, regression: Regression, y: Array) -> Q:
        return self.regressions.fit(regression, y, key, self.regime(key[0]).expect, outcome)

    def solved_with(self, regime: int, horizon: int) -> Sequence[int]:
        """The regimes whose equations share parameters with this one's."""
        return [regime]

    def own_terms(self, key: Key, mean: RegressedMean, later: Q | None) -> Iterator[Term]:
        """The terms of the equations that were solved at one run of nodes."""
        if not (q := mean.q).is_constant:
            yield Term(q.root, q.regression.loading, q.regression.x[0], q.regression.seen, mean.residual, later, q)

    def _terms(self, instruments: Callable[[int], Factored] | None, is_corrected: bool, key: Key) -> Iterator[Term]:
        means, instrument = self.means(key), instruments(key[0]) if instruments else None
        if instrument:
            yield Term(STRUCTURAL, *instrument, 1.0, 0.0, means[0].q)
        for mean, later in zip(means, [*(mean.q for mean in means[1:]), None], strict=True):
            yield from self.own_terms(key, mean, later)
            if instrument and is_corrected:
                weight, x = (
                    self.weights.through_runs(key[0])[mean.run] * mean.q.regression.seen,
                    instrument.x[:, : len(mean.value)],
                )
                yield Term(STRUCTURAL, instrument.loading, x, weight, mean.residual, later, mean.q, mean.run)

    def differentiate(self, instrument: Instrument, is_corrected: bool, into: Influence, progress: Progress) -> None:
        groups = [(horizon, own) for d, horizon in self.needed if (own := self.solved_with(d, horizon))[0] == d]
        for horizon, regimes in progress(groups, len(groups), "standard errors"):
            back, narrowed = narrow(instrument, regimes, horizon)
            few = into.narrow(back.shape[1])
            add_influence(horizon, regimes, partial(self._terms, narrowed, is_corrected), self.weights, few)
            into.add(back, few)

    def check(self, notes: Notes) -> None:
        if any(regression.unknown.any() for regression in self.model.regressions):
            for regime in range(self.weights.working.n_regimes):
                self.model.check_determined(self.weights.assignment(regime).probabilities, notes)
        diverged = {
            stage for roots in self.regressions.roots.values() for stage, root in roots.items() if root.was_slow
        }
        if slow := dict.fromkeys(r.stage.purpose for r in self.model.regressions if r.stage in diverged):
            notes.warn(
                f"Separation: {first_few(slow, 3)} predicts some outcomes perfectly, so its "
                "coefficients diverge and the standard errors may be too small. Use fewer terms.",
                ConvergenceWarning,
            )

    def reports(self) -> Reports:
        model, labels, found = self.weights.model, self.weights.of_regimes.labels, {}
        for (regime, horizon), roots in () if model.cross_fitting else self.regressions.roots.items():
            tags = [labels[regime]] if len(labels) > 1 else []
            tags += [f"for {model.panel.step_name(horizon)}"] if self.follow_up.kind != "end" else []
            for stage, root in reversed(roots.items()):
                for submodel in stage.submodels:
                    found[tagged("outcome", (*submodel.part.tags, *tags))] = partial(
                        self._report, (regime, horizon), root, submodel
                    )
        return found

    def _report(self, key: Key, root: Root, submodel: Submodel) -> Report:
        if isinstance(root, Predicted):
            return Report.unfitted(submodel.part.clause.place.text, submodel.n_rows, len(self.weights.sampling))

        def influence(matrix: Array) -> Array:
            into = Influence(self.weights.fits, len(matrix), len(self.weights.sampling))
            add_influence(
                key[1],
                self.solved_with(*key),
                partial(self._terms, None, False),
                self.weights,
                into,
                {root: matrix},
            )
            return into.total()

        return submodel.report(
            f"{'Logistic' if self.regressions.is_logistic else 'Linear'} regression", root.params, influence
        )
