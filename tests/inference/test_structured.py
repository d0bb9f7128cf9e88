"""Structured matrices against the arrays that they stand for, which are built here by plain indexing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from causalregimes._inference.newton import invert
from causalregimes._inference.staggered import widened
from causalregimes._inference.structured.conditioning import conditioned_parts, conditioner_by_parts
from causalregimes._inference.structured.implicit import Identity, postponed
from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.structured.parts import Columns, Indexed
from causalregimes._inference.structured.sums import SubjectSums
from causalregimes._inference.variance.sample import Sample

SEEDS, SIZES = st.integers(0, 10**6), st.sampled_from([0, 1, 7, 60, 300])


def pair(tables, size, rows=None):
    """A structured matrix and its array. One seed makes the tables, and another the rows."""
    random, of_rows = np.random.default_rng(tables), np.random.default_rng([tables, rows or 0])
    parts, lines = [], []
    for kind in random.integers(0, 3, random.integers(1, 5)):
        factors = of_rows.normal(size=size) if random.random() < 0.4 else None
        n_keys, n_lines = random.choice([1, 3, 40, 700]), random.choice([1, 3, 11])
        if kind == 0:
            columns = [of_rows.normal(size=size), of_rows.random(size) < 0.5, of_rows.integers(0, 99, size, np.int8)]
            table = random.normal(size=(n_lines, 3))
            parts.append(Columns(table, columns, None, factors))
            plain = table @ np.array(columns, float)
        else:
            table = random.normal(size=(n_lines, n_keys)) if kind == 1 else np.eye(n_keys + 1)[1:12] * 1.5
            index = np.arange(size) % table.shape[1]
            index = of_rows.permutation(index) if random.random() < 0.5 else index
            parts.append(Indexed(table if kind == 1 else csr_array(table), index, factors))
            plain = table[:, index]
        lines.append(plain * (1 if factors is None else factors))
    return Structured(tuple(parts), size), np.vstack(lines)


def same(ours, expected):
    assert ours.shape == expected.shape
    assert_allclose(np.asarray(ours), expected, rtol=1e-9, atol=1e-8)


@given(SEEDS, SEEDS, SIZES)
def test_products_equal_those_of_the_array(seed, other_seed, size):
    (x, plain), (other, other_plain) = pair(seed, size), pair(other_seed, size)
    random = np.random.default_rng(seed)
    a, b, weights = random.normal(size=(3, len(x))), random.normal(size=(size, 2)), random.normal(size=size)
    for expression in (
        lambda x, _: a @ x,
        lambda x, _: a[0] @ (x / 3),
        lambda x, _: (weights * x) @ b,
        lambda x, _: -x @ weights,
        lambda x, _: b.T @ x.T,
        lambda x, _: x.T @ a.T,
        lambda x, _: (x * weights) @ x.T,
        lambda x, other: (x * weights) @ (other * b[:, 0]).T,
        lambda x, _: x + x,
    ):
        same(expression(x, other), expression(plain, other_plain))


@given(SEEDS, SIZES.filter(bool))
def test_choosing_and_stacking_keep_the_structure(seed, size):
    x, plain = pair(seed, size)
    random = np.random.default_rng(seed)
    rows, line, places = random.integers(0, size, 9), random.normal(size=size), random.permutation(2 * size)[:size]
    for expression in (
        lambda x: (x * line)[:, rows][:, 2:][:, [1, 0]],
        lambda x: x[:, 1:].compress(line[1:] > 0, axis=1),
        lambda x: x[1:-1],
        lambda x: np.vstack([x * line, line, x[:1]]),
        lambda x: widened(x, places, 2 * size),
    ):
        ours, expected = expression(x), expression(plain)
        assert isinstance(ours, Structured)
        same(ours, expected)
        same(ours @ ours.T, expected @ expected.T)
    ours = -Identity(len(x)) @ x
    assert isinstance(ours, Structured)
    same(ours, -plain)


@given(SEEDS, st.booleans())
def test_sums_by_subject_and_their_covariance_equal_those_of_the_arrays(seed, is_clustered):
    random = np.random.default_rng(seed)
    expected = np.zeros((len(pair(seed, 1)[0]), 50))
    sums = SubjectSums(*expected.shape)
    for step, size in enumerate([50, 50, 41, 3]):
        x, plain = pair(seed, size, rows=step)
        sums.add(x)
        expected[:, :size] += plain
    rows, b, a = random.integers(0, 50, 9), random.normal(size=(50, 2)), random.normal(size=(4, len(sums)))
    same(sums[:, rows], expected[:, rows])
    same(sums @ b, expected @ b)
    weights, units = random.random(50), np.arange(50) % 7 if is_clustered else random.permutation(50)
    shares = (a @ expected * weights) @ (units[:, None] == np.unique(units))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("causalregimes._inference.variance.sample._AT_ONCE", 60)
        same(Sample(weights, units, is_clustered).covariance(postponed(a, sums)), shares @ shares.T)


@given(SEEDS)
def test_the_later_of_two_aliased_terms_goes_across_parts_and_a_nearly_aliased_one_stays(seed):
    random, size = np.random.default_rng(seed), 900
    subject, site_of = np.arange(size) % 300, np.arange(300) % 12
    year, beds, age = 2000.0 + np.arange(size) // 300, random.normal(size=12), random.normal(60, 9, 300)
    nearly = age[subject] + 0.02 * random.normal(size=size)
    written = Structured(
        (
            Columns(np.eye(5), [np.ones(size), year, year**2, age[subject] + year, nearly]),
            Indexed(csr_array(np.eye(12)[1:]), site_of[subject]),
            Indexed(np.array([beds[site_of], age, 0 * age]), subject),
        ),
        size,
    )
    terms = [np.array([0, 1, 2, 17, 18]), np.arange(3, 14), np.array([14, 15, 16])]
    conditioner = conditioner_by_parts(written, terms, True, None)
    assert np.flatnonzero(~conditioner.kept).tolist() == [14, 16, 17]
    plain = np.asarray(written)[np.argsort(np.concatenate(terms))]
    x = np.asarray(conditioned_parts(written, terms, conditioner))
    assert_allclose(x, conditioner.transform @ plain, atol=1e-6)
    assert_allclose(np.square(x).mean(axis=1), 1, rtol=1e-6)
    assert not conditioner.extrapolates(plain).any()
    plain[14, 5] += 1
    assert conditioner.extrapolates(plain).nonzero()[0].tolist() == [5]


@given(SEEDS, st.sampled_from(["levels", "slopes", "absent", "no reference"]))
def test_the_information_of_many_levels_is_inverted(seed, kind):
    random, size = np.random.default_rng(seed), 1500
    site, covariate, weights = np.arange(size) % 130, random.normal(size=size), random.random(size)
    indicators = np.eye(130)[1:, site]
    x = np.vstack([np.ones(size), covariate, indicators, *([indicators * covariate] * (kind == "slopes"))])
    weights *= site != {"absent": 5, "no reference": 0}.get(kind, -1)
    information = (x * weights) @ x.T
    inverse, y = invert(information), random.normal(size=size)
    fitted = np.linalg.lstsq((x * weights**0.5).T, y * weights**0.5, rcond=None)[0] @ x
    ours = inverse @ (x @ (weights * y)) @ x
    assert_allclose(ours[weights > 0], fitted[weights > 0], atol=1e-7)
    assert np.abs(ours).max() < 50
