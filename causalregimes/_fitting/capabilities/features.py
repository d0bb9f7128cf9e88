"""Finds the features of a specification, which are the words in which `methods.py` and `rules.py` are written."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from causalregimes._core.arguments import flag
from causalregimes._fitting.capabilities.methods import Method
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.tokens import Place
from causalregimes._inference.families import read_family
from causalregimes._models.learning import LABELS, read_learners
from causalregimes._regimes.rules.options import RegimeList


@dataclass(frozen=True)
class Specification:
    """`places` says where the formula has a feature. `words` fill the gaps in a refusal's text."""

    backend: str
    features: frozenset[str]
    method: Method | None = None
    places: Mapping[str, Place] = field(default_factory=dict)
    words: Mapping[str, Any] = field(default_factory=dict)


def specification_of(
    formula: Formula,
    options: Mapping[str, Any],
    regimes: RegimeList | None,
    method: Method | None = None,
    is_dask: bool = False,
) -> Specification:
    """Each clause is a feature, as "trials:", and so are the left side, as "risk()", and each option, as "times=".

    Without a method, `options` are those of `ModelSpec` alone.
    """
    places = {f"{clause.label}:": clause.place for clause in reversed(formula.clauses)}
    holds = dict.fromkeys([formula.backend, f"{formula.response.form}()", *places], True)
    holds |= {f"{name}=": value is not None for name, value in options.items()}
    holds |= _of_model(formula, options, regimes)
    if method is not None:
        holds |= _of_fit(formula, options, method, holds["regimes"])
        holds |= {"Dask": is_dask, "Dask over histories": is_dask and holds["histories"]}
    features = frozenset(name for name, is_present in holds.items() if is_present)
    return Specification(formula.backend, features, method, places, options)


def simulates(formula: Formula, method: Method, reduce: bool) -> bool:
    """Whether conditional means come from forward simulation, not from iterated regression."""
    return formula.backend == "msm" and method.uses_outcome_model and (reduce or bool(formula.labelled("covariate")))


def regresses_by_distance(formula: Formula, method: Method) -> bool:
    """Whether iterated regression takes all rows at once, by their distance to the outcome."""
    is_shared = formula.labelled("trials") or any(clause.is_ahead for clause in formula.clauses)
    return formula.backend == "msm" and method.uses_outcome_model and bool(is_shared or method.is_sequential)


def _of_model(formula: Formula, options: Mapping[str, Any], regimes: RegimeList | None) -> dict[str, bool]:
    is_msm, has_regimes = formula.backend == "msm", regimes is not None and not regimes.are_histories
    family = options["family"] if formula.backend == "snmm" else None
    return {
        "regimes": has_regimes,
        "histories": is_msm and not has_regimes,
        "population": options["trim"] is not None or str(options["estimand"]).upper() not in ("NONE", "ATE"),
        "Cox": is_msm and formula.response.form == "Surv",
        "wide data": options["time"] is None,
        "adherence()": formula.models_adherence,
        "by steps ahead": any(clause.is_ahead for clause in formula.clauses),
        "pooled outcome": any(clause.is_pooled for clause in formula.labelled("outcome")),
        "truncated()": any(clause.form == "truncated" for clause in formula.labelled("treat")),
        "prob() or ratio()": regimes is not None and regimes.uses_prob,
        "mix() or ratio()": regimes is not None and regimes.uses_q,
        "fallback='resume'": regimes is not None and regimes.fallback == "resume",
        "optimal=False": not flag("optimal", options["optimal"], True),
        "log link": family is not None and read_family(family).link_name == "log",
    }


def _of_fit(formula: Formula, options: Mapping[str, Any], method: Method, has_regimes: bool) -> dict[str, bool]:
    reduce, recensor, q = flag("reduce", options["reduce"], False), options["recensor"], options["q"]
    is_simulated, has_strata = simulates(formula, method, reduce), options["strata"] is not None
    recensors_all = recensor is None or recensor is True or recensor is np.True_
    learners = {} if options["learners"] is None else read_learners(options["learners"])
    return {
        "weights": method.uses_weights,
        "simulation": is_simulated,
        "iterated regression": formula.backend == "msm" and method.uses_outcome_model and not is_simulated,
        "by distance": regresses_by_distance(formula, method),
        "n_sim= or reduce=": reduce or options["n_sim"] is not None,
        "stabilize=": flag("stabilize", options["stabilize"], False) and has_regimes,
        "stabilize=False": not flag("stabilize", options["stabilize"], True),
        "entry='adjust'": isinstance(options["entry"], str) and options["entry"] == "adjust",
        "piecewise=": flag("piecewise", options["piecewise"], False),
        "q= or bounds=": q is not None or options["bounds"] is not None,
        "recensor= or strata=": recensor is not None or has_strata,
        "log-rank options": has_strata or not recensors_all,
        "q other than logrank": q is not None and not (isinstance(q, str) and q == "logrank"),
        "used learner": any(label in method.reads for label in learners),
        **{f"{label} learner": label in learners for label in LABELS},
        **{f"{label} terms": any(clause.terms for clause in formula.labelled(label)) for label in LABELS},
        f"cov_type='{options['cov_type']}'": True,
        "resampling": options["cov_type"] in ("bootstrap", "jackknife"),
        "m='auto'": isinstance(options["m"], str) and options["m"] == "auto",
        "weights= or cluster=": options["weights"] is not None or options["cluster"] is not None,
        "missing=": options["missing"] != "raise",
    }
