"""Forward simulation from the fitted likelihood: Yu and van der Laan (2003), equation 9.

Events are not drawn. Every life goes on as a survivor and adds up its hazards, which removes their noise.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from causalregimes._core.arrays import Array, rows_where
from causalregimes._core.errors import DataError, EstimationError
from causalregimes._inference.blocks import Factored
from causalregimes._inference.parallel import run_all
from causalregimes._inference.progress import Progress
from causalregimes._models.gformula.derivatives import Derivatives
from causalregimes._models.gformula.likelihood import Exact, GFormula
from causalregimes._models.influence import places_of
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.coverage import Part
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.simulated import SimulatedPanel
from causalregimes._panel.view import View

Policy = Callable[["Lives", int, Decisions, Array], Array]
"""Given a treatment's place in the row, the decisions on it and some of the lives: what those get at this step."""

COVARIATES, TREATMENT, OUTCOME = range(3)
"""The parts of a row, in their order."""

_Slope = tuple[ProbabilityFit, Array, Array]
"""A fit, some lives, and their derivatives in its parameters."""

T = TypeVar("T")
_CELLS = 400_000  # steps times lives that are simulated at once


@dataclass(frozen=True, eq=False)
class Starts:
    """The observed rows from which lives go on to step `last`, and how much of that row each `keeps`."""

    rows: Array
    keeps: Array
    last: int

    @classmethod
    def at_first(cls, subjects: Array, last: int) -> "Starts":
        return cls(subjects, np.full(len(subjects), COVARIATES), last)


class Simulator:
    """`copies` lives go on from each start. If they would all be the same, one for each of two replicates will do.

    Policies may draw treatment from the fits of `drawn_from`.
    """

    def __init__(
        self,
        likelihood: GFormula,
        sampling: Array,
        copies: int,
        lives_differ: bool,
        entropy: int,
        n_jobs: int | None,
        progress: Progress,
        drawn_from: Sequence[ProbabilityFit] = (),
    ) -> None:
        self.likelihood, self.entropy, self.n_jobs, self.progress = likelihood, entropy, n_jobs, progress
        self.copies, self._copies_asked = copies if lives_differ else 2, copies
        self.follow_up, self.panel = likelihood.follow_up, likelihood.follow_up.panel
        self.fit_of = {model: model.fit(sampling) for model in likelihood.models}
        self.fits = [*self.fit_of.values(), *drawn_from]
        self.sampling, self.places, self.n_params = (
            sampling,
            places_of(self.fits),
            sum(len(fit.root.params) for fit in self.fits),
        )

    def in_batches(
        self,
        starts: Starts,
        policy: Policy,
        job: Callable[["Lives", slice], T],
        copies: int | None = None,
        scored: bool = False,
    ) -> list[T]:
        """Each batch has its own random stream, so the results do not depend on the number of workers.

        By default there are as many copies as were asked for, since any other policy may be random.
        """
        copies = copies or self._copies_asked
        size = max(1, _CELLS // (copies * (starts.last + 1)))

        def run(number: int) -> T:
            batch_starts = slice(number * size, (number + 1) * size)
            batch = Starts(
                starts.rows[batch_starts].repeat(copies), starts.keeps[batch_starts].repeat(copies), starts.last
            )
            try:
                return job(
                    Lives(self, batch, policy, np.random.default_rng([self.entropy, number]), scored), batch_starts
                )
            except DataError as error:
                raise EstimationError(
                    "A simulated covariate took a value that some term or rule cannot use. Model it as ordinal(), or "
                    f"give it a scale without limits, as a column of its logarithm. In the simulated lives: {error}"
                ) from None

        return run_all(run, -(-len(starts.rows) // size), self.n_jobs, self.progress, "simulation")

    def means(self, starts: Starts, policy: Policy, horizons: Sequence[int]) -> Array:
        """The mean outcome in each of two replicates, at each horizon, for each start."""

        def job(lives: Lives, _: slice) -> Array:
            return np.stack(
                [lives.value.reshape(-1, 2, self.copies // 2).mean(axis=2).T for _ in lives.until(horizons)], axis=1
            )

        return np.concatenate(self.in_batches(starts, policy, job, self.copies), axis=2)

    def slopes(self, starts: Starts, shares: Array, policy: Policy, on_outcomes: Mapping[int, Factored]) -> Array:
        """The slopes in all parameters of the sum, over starts and horizons, of share * on_outcome * mean.

        A mean's derivative is that through the outcome model, plus the outcome's covariance with the draws' scores.
        """

        def job(lives: Lives, batch_starts: slice) -> Array:
            total = np.zeros((len(next(iter(on_outcomes.values())).loading), self.n_params))
            for horizon in lives.until(list(on_outcomes)):
                values, (loading, x) = lives.value.reshape(-1, self.copies), on_outcomes[horizon]
                centred = (values - values.mean(axis=1, keepdims=True)).ravel() * self.copies / (self.copies - 1)
                on_lives = x[:, lives.origins] * (shares[batch_starts].repeat(self.copies) / self.copies)
                total += loading @ (lives.value_slopes(on_lives) + lives.scores.crossed(on_lives * centred))
            return total

        return sum(self.in_batches(starts, policy, job, self.copies, scored=True), np.zeros(1))


class Lives:
    """A life from each start. `value` is its outcome so far; its derivatives are kept only if `scored`."""

    def __init__(
        self, simulator: Simulator, starts: Starts, policy: Policy, random: np.random.Generator, scored: bool
    ) -> None:
        self.simulator, self.likelihood, self.policy, self.random, self.scored = (
            simulator,
            simulator.likelihood,
            policy,
            random,
            scored,
        )
        self.real, self.last, rows = simulator.panel, starts.last, starts.rows
        self.origins, self.launch = self.real.layout.subject[rows], self.real.layout.step[rows]
        self.keeps, self.size = starts.keeps, len(rows)
        self._covered = [np.zeros((len(d.placed), (self.last + 1) * self.size), bool) for d in self.likelihood.row]
        self.columns = {name: np.zeros((self.last + 1, self.size)) for name in self.likelihood.variables}
        self.value, self.survival = np.zeros(self.size), np.ones(self.size)
        self.scores, self._gradient, self._log_survival = (Derivatives(simulator.places, self.size) for _ in range(3))

    def value_slopes(self, on_lives: Array) -> Array:
        """The slopes of `on_lives @ value` through the outcome's models, with the draws held fixed.

        A hazard m adds to the risk, and takes 1 / (1 - m) from the logarithm of all that is added later. That is the
        value now less the value then, of which `_gradient` holds the second part.
        """
        return self._gradient.crossed(on_lives) + self._log_survival.crossed(on_lives * self.value)

    def until(self, horizons: Sequence[int]) -> Iterator[int]:
        """Lives through each step, and stops at each of the horizons."""
        for step in range(horizons[-1] + 1):
            self.step = step
            self.panel = SimulatedPanel(self.real, self.origins, self.columns, self.likelihood.variables, step + 1)
            self._inherit()
            for model in self.likelihood.covariates:
                self._draw_covariate(model)
            for slot in range(len(self.likelihood.row)):
                self._treat(slot)
            if step in self.simulator.follow_up.measured:
                self._live()
            if step in horizons:
                yield step

    def _inherit(self) -> None:
        """Until its launch a life is its subject's own. After it, whatever is not drawn is carried forward."""
        observed = np.flatnonzero(self.launch >= self.step)
        for name, column in self.columns.items():
            column[self.step] = column[self.step - 1] if self.step and name not in self.real.late else 0
            if len(observed):
                raw = self.real.raw(name, self.real.layout.offsets[self.step] + self.origins[observed])
                values = self.likelihood.variables[name].coded(raw).data
                column[self.step, observed] = np.where(np.isnan(values), column[self.step, observed], values)

    def _is_free(self, part: int) -> Array:
        """The lives in which this part of the current row is simulated."""
        return (self.launch < self.step) | ((self.launch == self.step) & (self.keeps < part))

    def _lives_for(self, part: Part, wanted: Array) -> tuple[Array, View]:
        """Those of the wanted lives that a model covers at this step, and their rows."""
        start = self.step * self.size
        if part.step not in (None, self.step):
            wanted = np.zeros(self.size, bool)
        elif part.clause.condition is not None and wanted.any():
            wanted = part.placed.covers(self.panel, self.likelihood.scope, np.pad(wanted, (start, 0)))[start:]
        return np.flatnonzero(wanted), View(self.panel, rows_where(wanted, start))

    def _draw_covariate(self, model: ProbabilityModel | Exact) -> None:
        lives, view = self._lives_for(model.part, self.launch < self.step)
        if len(lives):
            name = model.part.clause.variable
            self.columns[name][self.step, lives] = (
                self._exact(model, view)
                if isinstance(model, Exact)
                else self._draw(self.simulator.fit_of[model], lives, model.inputs(view))
            )

    def _exact(self, model: Exact, view: View) -> Array:
        values, levels = model.values(view), np.array(self.likelihood.variables[model.part.clause.variable].levels)
        return levels[np.abs(values - levels[:, None]).argmin(axis=0)] if len(levels) else values

    def _draw(self, fit: ProbabilityFit, lives: Array, x: Array, odds: Array | None = None) -> Array:
        """`odds` multiplies those of the second of two levels."""
        model, likelihood, params = fit.model, fit.model.likelihood, fit.root.params
        if model.is_dose:
            y = likelihood.draw(params, x, self.random, lives, self.size)
        else:
            probabilities = likelihood.probabilities(params, x)
            if odds is not None:
                probabilities = probabilities * [np.ones(len(lives)), odds[lives]]
                probabilities /= probabilities.sum(axis=0)
            y = self.pick(probabilities, lives)
        if self.scored:
            observed = likelihood.observed(params, x, y) if model.is_dose else probabilities[y, np.arange(len(y))]
            self.scores.add(fit, lives, likelihood.scores(params, x, y, observed))
        assert model.variable is not None
        return y if model.is_dose else np.take(model.variable.levels, y)

    def draw_treatment(self, fits: Sequence[ProbabilityFit], lives: Array, odds: Array | None = None) -> Array:
        """From the models of one treatment, which together cover these lives."""
        values, wanted = np.zeros(self.size), np.zeros(self.size, bool)
        wanted[lives] = True
        for fit in fits:
            covered, view = self._lives_for(fit.model.part, wanted)
            if len(covered):
                values[covered] = self._draw(fit, covered, fit.model.inputs(view), odds)
        return values[lives]

    def pick(self, probabilities: Array, lives: Array) -> Array:
        """A number is drawn for every life, needed or not, so that all regimes share their luck."""
        return (self.random.random(self.size)[lives] >= np.cumsum(probabilities[:-1], axis=0)).sum(axis=0)

    def _treat(self, slot: int) -> None:
        name, real, rows = list(self.real.decided)[slot], self.likelihood.row[slot], self.panel.layout.at[-1]
        panel, column = self.panel.focused(name), self.columns[name]
        masks, is_now = list(self._covered[slot][:, : rows.stop]), np.zeros(rows.stop, bool)
        is_now[rows] = True
        for placed, mask in zip(real.placed, masks, strict=True):
            mask[rows] = placed.covers(panel, self.likelihood.scope, is_now)[rows]
        decisions = Decisions(panel, real.placed, masks, np.logical_or.reduce(masks), column.ravel()[: rows.stop], real)
        if len(lives := np.flatnonzero(decisions.made[rows] & self._is_free(TREATMENT))):
            column[self.step, lives] = self.policy(self, slot, decisions, lives)

    def _live(self) -> None:
        mean, slopes = self._expected(self.likelihood.outcome, self.likelihood.drawn_outcome)
        if not self.simulator.follow_up.is_event:
            self.value, self._gradient = mean, Derivatives(self.simulator.places, self.size)
            for slope in slopes:
                self._gradient.add(*slope)
            return
        self.value = self.value + self.survival * mean
        self._survive(mean, slopes, self.survival)
        if self.likelihood.competing:
            self._survive(*self._expected(self.likelihood.competing, None), 0.0)

    def _survive(self, hazard: Array, slopes: list[_Slope], on_value: Array | float) -> None:
        """`on_value` is the slope of this step's value in the hazard."""
        for fit, lives, values in slopes:
            inverse = 1 / np.maximum(1 - hazard, 1e-300)
            self._gradient.add(fit, lives, values * (on_value + self.value * inverse)[lives])
            self._log_survival.add(fit, lives, values * -inverse[lives])
        self.survival = self.survival * (1 - hazard)

    def _expected(self, models: Sequence[ProbabilityModel], drawn: str | None) -> tuple[Array, list[_Slope]]:
        """Each launched life's mean under these models, and its derivatives. The column `drawn` gets a draw."""
        mean, slopes = np.zeros(self.size), []
        for model in models:
            lives, view = self._lives_for(model.part, self._is_free(OUTCOME))
            if len(lives):
                fit, x = self.simulator.fit_of[model], model.inputs(view)
                mean[lives] = model.likelihood.expected(fit.root.params, x)[0]
                if self.scored:
                    gains = np.outer([1, 0], np.ones(len(lives)))
                    slopes.append((fit, lives, model.likelihood.expected_slopes(fit.root.params, x, gains)))
                if drawn:
                    self.columns[drawn][self.step, lives] = self._draw(fit, lives, x)
        return mean, slopes


def natural_policy(fits: Sequence[ProbabilityFit]) -> Policy:
    """Treatment as the fitted treatment models give it."""
    fitted = Propensities(fits)
    return lambda lives, slot, _, deciding: lives.draw_treatment(fitted.of_treatment(slot).treatment, deciding)
