"""The parametric likelihood of section 4, equation 4.6, with a Weibull untreated time.

A censored subject's likelihood is integrated over the untreated times that they may have.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from causalregimes._aft.estimators.covariates import UNTREATED, CovariateFactor, Quadrature, covariate_factors
from causalregimes._aft.model import AFTModel, read_model
from causalregimes._aft.study import LifetimeStudy
from causalregimes._checks.analysis import Prepared
from causalregimes._core.arrays import Array, length
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope, uses_of
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._inference.newton import NoSolution, invert, solve
from causalregimes._models.report import Report
from causalregimes._panel.panel import Panel
from causalregimes._results.cohort.study import Study
from causalregimes._results.fit import Description, Reports


@dataclass(frozen=True, eq=False)
class AFTLikelihood:
    """The parameters: psi times the clock's scale, Weibull's log scale and log shape, then each factor's."""

    model: AFTModel
    points: Quadrature
    factors: list[CovariateFactor]
    start: Array

    @property
    def panel(self) -> Panel:
        return self.model.panel

    @property
    def lost_rows(self) -> Array:
        return self.model.lifetimes.censoring.lost

    def for_checks(self) -> Prepared:
        return Prepared(self.model.lifetimes)

    @cached_property
    def places(self) -> list[slice]:
        ends = np.cumsum([len(self.model.untreated_time.scale) + 2, *(len(factor.start) for factor in self.factors)])
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def by_subject(self, params: Array) -> tuple[Array, Array]:
        """Each subject's log likelihood and scores."""
        untreated_time, layout, failed = self.model.untreated_time, self.panel.layout, self.model.lifetimes.event
        n_psi = len(untreated_time.scale)
        psi, log_scale, shape = params[:n_psi] / untreated_time.scale, params[n_psi], np.exp(params[n_psi + 1])
        if not (rate := self.model.rate).allows(psi):
            raise NoSolution
        log_rates, z = rate.log(psi, untreated_time.z), rate.slopes(psi, untreated_time.z) / rate.scale[:, None]
        spent = self.model.lifetimes.durations * np.exp(log_rates)
        time = np.maximum(layout.totals(spent), 1e-300)  # someone may be lost at the very start
        time_slopes = layout.totals(z * spent) / time
        relative = np.log(time) - log_scale
        hazard = np.exp(shape * relative)
        values = failed * (log_rates[layout.last] + np.log(shape) + shape * relative - np.log(time)) - hazard
        on_log_time = failed * (shape - 1) - shape * hazard
        scores = np.zeros((len(params), len(time)))
        scores[n_psi : n_psi + 2] = shape * (hazard - failed), failed + shape * relative * (failed - hazard)
        if self.factors:
            more, on_log_u, posterior = self._covariates(params, log_scale, shape, hazard, scores)
            subject, total = self.points.subject, hazard[self.points.subject] + self.points.excess
            own_share = hazard[subject] / total
            moves = [own_share, 1 - own_share, own_share * relative[subject] - np.log(total) / shape]
            through_time, *weibull = (np.bincount(subject, posterior * on_log_u * move) for move in moves)
            values, on_log_time = values + more, on_log_time + through_time
            scores[n_psi : n_psi + 2] += weibull
        scores[:n_psi] = failed * z[:, layout.last] + on_log_time * time_slopes
        return values, scores

    def _covariates(
        self, params: Array, log_scale: float, shape: float, hazard: Array, scores: Array
    ) -> tuple[Array, Array, Array]:
        """The covariates' log likelihood, its slope in log U at each point, the points' shares. Fills `scores`."""
        points, step = self.points, 2e-4
        untreated = np.exp(log_scale + np.log(hazard[points.subject] + points.excess) / shape)
        if not (np.isfinite(untreated) & (untreated > 0)).all():
            raise NoSolution
        log_joint, on_log_u, factor_scores = points.log_weight.copy(), np.zeros(len(untreated)), []
        for factor, place in zip(self.factors, self.places, strict=True):
            x = factor.x(untreated)
            log_joint += factor.log_density(params[place], x)
            up, down = (factor.log_density(params[place], factor.x(untreated * np.exp(move))) for move in (step, -step))
            on_log_u += (up - down) / (2 * step)
            factor_scores.append(factor.scores(params[place], x))
        values = np.logaddexp.reduceat(log_joint, points.starts)
        posterior = np.exp(log_joint - values[points.subject])
        scores[self.places[0].start :] = np.add.reduceat(np.vstack(factor_scores) * posterior, points.starts, axis=1)
        return values, on_log_u, posterior


def prepare(
    formula: Formula, rate: Callable[..., Any] | None, scope: Scope, panel: Panel, findings: Findings
) -> AFTLikelihood:
    model = read_model(formula, rate, scope, panel, findings, must_weight=False)
    if model.panel.taken:
        raise OptionError("method='ml' needs the treatment in aft() to be the one in treat:. Use method='gest'.")
    modelled = {c.variable for c in formula.labelled("covariate") if any(UNTREATED in e.names for e in c.inputs())}
    read = uses_of((e for clause in formula.labelled("treat") for e in clause.inputs()), panel.names)
    known = {*modelled, *panel.treatment_columns, str(panel.time)}
    if ignored := sorted({column for column, _ in read}.difference(known, panel.supplied_lags(known))):
        findings.add("unmodelled-confounder", columns=ignored, first=ignored[0])
    return likelihood_of(model, scope, findings)


def likelihood_of(model: AFTModel, scope: Scope, findings: Findings) -> AFTLikelihood:
    failed, time = model.lifetimes.event, model.panel.layout.totals(model.lifetimes.durations)
    points, typical = Quadrature.of(failed), time.sum() / failed.sum()
    factors = list(covariate_factors(model, scope, points, time + ~failed * typical / 2, findings))
    start = np.concatenate(
        [0 * model.untreated_time.scale, [np.log(typical), 0], *(factor.start for factor in factors)]
    )
    return AFTLikelihood(model, points, factors, start)


def fit_at(likelihood: AFTLikelihood, psi: Array, sampling: Array) -> Array:
    """All the parameters, as near to their maximum as a climb gets with psi held fixed."""
    params = np.concatenate([psi * likelihood.model.rate.scale, likelihood.start[len(psi) :]])
    with np.errstate(all="ignore"), suppress(NoSolution):
        for reached, _ in _ascent(likelihood, sampling / sampling.mean(), params, slice(len(psi), None)):
            params = reached
    return params


def _ascent(likelihood: AFTLikelihood, sampling: Array, params: Array, free: slice) -> Iterator[tuple[Array, Array]]:
    """Each point of a climb, and the scores' outer product there, which as a Hessian never leads downhill."""
    values, scores = likelihood.by_subject(params)
    step = np.zeros(len(params))
    for _ in range(200):
        gradient, outer = scores[free] @ sampling, (scores[free] * sampling) @ scores[free].T
        yield params, outer
        step[free] = invert(outer) @ gradient
        if step[free] @ gradient < 0.01:
            return
        params, values, scores = _climb(likelihood, sampling, params, step, float(values @ sampling))


def _climb(
    likelihood: AFTLikelihood, sampling: Array, params: Array, step: Array, height: float
) -> tuple[Array, Array, Array]:
    for _ in range(40):
        try:
            values, scores = likelihood.by_subject(params + step)
            if values @ sampling > height and np.isfinite(scores).all():
                return params + step, values, scores
        except NoSolution:
            pass
        step = step / 2
    raise NoSolution


class MaximumLikelihood:
    def __init__(self, likelihood: AFTLikelihood, sampling: Array, start: "MaximumLikelihood | None" = None) -> None:
        self.likelihood, self.model, self.panel = likelihood, likelihood.model, likelihood.panel
        self.names, self.sampling = self.model.exposure.names, sampling / sampling.mean()
        self._mean_weight = sampling.mean()
        self.solution: Array
        try:
            with np.errstate(all="ignore"):
                self.solution, self.inverse = self._maximise(start.solution if start else likelihood.start)
        except NoSolution:
            raise EstimationError(
                "The likelihood's maximum was not found. Use fewer terms, or method='gest'."
            ) from None
        self.params: Array = self.solution[: len(self.names)] / self.model.untreated_time.scale
        self.roots = [self.params]

    def refit(self, weights: Array) -> "MaximumLikelihood":
        return MaximumLikelihood(self.likelihood, weights, self)

    def _maximise(self, params: Array) -> tuple[Array, Array]:
        """Comes near to the maximum, then ends by Newton's method."""
        *_, (params, outer) = _ascent(self.likelihood, self.sampling, params, slice(None))
        spread = np.sqrt(self.sampling.sum() / np.maximum(np.diag(outer), 1e-300))

        def gradient_at(moved: Array) -> Array:
            return self.likelihood.by_subject(params + moved * spread)[1] @ self.sampling * spread

        def equations(moved: Array) -> tuple[Array, Array]:
            changes = np.array([gradient_at(moved - e) - gradient_at(moved + e) for e in 1e-4 * np.eye(len(moved))])
            return gradient_at(moved), (changes + changes.T) / 4e-4

        root = solve(equations, np.zeros(len(params)))
        if np.linalg.eigvalsh(root.inverse)[0] < 0:
            raise NoSolution
        return params + root.params * spread, root.inverse * np.outer(spread, spread)

    @cached_property
    def _influence(self) -> Array:
        return self.inverse @ self.likelihood.by_subject(self.solution)[1] / self._mean_weight

    def influence(self, include_nuisance: bool) -> Array:
        return self._influence[: len(self.names)] / self.model.untreated_time.scale[:, None]

    def model_covariance(self) -> Array:
        scale = self.model.untreated_time.scale
        return self.inverse[: len(scale), : len(scale)] / np.outer(scale, scale)

    def check(self, findings: Findings) -> None:
        findings.add("weibull-likelihood")

    def describe(self) -> Description:
        return self.model.describe("Maximum likelihood (ml)")

    def study(self) -> Study:
        return LifetimeStudy(self.model)

    def reports(self) -> Reports:
        pairs = zip(self.likelihood.factors, self.likelihood.places, strict=True)
        return {"untreated time": self._weibull} | {
            f.part.name: partial(self._covariate, f, place) for f, place in pairs
        }

    def _weibull(self) -> Report:
        weibull = slice(len(self.names), len(self.names) + 2)
        values = np.exp(self.solution[weibull])
        influence = partial(np.multiply, values[:, None], self._influence[weibull])
        return Report("Weibull", UNTREATED, len(self.sampling), ["scale", "shape"], values, influence, [])

    def _covariate(self, factor: CovariateFactor, place: slice) -> Report:
        names, matrix = factor.likelihood.as_written(factor.conditioner, factor.design.names)
        aliased = [name for name, kept in zip(factor.design.names, factor.conditioner.kept, strict=True) if not kept]
        formula, influence = (
            f"{factor.part.clause.variable} ~ {factor.design.terms.text}",
            partial(np.matmul, matrix, self._influence[place]),
        )
        return Report(
            factor.likelihood.kind,
            formula,
            length(factor.part.rows),
            names,
            matrix @ self.solution[place],
            influence,
            aliased,
            partial(factor.predictor, self.solution[place]),
        )
