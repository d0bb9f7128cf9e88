"""Inverse probability of censoring weights from a row onwards, as g-estimation needs them."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.caching import cached_property
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.nodes import Kind, Nodes
from causalregimes._regimes.interventions import NeverCensored

_FEW_PARAMETERS = 8


class CensoringWeights:
    """`onwards` is, on each row, one over the probability of staying from there to the end; 0 for those who do not."""

    def __init__(
        self, nodes: Nodes, models: Sequence[ProbabilityModel], sampling: Array, start: "CensoringWeights | None"
    ) -> None:
        self._nodes = nodes
        self.propensities: Propensities = Propensities.fit(models, sampling, start.propensities if start else None)
        self.fits, self._layout, self._regime = self.propensities.fits, nodes.layout, NeverCensored(self.propensities)
        self._losses = [node for node in nodes if node.kind is Kind.LOSS] if models else []
        self.onwards, weights = np.ones(nodes.layout.n_rows), np.ones(len(sampling))
        for node in reversed(self._losses):
            weights[: node.size] *= self._regime.ratio(node)
            self.onwards[node.rows] = weights[: node.size]

    def refit(self, sampling: Array) -> "CensoringWeights":
        return CensoringWeights(self._nodes, [fit.model for fit in self.fits], sampling, self) if self.fits else self

    @cached_property
    def _scores_onwards(self) -> list[Array]:
        """For each model, the derivative of log `onwards` in its parameters, on each row."""
        by_fit = {fit: np.zeros((len(fit.root.params), self._layout.n_rows)) for fit in self.fits}
        for node in self._losses:
            for fit, loading, values in self._regime.ratio_scores(node):
                by_fit[cast(ProbabilityFit, fit)][:, node.rows] += loading @ values
        return list(map(self._layout.sum_onwards, by_fit.values()))

    def chain(self, slopes: Array, rows: Rows | None = None) -> Array | float:
        """The influence, through the models, on what has these slopes in log `onwards`: by default, on first rows.

        A G-test asks for it at every psi, so the scores of small models are summed once.
        """
        if not self._losses:
            return 0.0
        rows = self._layout.at[0] if rows is None else rows
        if sum(len(fit.root.params) for fit in self.fits) <= _FEW_PARAMETERS:
            pairs = zip(self.fits, self._scores_onwards, strict=True)
            return sum((fit.chain(slopes @ scores[:, rows].T) for fit, scores in pairs), np.zeros(1))
        on_rows, into = (
            np.zeros((len(slopes), self._layout.n_rows)),
            Influence(self.fits, len(slopes), self._layout.n_subjects),
        )
        on_rows[:, rows] = slopes
        so_far = self._layout.accumulate(np.add, on_rows)
        for node in self._losses:
            into.add_slopes(so_far[:, node.rows], self._regime.ratio_scores(node))
        return into.total()
