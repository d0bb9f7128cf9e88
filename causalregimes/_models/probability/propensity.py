"""Fitted treatment and censoring models, node by node."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.partitions import together
from causalregimes._inference.progress import SILENT, Progress
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel, Score
from causalregimes._panel.nodes import Node


class Propensities:
    """At a node that no model covers, what happened has probability 1."""

    def __init__(self, fits: Sequence[ProbabilityFit] = ()) -> None:
        self.fits = list(fits)
        self.treatment = [fit for fit in fits if fit.model.target.is_treatment]
        self._observed: dict[Node, Array] = {}
        self._parts: dict[int, Propensities] = {}

    @classmethod
    def fit(
        cls,
        models: Sequence[ProbabilityModel],
        sampling: Array,
        start: "Propensities | None",
        progress: Progress = SILENT,
    ) -> "Propensities":
        numbered = progress(enumerate(models), len(models), "weight models") if models else ()
        return cls(together(partial(model.fit, sampling, start.fits[i] if start else None) for i, model in numbered))

    @cached_property
    def _by_node(self) -> dict[Node, list[ProbabilityFit]]:
        fits: dict[Node, list[ProbabilityFit]] = {}
        for fit in self.fits:
            for step in fit.model.steps:
                fits.setdefault(fit.model.target.nodes[step], []).append(fit)
        return fits

    def of_treatment(self, slot: int) -> "Propensities":
        """The propensities whose `treatment` holds only the models of the row's treatment in this slot."""
        if slot not in self._parts:
            slot_fits = [fit for fit in self.treatment if fit.model.target.nodes[0].slot == slot]
            if len(slot_fits) == len(self.treatment):
                return self
            self._parts[slot] = Propensities(slot_fits)
        return self._parts[slot]

    def at(self, node: Node) -> list[ProbabilityFit]:
        return self._by_node.get(node, [])

    def observed(self, node: Node) -> Array:
        """The probability, or density, of what happened."""
        if node not in self._observed:
            parts = [fit.by_subject(node.step, fit.observed[fit.model.steps[node.step]], 1.0) for fit in self.at(node)]
            observed = reduce(np.multiply, parts) if parts else np.broadcast_to(1.0, node.size)
            self._observed[node] = observed if node.settled is None else np.where(node.settled, 1.0, observed)
        return self._observed[node]

    def inverse(self, node: Node) -> Array:
        return 1 / self.observed(node)

    def inverse_scores(self, node: Node) -> list[Score]:
        """The derivative of the logarithm of `inverse`."""
        return [fit.observed_score(node.step).negated() for fit in self.at(node)]

    def mean_scores(self, node: Node, values: Array) -> list[Score]:
        """The derivative of the fitted mean of `values`, which is the treatment's levels by subjects."""
        scores = []
        for fit in (fit for fit in self.at(node) if len(fit.root.params)):
            at, subjects = fit.model.steps[node.step], fit.model.subjects
            covered_values = (
                values[:, subjects if isinstance(subjects, slice) else subjects[at]]
                if at.stop - at.start < node.size
                else values
            )
            slopes = fit.apply_at(node.step, fit.model.likelihood.mean_slopes, covered_values * 1.0)
            scores.append(fit.score(node.step, slopes))
        return scores

    @cached_property
    def probabilities(self) -> Array:
        """The probability of each level of the treatment, on each row; 0 where there is no decision."""
        models = [fit.model for fit in self.treatment]
        probabilities = np.zeros((max(model.n_levels for model in models), models[0].panel.layout.n_rows))
        for fit in self.treatment:
            probabilities[: fit.model.n_levels, fit.model.part.rows] = fit.probabilities()
        return probabilities
