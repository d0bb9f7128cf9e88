"""For each kind of model, its residuals, and the same model once it is corrected within some groups of rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy

from causalregimes._core.arrays import Array, rows_where
from causalregimes._inference.blocks import Block
from causalregimes._inference.newton import Root
from causalregimes._inference.regression import expit
from causalregimes._models.balance.groups import binned, by_time
from causalregimes._models.balance.rows import ClauseRows
from causalregimes._models.balance.statistic import Residual, regression_step
from causalregimes._models.probability.gaussian import Gaussian, Normal
from causalregimes._models.probability.likelihoods import Given, Likelihood
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel

Corrected = dict[ProbabilityModel, ProbabilityModel]
_CERTAIN = 1e-9
_STEPS = 10


class Residuals(ABC):
    def __init__(self, rows: ClauseRows) -> None:
        self.rows = rows

    @abstractmethod
    def by_aspect(self) -> dict[str, list[Residual]]:
        """Under "mean", those that test the prediction. A density also has a "variance" and a "shape"."""

    @abstractmethod
    def corrected(self, groups: Sequence[Array]) -> Corrected:
        """Each of the clause's models, and one that also fits within the groups. It serves for an estimate alone."""


def residuals_of(rows: ClauseRows, uses_density: bool) -> Residuals | None:
    """None for a dose whose distribution is not a normal one on any scale."""
    if not rows.model.is_dose:
        return Levels(rows)
    if not isinstance(rows.model.likelihood, Normal):
        return None
    return Density(rows) if uses_density else MeanDose(rows)


def _given(model: ProbabilityModel, likelihood: Likelihood, x: Array, n_params: int) -> ProbabilityModel:
    other = copy(model)
    other.matrix, other.sigma, other.x, other.likelihood = None, None, x, likelihood
    other.loadings = dict.fromkeys(model.steps, np.eye(n_params))
    return other


class Levels(Residuals):
    """Each level is a choice between itself and those before it, so the levels' residuals are uncorrelated."""

    def _choices(self) -> list[tuple[Array, Array, Array]]:
        """For each level but the first: who took it, who could have, and with what probability."""
        rows = self.rows
        y = rows.gather(lambda fit: fit.model.y)
        if rows.model.n_levels == 2:
            observed = rows.gather(lambda fit: fit.observed)
            return [(y == 1, np.ones(len(y), bool), np.abs((y == 0) - observed))]
        probabilities = rows.gather(ProbabilityFit.probabilities)
        chances = probabilities / np.maximum(probabilities.cumsum(axis=0), 1e-300)
        return [(y == level, y <= level, chances[level]) for level in range(1, len(chances))]

    def by_aspect(self) -> dict[str, list[Residual]]:
        return {
            "mean": [
                Residual(could * (took - chance), could * chance * (1 - chance), _log_odds(chance).clip(-8, 8))
                for took, could, chance in self._choices()
            ]
        }

    def corrected(self, groups: Sequence[Array]) -> Corrected:
        chances = [self._recalibrated(*choice, groups) for choice in self._choices()]
        probabilities, left = np.empty((len(chances) + 1, len(chances[0]))), np.ones(len(chances[0]))
        for level, chance in reversed(list(enumerate(chances, 1))):
            probabilities[level], left = left * chance, left * (1 - chance)
        probabilities[0] = left
        spread = self.rows.scatter(probabilities, ProbabilityFit.probabilities)
        return {fit.model: _given(fit.model, Given(), x, 0) for fit, x in zip(self.rows.fits, spread, strict=True)}

    def reweighting(self, groups: Sequence[Array]) -> Array:
        """For each subject, the first-order change in their weight that makes the model fit within the groups.

        The groups are crossed with each other, with time and with the prediction. In each such cell, the weight of
        those who made a choice is multiplied by their expected number over their actual one.
        """
        rows, crossed = self.rows, by_time(True, self.rows).astype(np.int32)
        for codes in groups:
            crossed = crossed * (int(codes.max()) + 1) + codes
            if crossed.max() > len(crossed):
                crossed = np.unique(crossed, return_inverse=True)[1].astype(np.int32)
        changes, is_weighted = np.zeros(len(rows.subject_weights)), bool((rows.subject_weights != 1).any())
        for took, could, chance in self._choices():
            among, bins = rows_where(could), binned(chance)
            cells = ((crossed * (int(bins.max()) + 1) + bins) * 2 + took)[among].astype(np.intp)
            size, weights = int(cells.max(initial=0)) // 2 * 2 + 2, rows.weights[among] if is_weighted else None
            actual = np.bincount(cells, weights, size).reshape(-1, 2)
            takers = np.bincount(cells, chance[among] if weights is None else chance[among] * weights, size)
            takers = takers.reshape(-1, 2).sum(axis=1)
            ratios = np.c_[actual.sum(axis=1) - takers, takers] / np.where(actual > 0, actual, 1)
            changes += np.bincount(rows.subjects[among], (ratios - 1).ravel().take(cells), len(changes))
        return changes

    def _recalibrated(self, took: Array, could: Array, chance: Array, groups: Sequence[Array]) -> Array:
        log_odds, weights = _log_odds(chance), self.rows.weights * could
        for codes in groups:
            prediction = log_odds.clip(-8, 8)
            for _ in range(_STEPS):
                fitted = expit(log_odds)
                step = regression_step(Residual(took - fitted, fitted * (1 - fitted), prediction), codes, weights)
                log_odds += step.clip(-1.5, 1.5)
                if np.abs(step).max() < 0.02:
                    break
        return np.where((chance > 0) & (chance < 1), expit(log_odds.clip(-20, 20)), chance)


def _log_odds(chance: Array) -> Array:
    chance = chance.clip(_CERTAIN, 1 - _CERTAIN)
    return np.log(chance / (1 - chance))


def _mean_dose(fit: ProbabilityFit) -> Array:
    return np.asarray(fit.apply(fit.model.likelihood.expected)[0])


def _in_deviations(values: Array) -> Array:
    return (
        (values - values.mean()) / (values.std() or 1) if np.ptp(values) > 1e-9 * np.abs(values).max() else 0 * values
    )


class MeanDose(Residuals):
    """G-estimation needs the mean of a dose, and not its density."""

    def by_aspect(self) -> dict[str, list[Residual]]:
        mean = self.rows.gather(_mean_dose)
        errors = self.rows.gather(lambda fit: fit.model.y) - mean
        errors /= np.sqrt(np.mean(errors**2))
        return {"mean": [Residual(errors, errors**2 / 2 + 0.5, _in_deviations(mean))]}

    def corrected(self, groups: Sequence[Array]) -> Corrected:
        rows = self.rows
        mean, dose = rows.gather(_mean_dose), rows.gather(lambda fit: fit.model.y)
        for codes in groups:
            mean = mean + regression_step(Residual(dose - mean, 1.0, _in_deviations(mean)), codes, rows.weights)
        return {
            fit.model: _given(fit.model, Gaussian(float(fit.model.y.mean())), x[None], 2)
            for fit, x in zip(rows.fits, rows.scatter(mean, _mean_dose), strict=True)
        }


def _standardised(fit: ProbabilityFit) -> Array:
    return fit.apply(cast(Normal, fit.model.likelihood).standardised, fit.model.y)


class Density(Residuals):
    """Its shape is tested by Neyman's smooth test, which no single dose can sway."""

    def __init__(self, rows: ClauseRows) -> None:
        super().__init__(rows)
        self.errors, self.prediction = rows.gather(_standardised), _in_deviations(rows.gather(_mean_dose))

    def by_aspect(self) -> dict[str, list[Residual]]:
        errors, distance = self.errors, np.abs(self.errors)
        distance = (distance - np.average(distance, weights=self.rows.weights)) / (distance.std() or 1)
        u = 2 * scipy.special.ndtr(errors) - 1
        square = u * u
        legendre = (u, (3 * square - 1) / 2, (5 * square - 3) * u / 2, ((35 * square - 30) * square + 3) / 8)
        return {
            "mean": [Residual(errors, errors**2 / 2 + 0.5, self.prediction)],
            "variance": [Residual(distance, 1.0, self.prediction)],
            "shape": [Residual(np.sqrt(2 * k + 1) * values, 1.0, 0 * u) for k, values in enumerate(legendre, 1)],
        }

    def corrected(self, groups: Sequence[Array]) -> Corrected:
        rows, errors = self.rows, self.errors
        shift, scale = np.zeros(len(errors)), np.ones(len(errors))
        for codes in groups:
            shift += regression_step(Residual(errors - shift, 1.0, self.prediction), codes, rows.weights / scale**2)
            distance = np.abs(errors - shift) / scale
            ratio = Residual(distance / distance.mean() - 1, 1.0, self.prediction)
            scale *= np.maximum(1 + regression_step(ratio, codes, rows.weights), 0.3)
        grid, density = _kernel_density((errors - shift) / scale, rows.weights)
        spread = rows.scatter(np.array([shift, scale]), lambda fit: np.outer([0, 1], np.ones(len(fit.model.y))))
        corrected = {}
        for fit, more in zip(rows.fits, spread, strict=True):
            corrected[fit.model] = model = copy(fit.model)
            model.x, model.likelihood = np.vstack([fit.model.x, more]), _Smoothed(fit, grid, density)
        return corrected


def _kernel_density(values: Array, weights: Array) -> tuple[Array, Array]:
    """On a grid. The values are first drawn in, so that smoothing adds nothing to their variance."""
    low, high = np.quantile(values, [0.25, 0.75])
    deviation = values.std()
    width = max(min(deviation, (high - low) / 1.35), deviation / 4) * len(values) ** -0.2
    values = values.mean() + (values - values.mean()) * np.sqrt(1 - (width / deviation) ** 2)
    spacing, start = width / 4, values.min() - 5 * width
    counts = np.bincount(((values - start) / spacing).round().astype(int), weights)
    density = np.convolve(counts, np.exp(-0.5 * (np.arange(-20, 21) / 4) ** 2))[20:]
    return start + spacing * np.arange(len(density)), density / (density.sum() * spacing)


@dataclass(frozen=True, eq=False)
class _Smoothed(Normal):
    """A fitted dose whose residuals are moved and scaled by the last two features, and then have this `density`."""

    base: ProbabilityFit
    grid: Array
    density: Array
    kind = "Kernel density"

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        return self.base.root

    def standardised(self, params: Array, x: Array, y: Array | float) -> Array:
        return cast(Normal, self.base.model.likelihood).standardised(params, x[:-2], y)

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        errors, (shift, scale) = np.nan_to_num(self.standardised(params, x, y)).clip(-30, 30), x[-2:]
        per_dose = self.base.model.likelihood.observed(params, x[:-2], y) * np.sqrt(2 * np.pi) * np.exp(errors**2 / 2)
        return np.asarray(np.interp((errors - shift) / scale, self.grid, self.density, 0, 0) * per_dose / scale)

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        raise TypeError("A corrected density serves for an estimate alone.")
