"""blip() and aft() with many baseline covariates and many sites in their other models."""

import tracemalloc

import numpy as np
import pytest
from helpers import LONG, assert_influence_is_derivative, assert_same, quiet_fit
from numpy.testing import assert_allclose
from snmm_data import simulate_counts

from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.structured.sums import SubjectSums
from causalregimes.datasets import lifetimes

WIDE = " + ".join(f"x{j}" for j in range(8)) + " + site"
AFT = "Surv(time, died, end=end) ~ aft({})"


def with_baseline(data, n_sites=10, n_covariates=8):
    random, who = np.random.default_rng(1), data["id"].to_numpy()
    columns = {f"x{j}": random.normal(size=who.max() + 1)[who] for j in range(n_covariates)}
    return data.assign(**columns, site=[f"s{k:04}" for k in random.integers(0, n_sites, who.max() + 1)[who]])


def models(covariate, terms=WIDE, treated="A", suffix=""):
    return f"treat: {treated} ~ {covariate} + {terms} | censor: C ~ {covariate} + {terms} | outcome: {terms}{suffix}"


def both_ways(compute):
    """What it gives if no wide matrix may be formed, and what it gives if all are dense."""
    with pytest.MonkeyPatch.context() as patch:
        for kind in (Structured, SubjectSums):
            patch.setattr(kind, "formed", lambda self: pytest.fail(f"A matrix of {self.shape} was formed."))
        structured = compute()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("causalregimes._panel.structure.WIDE", 10**9)
        return structured, compute()


@pytest.mark.parametrize(
    ("kind", "blip", "suffix", "options"),
    [
        ("binary", "A + A:X", "", {}),
        ("binary", "A:X + A:C(t)", " pooled", {"piecewise": True}),
        ("binary", "A + A:X", " + X", {"family": "poisson"}),
        ("binary", "A + A:X + A:x1", "", {"method": "dwols"}),
        ("binary", "A + A:X", "", {"method": "imor"}),
        ("multinomial", "A + A:X", " pooled", {"method": "dwols"}),
        ("ordinal", "A", " pooled", {}),
        ("dose", "A + I(A^2)", " pooled", {}),
        ("binary", "A", " pooled", {"cov_type": "bootstrap", "n_boot": 5, "seed": 0}),
    ],
    ids=str,
)
def test_blips_are_those_of_dense_designs(kind, blip, suffix, options):
    data = with_baseline(simulate_counts(kind, 900, censor=True))
    treated = f"{kind}(A)" if kind in ("multinomial", "ordinal") else "A"
    formula = f"Y ~ blip({blip}) | {models('X', WIDE, treated, suffix)}"
    if options.get("method") == "imor":
        formula = formula.split(" | outcome")[0]
    found, expected = both_ways(lambda: quiet_fit(formula, data, **LONG, **options))
    assert_same(found, expected)
    for name in found.models:
        if name.startswith("outcome"):
            assert_same(found.models[name], expected.models[name], 1e-6)


@pytest.mark.parametrize(("terms", "censoring"), [("A", "end"), ("A", "both"), ("A + A:L", "both")])
def test_g_estimates_are_those_of_dense_designs(terms, censoring):
    data = with_baseline(lifetimes(1200, censoring=censoring).data)
    clauses = models("L + A_lag").split(" | ")
    formula = " | ".join([AFT.format(terms), *(clauses if censoring == "both" else clauses[::2])])
    found, expected = both_ways(lambda: quiet_fit(formula, data, **LONG))
    assert_same(found, expected)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-6)
    assert_same(found.models["outcome"], expected.models["outcome"], 1e-6)


@pytest.mark.parametrize("is_blip", [True, False])
def test_a_sensitivity_analysis_is_that_of_dense_designs(is_blip):
    data = with_baseline(simulate_counts("binary", 900, censor=True) if is_blip else lifetimes(censoring="both").data)
    formula = f"Y ~ blip(A) | {models('X')}" if is_blip else f"{AFT.format('A')} | {models('L + A_lag')}"
    tables = both_ways(lambda: quiet_fit(formula, data, **LONG).sensitivity([0.02]).select_dtypes("number"))
    assert_allclose(*tables, rtol=1e-5, atol=1e-9)


def test_the_influence_on_blips_is_their_derivative():
    data = with_baseline(simulate_counts("binary", 900, censor=True))
    assert_influence_is_derivative(f"Y ~ blip(A + A:X) | {models('X')}", data, **LONG, method="dwols")


@pytest.mark.parametrize("is_blip", [True, False])
def test_no_array_of_subjects_by_sites_is_built(is_blip):
    n, n_sites = 24_000, 300
    data = simulate_counts("binary", n, periods=2, censor=True) if is_blip else lifetimes(n, censoring="both").data
    data = with_baseline(data, n_sites, 0)
    formula = f"Y ~ blip(A) | {models('X', 'site')}" if is_blip else f"{AFT.format('A')} | {models('L', 'site')}"
    tracemalloc.start()
    quiet_fit(formula, data, **LONG)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 8 * n * n_sites
