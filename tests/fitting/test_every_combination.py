"""What the table of capabilities serves gives the truth, and what it does not serve is refused in its words."""

from itertools import product

import pytest
from combinations import (
    COX,
    LAYOUTS,
    LEFT,
    WORLD,
    Case,
    check_aft,
    check_blip,
    check_msm,
)
from helpers import LONG, MODELS, RULES, assert_influence_is_derivative, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from listed_world import REGIMES, population

import causalregimes as cr
from causalregimes._fitting.capabilities.methods import AFT, BACKENDS, MSM, SNMM


def subsets(features, most):
    chosen = (
        tuple(f for f, is_in in zip(features, mask, strict=True) if is_in)
        for mask in product((0, 1), repeat=len(features))
    )
    return [subset for subset in chosen if len(subset) <= most]


MSM_METHODS = [method.name for method in MSM.methods]
MSM_EXTRAS = subsets(["simulation", "trials:", "learners=", "Dask", "truncate=", "stabilize="], 2)
BLIPS = list(
    product(
        [m.name for m in SNMM.methods],
        subsets(["optimal=False", "log link", "piecewise=", "s=", "learners=", "Dask"], 2),
    )
)
AFTS = list(
    product([m.name for m in AFT.methods], subsets(["q= or bounds=", "recensor= or strata=", "learners=", "Dask"], 2))
)


def cases(extras):
    every = map(Case._make, product(MSM_METHODS, LEFT, REGIMES, LAYOUTS, ["", "treat", "outcome"], extras))
    return [case for case in every if case.can_be_written and (case.has_a_truth or not case.wrong)]


def plainest_case(method, feature):
    """The feature, with nothing else that could be refused."""
    fields = {
        "Cox": {"left": COX, "regime": "history"},
        "policy": {"regime": "written natural value"},
        "Dask over histories": {"regime": "history", "extras": ("Dask",)},
    }
    case = Case(method.name, extras=(feature,))._replace(**fields.get(feature, {}))
    return case._replace(extras=(*case.extras, *plainest_extras(method)))


@pytest.mark.parametrize(
    ("backend", "method", "feature"),
    [(name, m.name, feature) for name, backend in BACKENDS.items() for m in backend.methods for feature in m.serves],
)
def test_each_method_gives_the_truth_with_each_feature_that_it_serves(backend, method, feature):
    if backend == "msm":
        assert check_msm(plainest_case(MSM.method(method), feature))
    else:
        assert {"snmm": check_blip, "aft": check_aft}[backend](method, (feature,))


@pytest.mark.parametrize("method", MSM_METHODS)
@pytest.mark.parametrize("left", ["hazard(Y)", "repeated(Y)", "risk(Y)"])
def test_an_as_treated_model_gives_the_truth_by_weighting_and_is_otherwise_refused(method, left):
    is_served = check_msm(Case(method, left, "history", extras=("trials:",)))
    assert is_served == (method in ("ipw", "naive") and left != "risk(Y)")


def plainest_extras(method):
    return ("simulation",) if method.uses_outcome_model and "iterated regression" not in method.serves else ()


@pytest.mark.parametrize("wrong", ["outcome", "treat"])
@pytest.mark.parametrize(
    "method", [m for m in MSM.methods if m.uses_weights and m.uses_outcome_model], ids=lambda m: m.name
)
def test_each_doubly_robust_method_gives_the_truth_when_one_model_is_wrong(method, wrong):
    assert check_msm(Case(method.name, "Y", wrong=wrong, extras=plainest_extras(method)))


@pytest.mark.parametrize("method", [m for m in MSM.methods if not plainest_extras(m)], ids=lambda m: m.name)
def test_each_methods_influence_is_the_derivative_in_the_subjects_weights(cohort, method):
    """No model is saturated here, so every term of the sandwich counts."""
    assert_influence_is_derivative(f"Y ~ theta + V | {MODELS}", cohort, **RULES, method=method.name)


WORLDS = st.tuples(*[st.sampled_from([-1.0, 0.8])] * 4)


@settings(max_examples=250)
@given(WORLDS, st.sampled_from(cases([(), ("simulation",)])))
def test_each_left_side_regime_and_layout_gives_the_truth_or_the_tables_refusal(world, case):
    check_msm(case, world)


@settings(max_examples=100)
@given(WORLDS, st.sampled_from(cases([()])), st.sampled_from(MSM_EXTRAS))
def test_trials_learners_and_dask_give_the_truth_or_the_tables_refusal(world, case, extras):
    if (case := case._replace(extras=extras)).can_be_written:
        check_msm(case, world)


def test_each_blip_gives_the_truth_or_the_tables_refusal():
    assert 0 < sum(check_blip(*combination) for combination in BLIPS) < len(BLIPS)


def test_each_failure_time_model_gives_the_truth_or_the_tables_refusal():
    assert 0 < sum(check_aft(*combination) for combination in AFTS) < len(AFTS)


@pytest.mark.parametrize(
    "case",
    [
        *(Case("ipw", left, layout="wide") for left in LEFT[1:-1]),
        Case("ipw", "Y", "grace", "wide"),
        Case("ipw", "Y", layout="long, loss after outcome"),
    ],
)
def test_what_a_layout_cannot_hold_is_an_error_with_a_cure(case):
    options = {} if case.layout == "wide" else LONG
    with pytest.raises(cr.CausalRegimesError, match=r"\. [A-Z]"):
        quiet_fit(case.formula, population(WORLD, "Y", case.layout), weights="w", method=case.method, **options)


if __name__ == "__main__":  # all of them, which takes over an hour
    served = [check_msm(case) for case in cases(MSM_EXTRAS)]
    print(f"{len(served)} marginal structural models, of which {served.count(False)} are refused")
