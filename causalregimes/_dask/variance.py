"""The sandwich, with the subjects' influences left in their partitions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.partitions import DISAGREEMENT, NeedsAllRows, elementwise, total
from causalregimes._dask.frames import subject_keys
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.read import per_subject
from causalregimes._results.fit import Fit
from causalregimes._results.inference import Inference

_MOST_CLUSTERS = 50_000


@dataclass(frozen=True, eq=False)
class PartitionSample(Sample):
    """The shared subjects of other partitions have no weight. `labels` names the clusters."""

    labels: pd.Index

    @classmethod
    def of(cls, sample: Sample, panel: Panel, cluster: str | None) -> "PartitionSample":
        labels = pd.Series(per_subject(panel, cluster, "cluster").data).groupby(sample.units).first() if cluster else []
        return cls(sample.weights * panel.is_own, sample.units, sample.clustered, pd.Index(list(labels)))

    def _by_cluster(self, influence: Array) -> pd.DataFrame:
        def sums() -> pd.DataFrame:
            return pd.DataFrame((influence * self.weights).T).groupby(self.units).sum().set_axis(self.labels)

        return total("the clusters' influence", sums, _added_by_cluster)

    @cached_property
    def n_units(self) -> int:
        return len(self._by_cluster(self.weights[None]))

    def shares(self, influence: Array) -> Array:
        """In their place, a square matrix that gives the same covariance."""
        if self.clustered:
            shares = self._by_cluster(influence).to_numpy().T
            return covariance_root(shares @ shares.T)
        return covariance_root(total("the covariance", lambda: (weighted := influence * self.weights) @ weighted.T))


def _added_by_cluster(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    if len(sums := first.add(second, fill_value=0)) > _MOST_CLUSTERS:
        raise NeedsAllRows(
            f"On a Dask frame, cluster= takes up to {_MOST_CLUSTERS:,} clusters. Name larger ones that hold them, such "
            "as areas in place of households."
        )
    return sums


def covariance_root(covariance: Array) -> Array:
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(*[np.where(errors > 0, errors, 1)] * 2))
    return np.asarray(errors[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


def require_agreement(influence: Array, panel: Panel, shared: pd.Index) -> None:
    """A subject's influence follows from their own rows and the fitted models. So that of a shared subject is the same
    in every partition, unless something else was read off a partition's rows."""
    place = shared.get_indexer(subject_keys(panel.ids.to_series()))
    of_shared = np.zeros((len(influence), len(shared)))
    np.add.at(of_shared.T, place[place >= 0], influence.T[place >= 0])
    low, high = total(
        "the shared subjects' influence", lambda: (of_shared, of_shared), elementwise(np.minimum, np.maximum)
    )
    spread = np.maximum(high, of_shared) - np.minimum(low, of_shared)
    if (spread > 1e-4 * np.abs(of_shared).max(axis=1, keepdims=True) + 1e-9 * np.abs(of_shared).max()).any():
        raise NeedsAllRows(DISAGREEMENT)


class PartitionInference(Inference):
    """`root` times itself is the covariance. The influence is found only for a result that needs it."""

    root: Array
    _fit: Fit

    def __init__(
        self, cov_type: str, words: str, sample: Sample, fit: Fit, root: Array, include_nuisance: bool
    ) -> None:
        fields = {
            "cov_type": cov_type,
            "kind": words,
            "sample": sample,
            "resamples": None,
            "include_nuisance": include_nuisance,
        }
        vars(self).update(fields, model_cov=root @ root.T, root=root, _fit=fit)

    @cached_property
    def influence(self) -> Array:
        return self._fit.influence(self.include_nuisance)

    @property
    def has_errors(self) -> bool:
        return True

    def through_params(self, slopes: Callable[[], Array], resampled: Callable[[Array, Array], Array]) -> Array:
        return slopes() @ self.root
