"""The checks on a marginal structural model that a referee asks for, each as a table."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arguments import entropy_of, one_of, whole_number
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._inference.parallel import run_all
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.weights.fitted import FittedWeights, with_weights
from causalregimes._regimes.weights.truncation import read_truncation
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.estimates import Estimates
from causalregimes._results.needs import ROWS, SUMS, needs
from causalregimes._results.sensitivity import SensitiveResults

_LEVELS = (None, "99.5%", "99%", "97.5%", "95%", "90%", "75%")


class MSMChecks(SensitiveResults):
    _fit: MSMFit

    @cached_property
    def _weighting(self) -> FittedWeights:
        return with_weights(self._fit.weights)

    @needs(SUMS)
    def positivity(self, min_count: int | None = None) -> pd.DataFrame:
        """Checks positivity: how many follow each regime at each time, and how great their weights are.

        Parameters
        ----------
        min_count : int, optional
            Hides the counts from 1 to `min_count` - 1, and every figure of the table from which one could be worked
            out. They are then missing values.

        Returns
        -------
        pandas.DataFrame
            There is a row for each regime and time. `followers` counts those who still follow the regime, and
            `effective_size` is their effective sample size. `min_probability` is the least fitted probability of the
            regime's treatment among all who followed it until then, whether they took that treatment or not.
            `mean_weight` and `max_weight` are before truncation, `mean_truncated` and `max_truncated` are after it, and
            `n_truncated` counts the weights that were capped.
        """
        from causalregimes._msm.analyses import diagnostics
        from causalregimes._results.cohort.risk_sets import hidden_positivity

        min_count = read_min_count(min_count)
        return hidden_positivity(diagnostics.positivity(self._weighting), min_count)

    @needs(SUMS)
    def trials(self, by: str = "followup", min_count: int | None = None) -> pd.DataFrame:
        """Counts what became of each regime's person-trials in a sequence of trials, as a flow diagram needs.

        Parameters
        ----------
        by : {"followup", "trial", "regime"}, default "followup"
            Whether there is a row for each regime and follow-up, for each regime and trial, or for each regime.
        min_count : int, optional
            Hides the counts from 1 to `min_count` - 1, and every figure of the table from which one could be worked
            out. They are then missing values.

        Returns
        -------
        pandas.DataFrame
            By follow-up, those `eligible` for a row have followed the regime until then. On that row, some are `lost`
            before the outcome, some `deviate` from the regime, and the rest are `followers`. Of these, some have
            `events`, and for some follow-up `ends`. By trial, `followers` are those on its first row, and the other
            columns are sums over its rows. By regime they are summed over the trials, and the distinct subjects and
            events are counted too.
        """
        from causalregimes._msm.analyses.trial_counts import trial_counts
        from causalregimes._results.cohort.risk_sets import hidden_trials

        if not self._fit.model.request.formula.labelled("trials"):
            raise OptionError("trials() counts a sequence of trials. Fit with a trials: clause, or use positivity().")
        by, min_count = one_of("by", by, ("followup", "trial", "regime")), read_min_count(min_count)
        return hidden_trials(trial_counts(self._fit.weights, by), by, min_count)

    @needs(ROWS)
    def balance(self, covariates: str | None = None) -> pd.DataFrame:
        """Checks covariate balance between the treatments at each time, before and after weighting.

        Parameters
        ----------
        covariates : str, optional
            The terms to check, as in `"L + I(L^2) + V"`. By default they are those of the treatment model. A term
            with missing values is compared among the rows on which it is known.

        Returns
        -------
        pandas.DataFrame
            There is a row for each time and covariate. `before` and `after` are standardised mean differences, and
            `comparison` names the two levels. For a dose they are correlations with the dose. The weights include
            any `regime_weights=`.
        """
        if not isinstance(covariates, str | None):
            raise OptionError("covariates takes terms as text, such as 'L + I(L^2)'.")
        terms = parse_formula(f"Y ~ {covariates} | treat: A").structure[0].terms if covariates else None
        from causalregimes._msm.analyses.balance import balance

        return balance(self._weighting, terms)

    @needs(ROWS)
    def truncation_path(self, levels: Iterable[Any] | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Fits the model again at each of several levels of weight truncation.

        The standard errors are analytic, even if the fit's own are from the bootstrap or the jackknife.

        Parameters
        ----------
        levels : list, optional
            Values of `truncate=`, such as `[None, "99%", 10]`. By default they run from no truncation to "75%".
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is a row for each level and term. The columns are `estimate`, `std_error`, `conf_low` and `conf_high`.
            `cap` is the greatest weight that the level allows.
        """
        model, inference, tables = self._fit.model, self._inference, {}
        if not model.request.uses_weights:
            raise OptionError(
                f"method='{self.method}' has no weights to truncate. Fit with 'ipw', 'dr', 'sdr' or 'tmle'."
            )
        if levels is not None and (
            isinstance(levels, str) or not np.size(levels := list(np.ravel(np.array(levels, object))))
        ):
            raise OptionError("levels takes a list of values of truncate, such as [None, '99%', 10].")
        for level in _LEVELS if levels is None else levels:
            request = replace(model.request, truncation=read_truncation(level))
            fit = type(self._fit)(replace(model, request=request), inference.sample.weights, self._fit)
            errors = np.sqrt(np.diag(inference.sample.covariance(inference.influence_of(fit))))
            table = Estimates(fit.params, errors, labels=pd.Index(self._names)).frame(alpha)
            tables["none" if level is None else str(level)] = table.assign(cap=fit.weights.cap.value)
        return pd.concat(tables, names=["truncate", "term"])

    @needs(ROWS)
    def positivity_bias(
        self, n_boot: int = 200, *, seed: Any = 0, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Estimates the bias that sparse data cause, by a parametric bootstrap.

        Data sets are drawn from the fitted models, and this fit's estimator is run on each. All models are right in
        those data, so any bias comes from near-violations of positivity and from truncation. The formula needs an
        `outcome:` clause, and `covariate:` clauses too if there are several times.

        Parameters
        ----------
        n_boot : int, default 200
            The number of data sets to draw.
        seed : int, default 0
            The seed of the random numbers.
        n_jobs : int, optional
            The number of processes, or -1 for one on each core.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        pandas.DataFrame
            There is a row for each term, with its `truth` in the drawn data and the estimator's `bias`. `mc_error` is
            the Monte Carlo error of the bias, and `relative` is the bias in units of the fit's standard error.
        """
        from causalregimes._msm.analyses.positivity_bias import FittedWorld

        count, world = whole_number("n_boot", n_boot, 2), FittedWorld(self._fit.model, self._inference.sample.weights)
        refits = run_all(partial(world.estimate, entropy_of(seed)), count, n_jobs, progress, "parametric bootstrap")
        draws = np.array([params for params in refits if params is not None])
        if len(draws) < max(2, count / 2):
            raise EstimationError(f"The fit fails on {count - len(draws)} of {count} drawn data sets. Use fewer terms.")
        if len(draws) < count:
            self._fit.panel.usage.warn("failed-resamples", case="parametric", failed=count - len(draws), count=count)
        bias, error = draws.mean(axis=0) - world.truth, draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
        columns = {"truth": world.truth, "bias": bias, "mc_error": error, "relative": bias / self._errors}
        return pd.DataFrame(columns, pd.Index(self._names, name="term"))

    @needs(ROWS)
    def natural_course(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Checks the g-formula's models, by setting lives simulated under no intervention beside the data.

        Treatment is simulated from the fitted treatment model. The observed means are weighted for censoring.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            There is a row for each variable and time, with its `observed` and its `simulated` mean. `conf_low` and
            `conf_high` are the limits of the observed mean, with the censoring weights held fixed. They leave out the
            Monte Carlo error of the simulated mean.
        """
        if not (self._fit.source and self._fit.source.simulator):
            cure = "Fit with covariate: clauses" + (", and without trials:" if self._fit.model.has_trials else "")
            raise OptionError(f"The natural course checks forward simulation. {cure}.")
        from causalregimes._msm.analyses.natural_course import natural_course

        return natural_course(
            self._fit.model, self._fit.source.simulator, self._inference.sample, self._critical(alpha)
        )
