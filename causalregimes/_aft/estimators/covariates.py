"""The covariate: clauses of the parametric likelihood, whose terms may hold the untreated time U."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalregimes._aft.model import AFTModel
from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope
from causalregimes._formula.values import Value
from causalregimes._inference.blocks import Block
from causalregimes._inference.conditioning import Conditioner
from causalregimes._models.gformula.covariates import covariate_parts, covariate_response
from causalregimes._models.predictions import Predictor, label_of
from causalregimes._models.probability.choice import likelihood_for, require_positive
from causalregimes._models.probability.likelihoods import Likelihood
from causalregimes._panel.coverage import Part
from causalregimes._panel.view import View

UNTREATED = "U"


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The values of U at which each subject's likelihood is taken: one if they fail, and many if they are censored.

    U is the Weibull time at which the cumulative hazard exceeds that of the subject's own time by `excess`.
    """

    subject: Array
    excess: Array
    log_weight: Array
    starts: Array
    counts: Array

    @classmethod
    def of(cls, failed: Array) -> "Quadrature":
        # The excess is a standard exponential. The trapezoid rule in its logarithm converges exponentially fast.
        grid = np.exp(np.linspace(-10, 3, 40))
        weights = grid * np.exp(-grid)
        counts = np.where(failed, 1, len(grid))
        starts, subject = np.cumsum(counts) - counts, np.repeat(np.arange(len(failed)), counts)
        grid_point, is_censored = np.arange(len(subject)) - starts[subject], ~failed[subject]
        return cls(
            subject,
            grid[grid_point] * is_censored,
            np.log(weights / weights.sum())[grid_point] * is_censored,
            starts,
            counts,
        )


class CovariateFactor:
    """One model's factor of the likelihood, on each of its rows at each of that subject's points."""

    def __init__(self, part: Part, model: AFTModel, scope: Scope, points: Quadrature, first_guess: Array) -> None:
        panel = model.panel
        variable, y = covariate_response(part, panel)
        self.part, self.panel, self._model_y, self._variable = part, panel, y, variable
        require_positive(variable, y, View(panel, part.rows))
        self.likelihood: Likelihood = likelihood_for(variable, y)
        subjects = panel.layout.subject[part.rows]
        assert part.clause.terms is not None
        self.design = Design(part.clause.terms, scope, part.purpose)
        x = self.design.fit(View(panel, part.rows, undecided=True, extras={UNTREATED: Value(first_guess[subjects])}))
        self.conditioner = Conditioner.of(x)
        loading = self.likelihood.expand(np.eye(len(self.conditioner.transform)))
        self.start = self.likelihood.fit([Block(loading, self.conditioner(x), y, np.ones(len(y)))], None).params
        counts = points.counts[subjects]
        model_row = np.repeat(np.arange(len(y)), counts)
        self.point = (
            points.starts[subjects[model_row]] + np.arange(len(model_row)) - (np.cumsum(counts) - counts)[model_row]
        )
        self.rows, self.y = numbers(part.rows)[model_row], y[model_row]
        self.n_points = len(points.subject)

    def x(self, untreated: Array) -> Array:
        view = View(self.panel, self.rows, extras={UNTREATED: Value(untreated[self.point])})
        return self.conditioner(self.design.matrix(view))

    @property
    def holds_untreated(self) -> bool:
        return any(UNTREATED in factor.names for factor in self.design.terms.factors)

    def row_log_densities(self, params: Array, untreated: float) -> Array:
        """The log density on each of the model's rows, were this everyone's U."""
        view = View(self.panel, self.part.rows, extras={UNTREATED: Value(np.full(len(self._model_y), untreated))})
        observed = self.likelihood.observed(params, self.conditioner(self.design.matrix(view)), self._model_y)
        return np.log(np.maximum(observed, 1e-300))

    def predictor(self, params: Array) -> Predictor:
        if self.holds_untreated:
            raise OptionError(f"This model reads the untreated time {UNTREATED}, which is never seen. Use its params.")
        part, label = self.part, label_of(self._variable)
        method = self.likelihood.mean if isinstance(label, str) else self.likelihood.probabilities

        def on(view: View) -> Array:
            x = self.design.matrix(view)
            return np.where(self.conditioner.extrapolates(x), np.nan, method(params, self.conditioner(x)))

        fitted = partial(on, View(self.panel, part.rows))
        return Predictor(part, self.panel, self.design.scope, label, part.rows, fitted, on, [self.design])

    def by_point(self, values: Array) -> Array:
        return np.bincount(self.point, values, self.n_points)

    def log_density(self, params: Array, x: Array) -> Array:
        return self.by_point(np.log(np.maximum(self.likelihood.observed(params, x, self.y), 1e-300)))

    def scores(self, params: Array, x: Array) -> Array:
        scores = self.likelihood.scores(params, x, self.y, self.likelihood.observed(params, x, self.y))
        return np.array(list(map(self.by_point, scores)))


def covariate_factors(
    model: AFTModel, scope: Scope, points: Quadrature, first_guess: Array, findings: Findings
) -> Iterator[CovariateFactor]:
    for part in covariate_parts(model.formula, model.panel, scope, findings):
        if part.clause.terms and np.ptp(covariate_response(part, model.panel)[1]):
            yield CovariateFactor(part, model, scope, points, first_guess)
