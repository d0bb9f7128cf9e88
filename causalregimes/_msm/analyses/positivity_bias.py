"""The bias that sparse data alone cause, by parametric bootstrap: van der Laan and Petersen (2007), section 6.

Data are drawn from the fitted models, in whose world g-computation gives the truth and every model is right.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError, OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.progress import SILENT
from causalregimes._models.gformula.forward import Lives, Simulator, Starts, natural_policy
from causalregimes._models.gformula.likelihood import prepare_likelihood
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.model import Model
from causalregimes._msm.prepare import prepare
from causalregimes._msm.weights.fitted import with_weights
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View
from causalregimes._regimes.adherence import MODEL_LEVELS


class FittedWorld:
    def __init__(self, model: Model, sampling: Array) -> None:
        _check(model)
        self.request, self.scope, self.sampling = model.request, model.scope, sampling
        panel = model.panel.as_long()
        # The treated of the fitted world are drawn by their scores, so they are not the treated of the data.
        estimand = self.request.estimand and replace(self.request.estimand, reads_treatment=False)
        exact = replace(self.request, method="gcomp", truncation=None, estimand=estimand)
        world = model if panel is model.panel else prepare(self.request, self.scope, panel, Findings())
        truth = MSMFit(prepare(exact, self.scope, world.panel, Findings()), sampling)
        self.truth, self.panel, self.follow_up = truth.params, world.panel, world.follow_up
        self.likelihood = prepare_likelihood(
            exact.formula, world.follow_up, world.nodes.by_treatment, self.scope, Findings()
        )
        self.simulator = Simulator(self.likelihood, sampling, 1, True, 0, None, SILENT)
        fits = with_weights(truth.weights).propensities.fits
        self.likelihood.check_simulated(e for fit in fits for e in fit.model.part.clause.inputs())
        self.treatment = [fit for fit in fits if fit.model.target.is_treatment]
        self.censoring = [fit for fit in fits if not fit.model.target.is_treatment]

    def estimate(self, entropy: int, number: int) -> Array | None:
        """The fit's own estimator on one drawn data set, or None if it fails there."""
        random, n = np.random.default_rng([entropy, number]), len(self.sampling)
        origins, real = random.integers(0, n, n), self.panel
        panel = Panel.of(self._draw(origins, random), real.id, real.time, real.decided, real.treatments)
        try:
            model = prepare(self.request, self.scope, panel, Findings())
            params = MSMFit(model, self.sampling[origins[model.panel.ids]]).params
        except CausalRegimesError:
            return None
        return params if len(params) == len(self.truth) else None

    def _draw(self, origins: Array, random: np.random.Generator) -> pd.DataFrame:
        starts = Starts.at_first(origins, self.follow_up.n_steps - 1)
        lives = Lives(self.simulator, starts, natural_policy(self.treatment), random, False)
        list(lives.until(self.follow_up.measured))
        panel, fit_of, response = lives.panel, self.simulator.fit_of, self.request.formula.response
        layout, frame, name = panel.layout, panel.frame.copy(), str(response.arguments[0].name)
        lost, left = (self._losses(delay, panel, frame, random) for delay in (0, 1))
        outcome = self._drawn([fit_of[m] for m in self.likelihood.outcome], panel, random)
        outcome = lives.columns[name].ravel() if self.likelihood.drawn_outcome else outcome
        ends = lost | left | ((outcome == 1) & self.follow_up.is_event)
        for _, competing in response.keywords:
            other = self._drawn([fit_of[m] for m in self.likelihood.competing], panel, random) * (1 - outcome)
            frame[competing.name], ends = np.where(lost, np.nan, other), ends | (other == 1)
        if self.follow_up.kind == "end":
            outcome, lost = layout.spread(outcome[layout.last]), layout.spread(layout.reduce(np.logical_or, lost))
        is_measured = self.follow_up.kind == "end" or np.isin(layout.step, self.follow_up.measured)
        frame[name] = np.where(is_measured & ~lost, outcome, np.nan)
        for column in frame.columns.intersection(self.panel.frame.select_dtypes("category").columns):
            frame[column] = frame[column].astype(self.panel.frame[column].dtype)
        return frame[layout.step <= layout.spread(layout.first_step(ends))]

    def _losses(self, delay: int, panel: Panel, frame: pd.DataFrame, random: np.random.Generator) -> Array:
        """Draws the losses before each row's outcome, or those after it, and writes their indicators in the frame."""
        fits = [fit for fit in self.censoring if fit.model.target.nodes[0].first_outcome == delay]
        lost, n_steps = np.zeros(panel.layout.n_rows, bool), panel.layout.n_steps - delay
        for cause in dict.fromkeys(fit.model.part.clause.variable for fit in fits):
            cause_fits = [fit for fit in fits if fit.model.part.clause.variable == cause]
            happens = self._drawn(cause_fits, panel, random, n_steps) == 1
            if cause:
                frame[cause] = (happens & ~lost).astype(int)
            lost |= happens
        return lost

    def _drawn(
        self, fits: list[ProbabilityFit], panel: Panel, random: np.random.Generator, n_steps: float = np.inf
    ) -> Array:
        """A draw on each row of the first steps that one of these models covers, and 0 elsewhere."""
        values, steps = np.zeros(panel.layout.n_rows), panel.layout.step
        for fit in fits:
            model, params = fit.model, fit.root.params
            within = (steps < n_steps) & (model.part.step is None or steps == model.part.step)
            if len(rows := np.flatnonzero(model.part.placed.covers(panel, self.scope, within))):
                mean = model.likelihood.expected(params, model.inputs(View(panel, rows)))[0]
                values[rows] = random.normal(mean, params[-1]) if model.is_dose else random.random(len(rows)) < mean
        return values


def _check(model: Model) -> None:
    request, response = model.request, model.request.formula.response
    is_learnt = model.has_outcome_learner or any(denominator.is_learnt for denominator in model.denominators)
    if request.formula.labelled("trials") or request.stabilize or response.form == "Surv":
        raise OptionError(
            "The parametric bootstrap draws its data by the parametric g-formula, which serves neither trials:, "
            "stabilize= nor a Cox model. Use positivity() and truncation_path()."
        )
    if request.formula.models_adherence:
        raise OptionError(f"The parametric bootstrap draws the treatment from its model. {MODEL_LEVELS}")
    if not request.formula.labelled("outcome") or is_learnt or request.reduce:
        raise OptionError(
            "The parametric bootstrap draws from fitted regressions. Add an outcome: clause, and use neither "
            "learners= nor reduce=."
        )
    if np.isfinite(request.family.bounds[0]) and not model.follow_up.is_binary:
        raise OptionError("The parametric bootstrap draws outcomes that are 0/1 or Gaussian. Use family='gaussian'.")
    if any(e.name is None for e in (*response.arguments, *(e for _, e in response.keywords))):
        raise OptionError("The parametric bootstrap draws the outcome, so it must be a column. Put it in the data.")
    if model.panel.layout.n_steps > 1 and (
        len(model.panel.treatment_columns) > 1 or not request.formula.labelled("covariate")
    ):
        raise OptionError(
            "Over several times, the parametric bootstrap must draw the covariates too. Use long data, and add a "
            "clause such as 'covariate: L ~ L_lag + A_lag' for each that changes."
        )
    if request.formula.labelled("covariate") and request.regimes and request.regimes.uses_prob:
        raise OptionError("Over several times, the truth is simulated, so state the regime without a fitted model.")
