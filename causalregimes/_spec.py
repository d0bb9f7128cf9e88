"""`ModelSpec` and `fit`: check the options, hand the work to a backend, and wrap what it returns."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import FrozenInstanceError, replace
from functools import partial
from types import FrameType
from typing import Any, cast

from causalregimes._core.arguments import column_name
from causalregimes._core.errors import FormulaError, OptionError
from causalregimes._core.findings.finding import emit
from causalregimes._core.memory import explains_lack_of_memory
from causalregimes._core.pickling import Portable
from causalregimes._fitting.backend import Plan, choose_method, plan_for
from causalregimes._fitting.capabilities.features import specification_of
from causalregimes._fitting.capabilities.refusals import check, check_backend, reason_to_collect
from causalregimes._fitting.capabilities.rules import OF_THE_FIT, OF_THE_MODEL
from causalregimes._fitting.options import FIT_OPTIONS, SPEC_OPTIONS, Settings, check_option_names
from causalregimes._fitting.recipe import Recipe, Variant, snapshot
from causalregimes._fitting.steps import Fitting
from causalregimes._formula.names import Scope, capture
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.parser import check_one_outcome, parse_formula
from causalregimes._models.learning import by_clause
from causalregimes._panel.reading.cohort import is_dask
from causalregimes._results.base import Results
from causalregimes._types import CovType, Entry, Estimand, Fallback, Fitted, Grid, Method, Missing, Q, Regimes, Seed


class ModelSpec(Portable):
    """What to estimate: a formula and its options, frozen and free of data.

    Parameters
    ----------
    formula
        The structural model and its clauses. Your own variables and functions in it are looked up now.
    id, time, regimes, grid, regime_weights, fallback, family, optimal, maximize, doses, max_followup, rate
        The options of `causalregimes.fit` that say what to estimate.
    estimand, trim
        Those that say in whom.

    Attributes
    ----------
    backend : str
        The kind of model that the formula asks for: "msm", "snmm" or "aft".

    Examples
    --------
    >>> import causalregimes as cr
    >>> spec = cr.ModelSpec("Y ~ cum(A) | treat: A ~ L + A_lag", id="id", time="t")
    >>> spec.backend
    'msm'
    >>> spec.fit(cr.datasets.start_stop().data).params.index.tolist()
    ['Intercept', 'cum(A)']
    """

    formula: str
    id: str | None
    time: str | None
    backend: str
    _parsed: Formula
    _plan: Plan
    _scope: Scope
    _written: Mapping[str, Any]

    def __init__(
        self,
        formula: str,
        *,
        id: str | None = None,
        time: str | None = None,
        regimes: Regimes | None = None,
        grid: Grid | None = None,
        regime_weights: str | None = None,
        fallback: Fallback | None = None,
        family: Any = None,
        optimal: bool | None = None,
        maximize: bool | None = None,
        doses: tuple[float, float] | None = None,
        max_followup: int | None = None,
        rate: Callable[..., Any] | None = None,
        estimand: Estimand | None = None,
        trim: tuple[float, float] | None = None,
        **others: Any,
    ) -> None:
        options = {name: value for name, value in locals().items() if name in SPEC_OPTIONS}
        self._read(formula, options | others, partial(capture, _caller()))
        emit(self._parsed.findings(), ())

    def _read(
        self,
        text: Any,
        options: Mapping[str, Any],
        look_up: Callable[[Iterable[Expression]], Scope],
        parsed: Formula | None = None,
    ) -> None:
        """`look_up` gives the user's variables. A `parsed` formula takes the place of the text's."""
        if not isinstance(text, str):
            raise FormulaError(f"The formula must be text, not {type(text).__name__}. It comes before the data.")
        formula = parsed or parse_formula(text)
        on_left = look_up(formula.response.arguments)
        check_one_outcome(formula.response, [name for name, value in on_left.items() if callable(value)])
        check_option_names(options, SPEC_OPTIONS, formula.backend)
        check_backend(formula, options)
        options = dict.fromkeys(SPEC_OPTIONS) | dict(options)
        id, time = column_name("id", options["id"]), column_name("time", options["time"])
        if time is not None and id in (None, time):
            raise OptionError("time= makes the data long, so id= must name another column, that of the subjects.")
        plan = plan_for(formula, options)
        check(OF_THE_MODEL, specification_of(formula, options, plan.listed))
        time = time or (plan.time if id else None)
        self.__dict__.update(formula=text, id=id, time=time, backend=formula.backend)
        scope = look_up([*formula.expressions(), *plan.expressions(certain=False)])
        written = snapshot({name: options[name] for name in SPEC_OPTIONS})
        self.__dict__.update(_parsed=formula, _plan=plan, _scope=scope, _written=written)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A ModelSpec is frozen, so '{name}' cannot be set. Make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        columns = "".join(f", {name}={value!r}" for name in ("id", "time") if (value := getattr(self, name)))
        return f"ModelSpec({self.formula!r}{columns})"

    @explains_lack_of_memory
    def fit(
        self,
        data: Any,
        *,
        method: Method | None = None,
        cov_type: CovType = "sandwich",
        weights: str | None = None,
        cluster: str | None = None,
        truncate: float | str | None = None,
        times: Any = None,
        stabilize: bool | None = None,
        entry: Entry | None = None,
        n_sim: int | None = None,
        reduce: bool | None = None,
        learners: Mapping[str, Any] | str | None = None,
        folds: int | None = None,
        piecewise: bool | None = None,
        s: Any = None,
        q: Q | None = None,
        bounds: Any = None,
        recensor: bool | str | None = None,
        strata: str | None = None,
        missing: Missing = "raise",
        n_boot: int | None = None,
        m: int | str | None = None,
        seed: Seed | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        ignore: str | Iterable[str] | None = None,
        normalize: bool | None = None,
        **others: Any,
    ) -> Fitted:
        """Fits the model to some data.

        Parameters
        ----------
        data
            A pandas, polars, pyarrow or Dask frame, which is never changed.
        method, cov_type, weights, cluster, truncate, times, stabilize, entry, n_sim, reduce, learners, folds
            The options of `causalregimes.fit` that say how to estimate.
        piecewise, s, q, bounds, recensor, strata, missing, n_boot, m, seed, n_jobs, progress, ignore, normalize
            The rest of those options.

        Returns
        -------
        MSMResults, SNMMResults or AFTResults
            The fitted model, of the kind that `backend` names.

        Examples
        --------
        >>> import causalregimes as cr
        >>> spec = cr.ModelSpec("Y ~ cum(A) | treat: A ~ L + A_lag", id="id", time="t")
        >>> spec.fit(cr.datasets.start_stop().data, truncate="99%").method
        'ipw'
        """
        options = {name: value for name, value in locals().items() if name in FIT_OPTIONS}
        check_option_names(others, FIT_OPTIONS, self.backend)
        return cast(Fitted, self._fit(data, options, Variant()))

    def _fit(self, data: Any, given: Mapping[str, Any], variant: Variant, entropy: int | None = None) -> Results:
        """`entropy` is that of an earlier bootstrap, whose resamples are to be drawn again."""
        formula, plan, options = self._parsed, self._plan, {**self._written, **given}
        check_backend(formula, options)
        as_given, options["learners"] = snapshot(options), by_clause(given["learners"], formula)
        settings, chosen = Settings.read(options, self.backend), choose_method(formula, plan, given["method"])
        check(OF_THE_FIT, specification := specification_of(formula, options, plan.listed, chosen, is_dask(data)))
        job, options["ignore"] = plan.job(chosen, options), settings.ignore  # as given, it may be a generator
        if settings.resampling and settings.cov_type == "bootstrap":
            entropy = settings.resampling.entropy if entropy is None else entropy
            settings = replace(settings, resampling=replace(settings.resampling, entropy=entropy))
        recipe = Recipe(self.formula, {}, as_given | {"ignore": settings.ignore}, _fit_recipe, entropy)
        job, scope = variant.job(job) if variant.job else job, self._scope
        fitting = Fitting(
            self.formula, formula, scope, self.id, self.time, plan, settings, job, options, recipe, variant.expressions
        )
        if not is_dask(data):
            return fitting.results(data)
        from causalregimes._dask.fit import fit_dask_frame

        results = fit_dask_frame(fitting, data, reason_to_collect(specification))
        if results._recipe is None:  # the frame was not collected
            outside = {name: value for name, value in scope.items() if callable(value) or name not in data.columns}
            results._recipe = recipe.with_data(data.copy(), outside)
        return results


def _fit_recipe(recipe: Recipe, variant: Variant) -> Results:
    spec, options = ModelSpec.__new__(ModelSpec), snapshot(recipe.options)
    spec._read(recipe.text, {name: options[name] for name in SPEC_OPTIONS}, lambda _: recipe.scope, variant.formula)
    return spec._fit(recipe.data, {name: options[name] for name in FIT_OPTIONS}, variant, recipe.entropy)


def fit(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    time: str | None = None,
    regimes: Regimes | None = None,
    grid: Grid | None = None,
    regime_weights: str | None = None,
    fallback: Fallback | None = None,
    family: Any = None,
    optimal: bool | None = None,
    maximize: bool | None = None,
    doses: tuple[float, float] | None = None,
    max_followup: int | None = None,
    rate: Callable[..., Any] | None = None,
    method: Method | None = None,
    cov_type: CovType = "sandwich",
    weights: str | None = None,
    cluster: str | None = None,
    truncate: float | str | None = None,
    times: Any = None,
    stabilize: bool | None = None,
    entry: Entry | None = None,
    n_sim: int | None = None,
    reduce: bool | None = None,
    learners: Mapping[str, Any] | str | None = None,
    folds: int | None = None,
    piecewise: bool | None = None,
    s: Any = None,
    q: Q | None = None,
    bounds: Any = None,
    recensor: bool | str | None = None,
    strata: str | None = None,
    missing: Missing = "raise",
    n_boot: int | None = None,
    m: int | str | None = None,
    seed: Seed | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    ignore: str | Iterable[str] | None = None,
    normalize: bool | None = None,
    estimand: Estimand | None = None,
    trim: tuple[float, float] | None = None,
    **others: Any,
) -> Fitted:
    """Estimates the causal effect of a treatment that changes over time.

    The formula chooses the model. With `blip()` it is a structural nested mean model, with `aft()` a structural
    accelerated failure time model, and otherwise a marginal structural model. An option that does not apply to that
    model is an error.

    Parameters
    ----------
    formula
        The structural model, and then clauses for the other models, as in
        `"Y ~ regime | treat: A ~ L + A_lag | censor: C ~ L + A | outcome: L + A"`. `treat:` is the propensity score
        model, and `censor:` the model of loss to follow-up. A formula runs Python, so it must come from someone you
        trust.
    data
        A pandas, polars, pyarrow or Dask frame, which is never changed.
    id
        The column that identifies the subjects.
    time
        The column that orders each subject's rows. Without it the data are wide, with one row for each subject.
    regimes
        The treatment strategies to compare, such as `{"never": 0, "always": 1, "if ill": "L > 0"}`. A regime is a
        level, a rule as text, a list with a level for each time, or a function `(history, **index)`. The keys of a dict
        become the levels of the term `regime`.
    grid
        The values of the regimes' index, such as `{"theta": [200, 350, 500]}`. The entries of a dict are crossed, and
        a frame has a row for each regime.
    regime_weights
        An expression for how much each regime counts in the fit, h(d, V). By default all count alike.
    fallback
        What a regime does when an `allowed:` clause rules out its choice. It switches to the "closest" option and
        stays on it (the default), or it can "resume" the rule later, or it leaves treatment "natural" from then on.
    family
        The outcome's family and link: "gaussian", "binomial", "poisson", or a statsmodels family. The default is
        "binomial" for a hazard and otherwise "gaussian". For `blip()` only the link counts, which may be the identity
        or the logarithm.
    optimal
        For `blip()`: whether later treatment is the best one (the default), or else the reference treatment.
    maximize
        For `blip()`: whether a greater outcome is better (the default).
    doses
        For a `blip()` of a dose: the range `(low, high)` in which the best dose is sought. By default it is the range
        of the doses that were taken.
    max_followup
        With a `trials:` clause: the number of rows for which each trial is followed. By default, all that there are.
    rate
        For `aft()`: a function `rate(psi, z)` that gives the rate at which each row uses up the untreated time, in
        place of `exp(psi @ z)`. It must be positive, and 1 wherever `z` or `psi` is 0.
    method
        For a marginal structural model: "ipw" (inverse probability weighting, or IPTW), "gcomp" (the g-formula), "dr"
        (doubly robust, or AIPW), "dr_yu" (Yu and van der Laan's form of that), "sdr" (sequentially doubly robust),
        "tmle" (targeted maximum likelihood) or "naive" (no adjustment). The default is "dr" if there is both a
        treatment and an outcome model, and otherwise the one that can run. For `blip()`: "gest" (g-estimation, the
        default), "dwols", "imor" or "qlearning". For `aft()`: "gest" (the default) or "ml".
    cov_type
        The kind of standard error. "sandwich" counts the uncertainty of every fitted model, and "robust" holds the
        other models fixed. "bootstrap" resamples the subjects. "jackknife" leaves out each subject or cluster in turn,
        which suits small studies. "model" is the information formula of `aft()`.
    weights
        A column with each subject's sampling weight.
    cluster
        A column with groups of subjects who are not independent, such as clinics.
    truncate
        A cap on the inverse probability weights, as a number (`10`) or a percentile (`"99%"`).
    times
        For `risk()` and `repeated()`: the times at which the model is fitted. By default, all.
    stabilize
        For "ipw" over regimes: whether to stabilise the weights, which steadies a model that smooths over time.
    entry
        With a `trials:` clause: how the treatment on a trial's first row is adjusted for. That is by "weight" (the
        default), or by the structural model's own terms ("adjust").
    n_sim
        For the simulated g-formula: the number of lives to simulate. The default is 20,000, and at least two for each
        subject.
    reduce
        For the simulated g-formula: whether the linear predictors of treatment and censoring stand in for the
        covariates.
    learners
        scikit-learn estimators in place of the regressions, such as `{"treat": classifier, "outcome": regressor}`.
        "stack" is a ready-made super learner, for every clause that can take one or as a value in that dict.
    folds
        The number of folds in which the learners are cross-fitted. The default is 5.
    piecewise
        For `blip()`: whether the `outcome:` terms model the outcome plus all regrets.
    s
        For `blip()` with "gest": the S function, as terms or as a function `(a, history)` that returns a column for
        each parameter. With several blips it is a list. The default is the blip's own terms.
    q
        For `aft()`: the function of the untreated time that the G-test uses. "logrank" gives the rank-preserving
        structural failure time model (RPSFTM) of a trial, and "optimal" estimates the most precise one.
    bounds
        For `aft()`: the range in which the estimate is sought, as a pair, or a pair for each term.
    recensor
        For `aft()` in a randomised trial: whose untreated times are recensored. That is everyone's (`True`, the
        default), those of the arms in which treatment varies ("switching"), or nobody's (`False`).
    strata
        For `aft()` in a randomised trial: a column that stratifies the log-rank test and the hazard ratio.
    missing
        What to do with a missing value that the fit needs: "raise" an error, "drop" the subject, "censor" the subject
        at the first gap, or carry the last observation forward ("locf").
    n_boot
        The number of bootstrap resamples. The default is 500.
    m
        The size of each resample, for the m-out-of-n bootstrap. For `blip()` it may be "auto".
    seed
        The seed of the bootstrap, the simulation and the learners' folds.
    n_jobs
        The number of cores to use, or -1 for all. Resamples, simulations and learners run in so many processes, and
        the rest of a large fit in so many threads. The results do not depend on it.
    progress
        Whether to show a progress bar. By default one appears after two seconds, in a terminal or a notebook.
    ignore
        The names of warnings that you have looked into and accept, such as `["few-followers"]`. Neither the fit nor its
        results raise them. The summary still lists their names, and `findings` their messages.
    normalize
        For `risk()` over regimes by "ipw": whether the weights are rescaled on each row, so that the risks are weighted
        Kaplan-Meier or Aalen-Johansen estimates (the default). `False` gives the plain weighted mean of version 0.2.0.
    estimand
        The population that a marginal structural model describes: everyone ("ATE", the default), those who are treated
        at entry ("ATT"), those who are not ("ATC"), or those who could well have had either treatment ("ATO", by
        overlap weights). The treated are those on the second of the two levels that are taken at entry.
    trim
        The least and the greatest propensity score at entry to keep, such as `(0.05, 0.95)`. The other subjects, or
        person-trials, leave the population, but every model is still fitted to all the data.

    Returns
    -------
    MSMResults, SNMMResults or AFTResults
        The fitted model. Start with its `summary()`.

    Raises
    ------
    FormulaError, OptionError, DataError, EstimationError
        Each names the cause and the cure. If the memory runs out, the `EstimationError` is also a `MemoryError`.

    See Also
    --------
    ModelSpec : The same model, stated once and fitted to several data sets.
    person_time : Turns registry tables into rows that can be fitted.

    Examples
    --------
    >>> import causalregimes as cr
    >>> data = cr.datasets.start_stop().data
    >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", data, id="id", time="t", regimes={"never": 0, "always": 1})
    >>> res.regime_means().index.tolist()
    ['never', 'always']
    """
    given = dict(locals())
    spec = ModelSpec.__new__(ModelSpec)
    spec._read(formula, {name: given[name] for name in SPEC_OPTIONS}, partial(capture, _caller()))
    check_option_names(others, (*SPEC_OPTIONS, *FIT_OPTIONS), spec.backend)
    return spec.fit(data, **{name: given[name] for name in FIT_OPTIONS})


def _caller() -> FrameType:
    """The frame of whoever called the function that calls this."""
    return sys._getframe(2)
