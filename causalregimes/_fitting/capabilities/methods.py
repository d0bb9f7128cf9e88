"""The kinds of model and their methods: what each takes, reads and serves."""

import re
from dataclasses import dataclass
from typing import Any

from causalregimes._core.arguments import one_of

MODEL_CLAUSES = ("treat", "censor", "numer", "outcome", "competing", "covariate")


@dataclass(frozen=True)
class Method:
    """`reads` lists the clauses whose models it fits.

    `serves` lists its features, among those on which the methods differ: each has an `unserved` row in `rules.py`. All
    else that its backend takes, it takes too.
    """

    name: str
    title: str
    reads: tuple[str, ...]
    serves: tuple[str, ...]
    synonyms: tuple[str, ...] = ()
    has_variance_with_learners: bool = False
    is_sequential: bool = False
    """Whether its outcome regressions are fitted to the doubly robust pseudo-outcome."""

    @property
    def uses_weights(self) -> bool:
        """Whether it fits the treatment model."""
        return "treat" in self.reads

    @property
    def uses_outcome_model(self) -> bool:
        return "outcome" in self.reads

    @property
    def adjusts(self) -> bool:
        """Whether it does anything about confounding."""
        return bool(self.reads)

    @property
    def rests_on_outcome_model(self) -> bool:
        """Whether that alone adjusts for confounding, as in g-computation."""
        return self.uses_outcome_model and not self.uses_weights

    @property
    def unused_clauses(self) -> tuple[str, ...]:
        return tuple(label for label in MODEL_CLAUSES if label not in self.reads)


@dataclass(frozen=True)
class Backend:
    """A kind of model. Its first method is the default, unless its plan chooses by the formula.

    Any left side, clause or option that it does not list is refused. That has no meaning, unless it is in `not_built`.
    """

    title: str
    left_sides: tuple[str, ...]
    clauses: tuple[str, ...]
    options: tuple[str, ...]
    cov_types: tuple[str, ...]
    methods: tuple[Method, ...]
    not_built: tuple[str, ...] = ()

    def method(self, written: Any) -> Method:
        """By its name, or by a synonym in any spelling."""
        plain = re.sub(r"[-_ ]", "", written.lower()) if isinstance(written, str) else None
        by_name = {method.name: method for method in self.methods}
        meant = next((method.name for method in self.methods if plain in method.synonyms), written)
        return by_name[one_of("method", meant, by_name)]


_SHARED_OPTIONS = (
    *("id", "time", "method", "cov_type", "weights", "cluster", "missing", "learners", "folds"),
    *("n_boot", "m", "seed", "n_jobs", "progress", "ignore"),
)
_COV_TYPES = ("sandwich", "robust", "bootstrap", "jackknife")
_WEIGHT_MODELS = ("treat", "censor", "numer")
_OUTCOME_MODELS = ("outcome", "competing", "covariate")

MSM = Backend(
    "a marginal structural model",
    left_sides=("", "last", "risk", "hazard", "repeated", "Surv"),
    clauses=(*MODEL_CLAUSES, "regime", "allowed", "trials"),
    options=(
        *_SHARED_OPTIONS,
        *("regimes", "grid", "regime_weights", "fallback", "family", "max_followup"),
        *("truncate", "times", "stabilize", "entry", "n_sim", "reduce", "normalize", "estimand", "trim"),
    ),
    cov_types=_COV_TYPES,
    not_built=("strata",),
    methods=(
        Method(
            "ipw",
            "Inverse probability weighting",
            synonyms=("iptw",),
            reads=_WEIGHT_MODELS,
            serves=(
                *("trials:", "Cox", "policy", "stabilize=", "normalize=", "truncate=", "learners="),
                *("population", "Dask", "Dask over histories"),
            ),
        ),
        Method(
            "gcomp",
            "G-computation",
            synonyms=("gformula", "gcomputation"),
            reads=("numer", *_OUTCOME_MODELS),
            serves=("trials:", "iterated regression", "simulation", "policy", "population", "learners=", "Dask"),
        ),
        Method(
            "dr",
            "Doubly robust",
            synonyms=("aipw", "aiptw"),
            reads=(*_WEIGHT_MODELS, *_OUTCOME_MODELS),
            serves=(
                *("trials:", "iterated regression", "simulation", "policy", "population", "truncate="),
                *("learners=", "Dask"),
            ),
            has_variance_with_learners=True,
        ),
        Method(
            "sdr",
            "Sequentially doubly robust",
            reads=(*_WEIGHT_MODELS, "outcome"),
            serves=("trials:", "iterated regression", "policy", "population", "truncate=", "learners="),
            has_variance_with_learners=True,
            is_sequential=True,
        ),
        Method(
            "dr_yu",
            "Yu and van der Laan's doubly robust estimator",
            reads=(*_WEIGHT_MODELS, *_OUTCOME_MODELS),
            serves=("simulation", "policy", "truncate="),
        ),
        Method(
            "tmle",
            "Targeted maximum likelihood",
            synonyms=("ltmle",),
            reads=(*_WEIGHT_MODELS, "outcome"),
            serves=("trials:", "iterated regression", "policy", "population", "truncate=", "learners="),
            has_variance_with_learners=True,
        ),
        Method("naive", "Naive: no adjustment for confounding or censoring", reads=(), serves=("trials:", "Cox")),
    ),
)

SNMM = Backend(
    "a blip() model",
    left_sides=("", "last"),
    clauses=("treat", "censor", "outcome"),
    options=(*_SHARED_OPTIONS, "family", "optimal", "maximize", "doses", "piecewise", "s"),
    cov_types=_COV_TYPES,
    not_built=("risk", "hazard", "repeated", "allowed", "trials", "max_followup", "truncate", "estimand", "trim"),
    methods=(
        Method(
            "gest",
            "G-estimation",
            reads=("treat", "censor", "outcome"),
            serves=("optimal=False", "log link", "piecewise=", "s=", "learners="),
            has_variance_with_learners=True,
        ),
        Method(
            "dwols",
            "Dynamic weighted least squares",
            reads=("treat", "censor", "outcome"),
            serves=("optimal=False", "learners="),
            has_variance_with_learners=True,
        ),
        Method("imor", "Iterative minimization for optimal regimes", reads=("treat", "censor"), serves=()),
        Method("qlearning", "Q-learning", reads=("censor", "outcome"), serves=("optimal=False",)),
    ),
)

AFT = Backend(
    "an aft() model",
    left_sides=("Surv",),
    clauses=("treat", "censor", "outcome", "covariate"),
    options=(*_SHARED_OPTIONS, "rate", "q", "bounds", "recensor", "strata"),
    cov_types=(*_COV_TYPES, "model"),
    not_built=("trials", "truncate", "estimand", "trim"),
    methods=(
        Method(
            "gest",
            "G-estimation",
            reads=("treat", "censor", "outcome"),
            serves=("q= or bounds=", "recensor= or strata=", "learners="),
            has_variance_with_learners=True,
        ),
        Method("ml", "Maximum likelihood", reads=("covariate",), serves=()),
    ),
)

BACKENDS = {"msm": MSM, "snmm": SNMM, "aft": AFT}
