"""What the methods share. Each solves, over a stage's rows, the sum of weight * u * (y - theta'x) = 0.

y is the outcome plus the regrets of later stages. Within the stage, x depends on psi through the best
treatments alone, so the equations are linear for as long as those stay the same.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from causalregimes._arrays import Array, numbers
from causalregimes._models.probability import ProbabilityFit
from causalregimes._snmm.problem import Problem, Stage


class Equations(ABC):
    def __init__(self, problem: Problem, treatment: Sequence[ProbabilityFit]) -> None:
        self.problem, self.treatment = problem, treatment

    @abstractmethod
    def instruments(self, stage: Stage) -> Array:
        """u."""

    def regressors(self, stage: Stage, regret_terms: Array) -> Array:
        """x, such that y - psi'x is H_mod: the outcome, less this row's blip, plus the later regrets."""
        if not stage.links:
            return stage.x
        x, later = stage.x.copy(), np.zeros_like(regret_terms)
        for rows, following in reversed(stage.links):
            later[:, rows] = later[:, following] + regret_terms[:, following]
        x[: stage.n_psi] -= later
        return x

    @abstractmethod
    def chain(self, stage: Stage, theta: Array, weights: Array, residuals: Array) -> Array | float:
        """Each subject's influence on the equations through the treatment models."""

    def regret_terms(self, stage: Stage, psi: Array) -> Array:
        """The blips' terms under the best treatment less those observed, so that psi' times this is the regret.

        Unless the model is of optimal blips, "best" is the reference treatment.
        """
        terms, request = -stage.x[: stage.n_psi], self.problem.request
        for blip, place in stage.places if request.optimal else ():
            terms[place, stage.local(blip.part.rows)] += blip.best(psi[place], request.sign)
        return terms

    def _through_treatment(
        self, stage: Stage, on_rows: Array, slopes: Callable[[ProbabilityFit, slice], Array]
    ) -> Array | float:
        """`on_rows` holds the equations' slopes in some quantities: quantities by equations by the stage's rows.

        `slopes` gives those quantities' slopes in a treatment model's parameters, on a slice of its rows.
        """
        total: Array | float = 0.0
        for fit in self.treatment:
            rows = numbers(fit.model.part.rows)
            within = slice(*np.searchsorted(rows, [stage.rows.start, stage.rows.stop]))
            if within.start < within.stop and len(fit.root.params):
                jacobian = np.zeros((on_rows.shape[1], len(fit.root.params)))
                for own, loading in fit.model.blocks(within):
                    local = stage.local(fit.model.part.rows if own == slice(0, len(rows)) else rows[own])
                    for on, slope in zip(on_rows, slopes(fit, own), strict=False):
                        jacobian += on[:, local] @ slope.T @ loading.T
                total = total + fit.chain(jacobian)
        return total


def all_regrets(stage: Stage, regret_terms: Array) -> Array:
    """On each row, the sum of the subject's regret terms over the whole stage."""
    return stage.layout.totals(regret_terms, stage.rows)[:, stage.layout.subject[stage.rows]]
