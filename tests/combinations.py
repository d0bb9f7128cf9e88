"""Fits one combination of features, and checks that it gives the truth or the refusal in the table of capabilities."""

from typing import NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, quiet_fit
from listed_world import REGIMES, lives, population
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from causalregimes._fitting.backend import plan_for
from causalregimes._fitting.capabilities.features import Specification, specification_of
from causalregimes._fitting.capabilities.methods import BACKENDS, MSM
from causalregimes._fitting.capabilities.refusals import broken_restriction, refusal
from causalregimes._fitting.capabilities.rules import FOUND_LATER, OF_PARTITIONS, OF_THE_FIT, OF_THE_MODEL
from causalregimes._fitting.options import FIT_OPTIONS, SPEC_OPTIONS
from causalregimes._formula.syntax.parser import parse_formula

WORLD = (0.8, 0.8, -1.0, 0.8)
COX = "Surv(t, t + 1, Y)"
LEFT = ["Y", "repeated(Y)", "risk(Y)", "risk(Y, competing=E)", "hazard(Y)", COX]
LAYOUTS = ["long", "long, no loss", "long, loss after outcome", "wide"]
FEATURES_IN_THE_DATA = {
    "natural value": {"policy"},
    "written natural value": {"policy"},
    "incremental": {"policy", "incremental()"},
}
SATURATED = {"treat": DecisionTreeClassifier(), "outcome": DecisionTreeRegressor()}
OPTIONS = {
    # Each cluster is a copy of the world, and so is each fold.
    "learners=": {"learners": SATURATED, "cluster": "copy", "folds": 2},
    "truncate=": {"truncate": 1e9},
    "population": {"trim": (1e-6, 1)},
    "stabilize=": {"stabilize": True},
    "optimal=False": {"optimal": False},
    "log link": {"family": "poisson"},
    "piecewise=": {"piecewise": True},
    "s=": {"s": [None, "A1 + A1:L1 + A1:A0 + A1:L1:A0"]},
    "q= or bounds=": {"q": "log"},
    "recensor= or strata=": {"recensor": False},
}


def options_for(extras):
    return {name: value for extra in extras for name, value in OPTIONS.get(extra, {}).items()}


def refusal_in_table(text, options, is_dask, features_in_the_data=(), rules=(*OF_THE_MODEL, *OF_THE_FIT, *FOUND_LATER)):
    """The error that the table holds for this analysis, if any."""
    formula, options = (
        parse_formula(text),
        dict.fromkeys([*SPEC_OPTIONS, *FIT_OPTIONS]) | {"missing": "raise"} | options,
    )
    method = BACKENDS[formula.backend].method(options["method"])
    seen = specification_of(formula, options, plan_for(formula, options).listed, method, is_dask)
    words = {**seen.words, "regime": "the regime"}
    specification = Specification(seen.backend, seen.features.union(features_in_the_data), method, seen.places, words)
    rule = broken_restriction(rules, specification)
    return rule and refusal(rule, specification)


def fit_unless_refused(text, data, options, extras, features_in_the_data=()):
    """None after the refusal that the table holds. A fit to a Dask frame must equal that to the pandas frame."""
    options, is_dask = options | options_for(extras), "Dask" in extras
    if "learners=" in extras:
        data = pd.concat([data.assign(copy=0), data.assign(copy=1, id=data["id"] + len(data))], ignore_index=True)
    frame = dd.from_pandas(data, 2) if is_dask else data
    with dask.config.set(scheduler="synchronous"):
        if expected := refusal_in_table(text, options, is_dask, features_in_the_data):
            with pytest.raises(type(expected)) as raised:
                quiet_fit(text, frame, **options)
            assert str(raised.value).split(". ")[0] == str(expected).split(". ")[0]
            return None
        res = quiet_fit(text, frame, **options)
        if is_dask:
            assert_same(res, in_memory := quiet_fit(text, data, **options), rtol=1e-5)
            is_collected = "dask-frame-collected" in set(res.findings["name"])
            assert is_collected == bool(refusal_in_table(text, options, is_dask, rules=OF_PARTITIONS))
            return in_memory
    return res


class Case(NamedTuple):
    """A marginal structural model. `wrong` names a clause whose model is wrong, and `extras` are further features."""

    method: str
    left: str = "risk(Y)"
    regime: str = "dynamic"
    layout: str = "long"
    wrong: str = ""
    extras: tuple[str, ...] = ()

    @property
    def can_be_written(self):
        """Wide data have no rows to count or to carry an outcome, and only such an outcome can come before a loss."""
        if self.layout == "wide":
            return self.left == "Y" and "grace" not in self.regime and "simulation" not in self.extras
        return not (self.left == "Y" and "after" in self.layout)

    @property
    def has_a_truth(self):
        """A naive fit weighs a treatment that is left natural more than one that is assigned, even in a trial.

        An incremental policy is defined by the treatment model, so that must be right.
        """
        method = MSM.method(self.method)
        if self.wrong:
            is_doubly_robust = method.uses_weights and method.uses_outcome_model
            return is_doubly_robust and (self.regime, self.wrong) != ("incremental", "treat")
        return self.left != COX and (method.adjusts or self.regime not in ("intention to treat", "grace"))

    @property
    def terms(self):
        time = "C(followup)" if "trials:" in self.extras else "C(t)"
        if self.regime != "history":
            return "1" if self.left in ("Y", COX) else time
        if self.layout == "wide":
            return "A0 * A1"
        return "A * A_lag" if self.left in ("Y", COX) else f"{time} * A + A_lag + A:A_lag"

    @property
    def formula(self):
        rule, is_treat_wrong = REGIMES[self.regime][1], self.wrong == "treat"
        if self.layout == "wide":
            treat = ("L0", "L0") if is_treat_wrong else ("L0", "L1 + A0")
            clauses = [f"treat: A{t} ~ {treat[t]} | censor: C{t} ~ L{t} + A{t}" for t in (0, 1)]
            clauses += ["outcome: L0" if self.wrong == "outcome" else "outcome: L0 * A0 | outcome: L0 * A0 * L1 * A1"]
            clauses += [rule.format(L=f"L{t}", A=f"A{t}") for t in (0, 1)]
        else:
            clauses = [f"treat: A ~ {'t' if is_treat_wrong else 'L + A_lag'}", rule.format(L="L", A="A")]
            clauses += [f"outcome: {'L' if self.wrong == 'outcome' else 'L * A * L_lag * A_lag'} by time"]
            if self.layout != "long, no loss":
                clauses += ["censor: C ~ L + A after outcome" if "after" in self.layout else "censor: C ~ L + A"]
        if "simulation" in self.extras:
            clauses += ["covariate: L ~ L_lag + A_lag"]
        if "trials:" in self.extras:  # only the first trial reaches the last follow-up, but hazards pool all trials
            clauses += ["trials: t == 0" if self.left == "hazard(Y)" else "trials: A_lag == 0"]
        return " | ".join([f"{self.left} ~ {self.terms}", *filter(None, clauses)])


def check_msm(case, world=WORLD):
    """Returns whether it was served."""
    if not MSM.method(case.method).adjusts:  # it is right only in a trial with random losses
        world = (0, 0, 0, world[3])
    left, (options, _, policy) = "risk(Y)" if case.left == COX else case.left, REGIMES[case.regime]
    options = {**options, **({} if case.layout == "wide" else LONG), "weights": "w", "method": case.method}
    data = population(world, left, case.layout).reset_index(drop=case.layout != "wide")
    res = fit_unless_refused(case.formula, data, options, case.extras, FEATURES_IN_THE_DATA.get(case.regime, ()))
    if res is None:
        return False
    assert np.isfinite(res.params).all()
    if case.has_a_truth:
        truth = sum(p * (rows[-1]["Y"] == 1) for rows, p in lives(world, left, case.layout, policy))
        means = res.regime_means()["estimate"]
        tolerance = 1e-7 if res.mc_error is None else 1e-7 + 5 * np.abs(res.mc_error).sum()
        assert means["1,0" if case.regime == "history" else means.index[0]] == pytest.approx(truth, abs=tolerance)
    return True


def check_blip(method, extras):
    """Treatment lowers Y, which is to be great. So later treatment is none, whether it is the best or the reference."""
    text = (
        "Y ~ blip(A0 + A0:L0) + blip(A1 + A1:L1 + A1:A0 + A1:L1:A0) | treat: A0 ~ L0 | treat: A1 ~ L1 + A0"
        " | censor: C0 ~ L0 + A0 | censor: C1 ~ L1 + A1 | outcome: L0 | outcome: L1 * A0"
    )
    data = population(WORLD, "Y", "wide").reset_index()
    res = fit_unless_refused(text, data, {"weights": "w", "method": method}, extras)
    if res is not None:
        scale, marker = np.log if "log link" in extras else np.array, expit(-0.3 - 0.8 * np.array([0, 1]))
        untreated_later = [
            np.dot([1 - marker[a], marker[a]], expit(-1.5 - 0.4 * a + np.array([0, WORLD[3]]))) for a in (0, 1)
        ]
        truth = [np.diff(scale(untreated_later))[0], np.diff(scale(expit([-1.5, -2.2])))[0]]
        np.testing.assert_allclose(res.params.iloc[[0, 2]], truth, atol=1e-7)
    return res is not None


def check_aft(method, extras):
    """In a randomised trial, treatment multiplies exponential lifetimes by exp(0.5)."""
    random, n = np.random.default_rng(0), 1000
    data = pd.DataFrame({"id": range(n), "A": random.integers(0, 2, n), "W": random.integers(0, 2, n), "died": 1})
    data["time"] = random.exponential(1, n) * np.exp(0.5 * data["A"])
    text = "Surv(time, died) ~ aft(A) | treat: A ~ W | outcome: W"
    res = fit_unless_refused(text, data, {"method": method}, extras)
    if res is not None:  # the standard error is 2 / sqrt(n) at best, and about 1.3 times that for q="log"
        assert res.params["A"] == pytest.approx(-0.5, abs=3 * 1.3 * 2 / np.sqrt(n))
    return res is not None
