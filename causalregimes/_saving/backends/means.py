"""A marginal structural model's means, standardised to the fit's population, without that population.

Where its covariates take a few common patterns, the file has those with their shares, and so serves any regime.
Otherwise it has the means of the listed regimes. It has them after the jackknife too, whose refits are one a subject.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.partitions import NeedsAllRows, is_partitioned
from causalregimes._formula.names import TRIAL
from causalregimes._inference.blocks import Factored
from causalregimes._inference.variance.jackknife import Jackknife
from causalregimes._inference.variance.roots import NarrowRoot, factorised, root_of
from causalregimes._msm.analyses.means import MarginalMeans
from causalregimes._msm.analyses.risks import average_sizes, sizes_at
from causalregimes._msm.structure.covariates import people_of
from causalregimes._saving.backends.mixtures import mixture
from causalregimes._saving.content.stand_ins import refuse
from causalregimes._saving.content.values import Field, Json, columns, numbers, triangle

_MOST_PATTERNS, _FEWEST_SUBJECTS, _MOST_CLUSTERS, _MOST_BY_PARTITIONS = 16, 10, 200, 1_500


def write_means(fitted: MarginalMeans, regimes: Sequence[Any], min_count: int | None, needs_the_user: bool) -> Json:
    """If the terms need the user's own functions, the file has the means too, so that it gives them without those."""
    fewest, resamples = max(min_count or 0, _FEWEST_SUBJECTS), fitted.inference.resamples
    written: dict[str, Json] = {"population": None, "means": None, "resamples": None}
    if not regimes:
        return written
    is_linear = fitted.fit.family.is_linear and not fitted._is_hazard
    has_draws = resamples is not None and (not isinstance(resamples, Jackknife) or _are_clusters(resamples, fewest))
    patterns = _patterns(fitted, regimes, fewest)
    if patterns is not None and resamples and not has_draws and not (is_linear and len(patterns) == 1):
        patterns = None
    order = np.lexsort(resamples.draws.T[::-1]) if resamples and has_draws else None
    if resamples and order is not None:  # they are sorted, so that none can be matched with the subjects that it drew
        multiplier = (len(order) - 1) / len(order) if isinstance(resamples, Jackknife) else 1 / (len(order) - 1)
        written["resamples"] = {"coefficients": numbers(resamples.draws[order]), "multiplier": multiplier}
    if patterns is not None:
        written["population"] = _write_population(fitted, patterns, order)
    if patterns is None or needs_the_user:
        written["means"] = _write_table(fitted, regimes)
    return written


def _are_clusters(jackknife: Jackknife, fewest: int) -> bool:
    """Whether each refit leaves out a large cluster. One without a subject would tell of that subject."""
    sizes = np.bincount(jackknife.groups[jackknife.sample.weights > 0])
    return jackknife.sample.clustered and len(sizes) <= _MOST_CLUSTERS and sizes.min() >= fewest


def _patterns(fitted: MarginalMeans, regimes: Sequence[Any], fewest: int) -> pd.DataFrame | None:
    """The covariates of each cell, if the cells are few and large, and those columns tell all about them."""
    structure = fitted.fit.model.structure
    cells, entries, panel = structure.cells, structure.entries, structure.entries.panel
    names = list(structure.people().columns)
    if len(cells) > _MOST_PATTERNS or (is_partitioned() and (len(cells) > 1 or names)):
        return None
    is_kept = fitted.fit.weights.is_kept
    sizes = [len(np.unique(entries.subjects[(cells.of == cell) & is_kept])) for cell in range(len(cells))]
    if names and min(sizes) < fewest:
        return None
    sources = [str(panel.time) if name == TRIAL and name not in panel.names else name for name in names]
    patterns = people_of(panel, sources, entries.rows[cells.members]).set_axis(names, axis=1)
    try:
        pairs = [(structure.x(d).x, structure.x(d, patterns).x) for d in (*regimes[:1], *regimes[-1:])]
    except CausalRegimesError:
        return None
    reads_past = any(name not in names for name in structure.covariates)
    return None if reads_past or not all(np.array_equal(*pair) for pair in pairs) else patterns


def _write_population(fitted: MarginalMeans, patterns: pd.DataFrame, order: Array | None) -> Json:
    inference, weights, cells = fitted.inference, fitted.fit.weights, fitted.fit.model.structure.cells
    subjects, population, size = fitted.fit.model.entries.subjects, weights.population, len(patterns)

    def counts(sampling: Array) -> Array:
        if size == 1:
            return np.ones(1)
        is_resampled = population and sampling is not inference.sample.weights
        within = population.resampled_shares(sampling) if population and is_resampled else weights.shares
        return np.bincount(cells.of, sampling[subjects] * within, size)

    shares = (whole := counts(inference.sample.weights)) / whole.sum()
    covariance = resamples = None
    if size > 1 and inference.resamples:
        draws = np.array([counts(sampling) for sampling, _ in inference.resamples.replay()])
        resamples = numbers((draws / draws.sum(axis=1, keepdims=True))[order])
    elif size > 1:
        by_entry = ((cells.of == np.arange(size)[:, None]) - shares[:, None]) * weights.shares
        influence = np.array([np.bincount(subjects, row, len(inference.sample.weights)) for row in by_entry])
        if population and population.shares_move and inference.include_nuisance:
            influence = influence + population.through_shares(by_entry * weights.entry_sampling)
        covariance = triangle(inference.sample.covariance(np.vstack([inference.influence, influence / whole.sum()])))
    return {"patterns": columns(patterns), "shares": numbers(shares), "covariance": covariance, "resamples": resamples}


def _write_table(fitted: MarginalMeans, regimes: Sequence[Any]) -> Json:
    horizons = range(fitted.fit.model.entries.n_times)
    if is_partitioned() and len(regimes) * len(horizons) > _MOST_BY_PARTITIONS:
        raise NeedsAllRows("Saving so many standardised means needs all the rows at once.")
    size = len(regimes) if is_partitioned() else max(1, 5_000_000 // (len(horizons) * _width(fitted)))
    means, root = [], NarrowRoot()
    for at in range(0, len(regimes), size):
        values, deviations = fitted.averages(regimes[at : at + size], horizons)
        means.append(values)
        for curve in np.split(deviations, len(values) // len(horizons)):
            root.add(curve)
    sizes, shape = average_sizes(fitted, regimes, horizons), (len(regimes), len(horizons))
    loadings, factors = factorised(root.matrix().reshape(*shape, -1))
    return {
        "estimates": numbers(np.concatenate(means).reshape(shape)),
        "loadings": numbers(loadings),
        "factors": numbers(factors),
        "effective_sizes": None if sizes is None else numbers(sizes.reshape(2, *shape)),
    }


def _width(fitted: MarginalMeans) -> int:
    return max(len(fitted.inference.sample.weights), len(fitted.fit.model.structure.cells))


@dataclass(frozen=True, eq=False)
class _Population:
    """`root` is that of the covariance of the coefficients and any shares that vary. `resamples` are the shares'."""

    patterns: pd.DataFrame
    shares: Array
    root: Array
    resamples: Array | None


@dataclass(frozen=True, eq=False)
class _Table:
    estimates: Array
    loadings: Array
    factors: Array
    sizes: Array | None


@dataclass(frozen=True, eq=False)
class SavedMeans(MarginalMeans):
    """`root` is that of the coefficients' covariance, and `regimes` are the ones that a `table` has."""

    root: Array
    regimes: list[Any]
    population: _Population | None
    table: _Table | None
    draws: Array | None
    """The coefficients in each resample. A covariance is the `multiplier` times a sum of squares over them."""
    multiplier: float

    def has_table(self, regimes: Sequence[Any], people: pd.DataFrame | None) -> bool:
        return people is None and (self.population is None or all(regime in self.regimes for regime in regimes))

    def averages(
        self, regimes: Sequence[Any], horizons: Sequence[int], people: pd.DataFrame | None = None
    ) -> tuple[Array, Array]:
        kept = list(horizons)
        if (table := self.table) and self.has_table(regimes, people):
            if not all(regime in self.regimes for regime in regimes):
                return self._mixed(table, regimes, kept)
            rows = list(map(self._position, regimes))
            deviations = np.einsum("rf,ftk->rtk", table.loadings[rows], table.factors[:, kept])
            return table.estimates[rows][:, kept].ravel(), deviations.reshape(-1, deviations.shape[-1])
        population, params, width = self._over(people), self.fit.params, len(self.fit.params)
        designs = [self.fit.model.structure.x(regime, population.patterns) for regime in regimes]

        def values(params: Array) -> Array:
            return np.vstack([self.values(params, terms)[kept] for terms in designs])

        means = values(params) @ population.shares
        if self.draws is not None:
            shares = [population.shares] * len(self.draws) if population.resamples is None else population.resamples
            draws = np.array([values(draw) @ its_shares for draw, its_shares in zip(self.draws, shares, strict=True)])
            return means, (draws - draws.mean(axis=0)).T * np.sqrt(self.multiplier)
        if self.inference.cov_type == "jackknife" and (self._is_hazard or not self.fit.family.is_linear):
            refuse(
                "The jackknife's errors of an average over newdata need the refits, one without each subject's rows.",
                "regime_means() and contrast() take newdata, row by row.",
            )
        slopes = np.vstack([self._summed_gradients(terms, kept, population.shares) for terms in designs])
        if len(population.root) > width:
            slopes = np.hstack([slopes, values(params) - means[:, None]])
        return means, slopes @ population.root

    def _mixed(self, table: _Table, regimes: Sequence[Any], horizons: list[int]) -> tuple[Array, Array]:
        """Risks are not served so, since the limits for few events need more than their means."""
        structure: Any = self.fit.model.structure
        is_linear = self.fit.family.is_linear and not structure.follow_up.is_binary and structure.bare is not None

        def weights_of(regime: Any) -> Array:
            is_mixed = is_linear and regime not in self.regimes
            if is_mixed and (weights := mixture(structure.bare, self.regimes, regime, horizons)) is not None:
                return weights
            return np.tile(np.arange(len(self.regimes)) == self._position(regime), (len(horizons), 1))

        weights = np.array(list(map(weights_of, regimes)))
        deviations = np.einsum("dtf,ftk->dtk", weights @ table.loadings, table.factors[:, horizons])
        means = np.einsum("dtr,rt->dt", weights, table.estimates[:, horizons])
        return means.ravel(), deviations.reshape(-1, deviations.shape[-1])

    def _over(self, people: pd.DataFrame | None) -> _Population:
        """The fit's population, or some people who count as fixed."""
        if people is None:
            return self.population or refuse("The means of this model need the subjects' rows.", "Pass newdata=.")
        return _Population(people, np.full(len(people), 1 / len(people)), self.root, None)

    def _position(self, regime: Any) -> int:
        if regime not in self.regimes:
            refuse(
                f"The mean under {self.fit.model.structure.label(regime)} was not saved, and needs the subjects' rows.",
                "Use the regimes of table(), or pass the covariates as newdata=.",
            )
        return self.regimes.index(regime)


@average_sizes.register
def _(
    fitted: SavedMeans, regimes: Sequence[Any], horizons: Sequence[int], people: pd.DataFrame | None = None
) -> Array | None:
    structure = fitted.fit.model.structure
    if not structure.follow_up.is_binary:
        return None
    if fitted.table and fitted.table.sizes is not None and fitted.has_table(regimes, people):
        return fitted.table.sizes[:, list(map(fitted._position, regimes))][..., list(horizons)].reshape(2, -1)
    population = fitted._over(people)
    designs = (structure.x(regime, population.patterns) for regime in regimes)
    terms = (Factored(loading, (x @ population.shares)[..., None]) for loading, x in designs)
    return np.hstack([sizes_at(fitted, d, x, horizons)[..., 0] for d, x in zip(regimes, terms, strict=True)])


def read_means(saved: Field, fit: Any, inference: Any, root: Array, regimes: list[Any]) -> SavedMeans:
    population, table, draws, multiplier = None, None, None, np.nan
    if part := saved["resamples"]:
        draws, multiplier = part["coefficients"].array(None, len(root)), part["multiplier"].number()
    if part := saved["population"]:
        size = len(shares := part["shares"].array(None))
        part["shares"].require(np.isclose(shares.sum(), 1), "shares that sum to 1")
        joint = root_of(part["covariance"].symmetric(len(root) + size)) if part["covariance"] else root
        resamples = part["resamples"].maybe(lambda shares: shares.array(0 if draws is None else len(draws), size))
        population = _Population(part["patterns"].frame(size), shares, joint, resamples)
    if part := saved["means"]:
        shape = len(regimes), fit.model.entries.n_times
        loadings = part["loadings"].array(len(regimes), None)
        factors = part["factors"].array(loadings.shape[1], shape[1], None)
        sizes = part["effective_sizes"].array(2, *shape) if fit.model.follow_up.is_binary else None
        table = _Table(part["estimates"].array(*shape), loadings, factors, sizes)
    return SavedMeans(fit, inference, root, regimes, population, table, draws, multiplier)
