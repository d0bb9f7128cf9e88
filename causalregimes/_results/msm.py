"""What can be asked of a marginal structural model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array
from causalregimes._backends.msm.fit import MSMFit
from causalregimes._backends.msm.over_histories import HistoryStructure
from causalregimes._backends.msm.reporting import final_weights
from causalregimes._backends.msm.structure import Structure
from causalregimes._errors import EstimationError, OptionError, suggestion
from causalregimes._inference.families import Family
from causalregimes._panel.roster import as_frame
from causalregimes._results.base import Results
from causalregimes._results.tables import estimate_table

# A contrast is a difference on the scale of this family's link.
_SCALES = {
    "difference": Family("gaussian", "identity"),
    "ratio": Family("poisson", "log"),
    "odds_ratio": Family("binomial", "logit"),
}


class MSMResults(Results):
    """A fitted marginal structural model, m(d, V), for the mean outcome under regime d given covariates V.

    Means, contrasts and best rules all come from that model. `Y ~ C(theta)` or `Y ~ regime` gives each
    regime a mean of its own, free of any assumed shape.

    >>> import causalregimes as cr
    >>> data = cr.datasets.start_stop().data
    >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", data, id="id", time="t",
    ...              regimes={"never": 0, "always": 1})
    >>> list(res.regime_means().index)
    ['never', 'always']
    >>> list(res.contrast("always", "never").columns)
    ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
    """

    _fit: MSMFit

    @property
    def _structure(self) -> Structure:
        return self._fit.problem.structure

    def _regime_index(self) -> pd.Index:
        table = self._structure.index()
        if table.shape[1] > 1:
            return pd.MultiIndex.from_frame(table)
        return pd.Index(table.iloc[:, 0].tolist(), name=table.columns[0]) if table.shape[1] else pd.Index(["regime"])

    @property
    def weights(self) -> pd.DataFrame | pd.Series | None:
        """Each subject's final inverse probability weight, after truncation and without sampling weights.

        Over regimes it has a column for each, with 0 for those who do not follow it or are censored. Over
        treatment histories it is one stabilised weight. G-computation has none.
        """
        estimator = self._fit.estimator
        if self.method == "gcomp":
            return None
        found = list(final_weights(estimator))
        weights = np.zeros((len(found), self.nobs))
        for line, (_, subjects, values) in zip(weights, found, strict=True):
            line[subjects] = np.minimum(values, estimator.cap)
        if isinstance(self._structure, HistoryStructure):
            return self._by_subject(weights, ["weight"])["weight"]
        return self._by_subject(weights, self._regime_index())

    def predict(self, newdata: Any = None) -> pd.Series | pd.DataFrame:
        """The fitted mean outcome, m(d, V).

        Over regimes, each row of `newdata` gives the regime's index and the covariates. Over treatment
        histories, `newdata` is laid out like the data, and there is one prediction for each subject.
        Without `newdata`: each subject under each regime, or each uncensored subject's own history.
        """
        structure, mean = self._structure, self._fit.family.mean
        if newdata is not None:
            x, index = structure.x_as_given(newdata)
            return pd.Series(mean(self._params @ x), index=index)
        if isinstance(structure, HistoryStructure):
            fitted = np.full(self.nobs, np.nan)
            fitted[structure.finished] = mean(self._params @ structure.observed)
            return self._by_subject(fitted[None], [0])[0].dropna().rename(None)
        means = np.array([mean(self._params @ structure.x(regime)) for regime in structure.regimes])
        return self._by_subject(means[:, structure.cells.of], self._regime_index())

    def regime_means(self, newdata: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean outcome under each regime or observed history, with its standard error and interval.

        The model's covariates are averaged over all subjects, and the standard error counts that average.
        With `newdata` there is instead a row for each regime and each row of covariates.
        """
        structure, family = self._structure, self._fit.family
        if newdata is None:
            groups = map(self._averages, self._groups(structure.regimes))
            means, errors = np.hstack([[found, np.linalg.norm(deviations, axis=1)] for found, deviations in groups])
            eta = np.array([family.link(mean) for mean in means])
            return self._means_table(eta, errors / np.abs(family.slope(eta)), alpha, self._regime_index())
        people = as_frame(newdata)
        x = np.hstack([structure.x(regime, people) for regime in structure.regimes])
        pairs = structure.index().merge(people[structure.people().columns], how="cross")
        index = pd.MultiIndex.from_frame(pairs) if pairs.shape[1] else None
        return self._means_table(self._params @ x, self._linear_errors(x), alpha, index)

    def contrast(
        self, a: Any, b: Any, scale: str = "difference", *, newdata: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean under regime `a` against that under `b`: their "difference", "ratio" or "odds_ratio".

        Name a regime by its key in `regimes`, by its index (`0.5`, or `{"theta": 0.5}`), or, over treatment
        histories, by one level for all times or a list of levels. A ratio's test and interval are made on
        the log scale. The means are those of `regime_means`, so `newdata` gives a row for each of its rows.
        """
        key = str(scale).replace(" ", "_").replace("-", "_")
        if key not in _SCALES:
            raise OptionError(f"Unknown scale {scale!r}.{suggestion(key, _SCALES)} Use {', '.join(_SCALES)}.")
        structure, family, link = self._structure, self._fit.family, _SCALES[key]
        pair = [structure.resolve(a), structure.resolve(b)]
        if newdata is None:
            means, deviations = self._averages(pair)
            means, index = (means[:, None], pd.Index([" vs ".join(map(structure.label, pair))], name="contrast"))
        else:
            people = as_frame(newdata)
            x = np.array([structure.x(regime, people) for regime in pair])
            means, index = family.mean(self._params @ x), people.index
        if not ((means > link.bounds[0]) & (means < link.bounds[1])).all():
            raise EstimationError(
                f"The {key} needs means {'between 0 and 1' if key == 'odds_ratio' else 'above 0'}, but they run from "
                f"{means.min():.4g} to {means.max():.4g}. Use scale='difference'."
            )
        linked = np.vectorize(link.link)(means)
        signed = np.array([[1], [-1]]) / link.slope(linked)
        if newdata is None:
            errors = np.linalg.norm(signed.T @ deviations, axis=1)
        else:
            errors = self._linear_errors((x * (signed * family.slope(self._params @ x))[:, None]).sum(axis=0))
        return estimate_table(linked[0] - linked[1], errors, alpha, index, None if link.is_linear else (np.exp, np.exp))

    def optimal(self, newdata: Any = None, *, maximize: bool = True, alpha: float = 0.05) -> pd.DataFrame:
        """The best of the fitted regimes for each row of `newdata`, or for each distinct V in the data.

        `at_edge` is true where a numeric index is at the least or greatest value of its grid, so that a better
        rule may lie beyond. The interval is that of the chosen regime's mean, and ignores that it was chosen.
        """
        structure, family = self._structure, self._fit.family
        people = structure.people() if newdata is None else as_frame(newdata)
        best, score = np.zeros(len(people), int), np.full(len(people), -np.inf)
        chosen = np.zeros((len(self._params), len(people)))
        for number, regime in enumerate(structure.regimes):
            x = structure.x(regime, people)
            value = family.mean(self._params @ x) * (1 if maximize else -1)
            better = value > score
            best[better], score[better], chosen[:, better] = number, value[better], x[:, better]
        grid = structure.index()
        numeric = grid.select_dtypes("number").loc[:, lambda table: table.nunique() > 1]
        at_edge = ((numeric == numeric.min()) | (numeric == numeric.max())).any(axis=1).to_numpy()
        means = self._means_table(self._params @ chosen, self._linear_errors(chosen), alpha, people.index)
        parts = [people[structure.people().columns], grid.iloc[best].set_axis(people.index), means]
        return pd.concat(parts, axis=1).assign(at_edge=at_edge[best])

    def _means_table(self, eta: Array, errors: Array, alpha: float, index: Any) -> pd.DataFrame:
        family = self._fit.family
        return estimate_table(eta, errors, alpha, index, (family.mean, family.slope), tests=False)

    def _groups(self, regimes: Sequence[Any]) -> list[Sequence[Any]]:
        """Regimes in groups whose influences fit in a few megabytes."""
        size = max(1, 1_000_000 // self.nobs)
        return [regimes[at : at + size] for at in range(0, len(regimes), size)]

    def _averages(self, regimes: Sequence[Any]) -> tuple[Array, Array]:
        """Each regime's mean over the subjects' covariates, and the deviations of these means."""
        structure, family, inference = self._structure, self._fit.family, self._inference
        cell, sampling = structure.cells.of, inference.sample.weights
        x = np.array([structure.x(regime) for regime in regimes])

        def averages(weights: Array, params: Array) -> Array:
            return family.mean(params @ x) @ np.bincount(cell, weights) / weights.sum()

        def influence() -> Array:
            eta, shares = self._params @ x, np.bincount(cell, sampling) / sampling.sum()
            slopes = np.einsum("dpc,dc->dp", x, family.slope(eta) * shares)
            return slopes @ inference.influence + (family.mean(eta) - means[:, None])[:, cell] / sampling.sum()

        means = averages(sampling, self._params)
        return means, inference.deviations(influence, averages)
