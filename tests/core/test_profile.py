import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import optimize

from shuffle_fl._core import profile
from shuffle_fl._core.profile import UNIT, ceilings, project


def exact_sums(coordinates, spread):
    """List every fall of the signs, once for each coordinate, and cut the list into slices."""
    sizes = (abs(sum(signs)) for signs in itertools.product((-1, 1), repeat=spread))
    listed = [size for size in sorted(sizes, reverse=True) for _ in range(coordinates)]
    sums = list(itertools.accumulate(listed))[2**spread - 1 :: 2**spread]
    return [Fraction(total, spread * 2**spread) for total in sums]


def is_inside(row, spread):
    sums = itertools.accumulate(sorted(map(abs, row.tolist()), reverse=True))
    limits = exact_sums(len(row), spread)
    return all(Fraction(total, UNIT) <= limit for total, limit in zip(sums, limits, strict=True))


@pytest.mark.parametrize(("coordinates", "spread"), [(1, 2), (3, 4), (7, 9), (16, 4), (50, 5)])
def test_the_ceilings_are_the_profile_rounded_down(coordinates, spread):
    for ours, exact in zip(
        ceilings(coordinates, spread), exact_sums(coordinates, spread), strict=True
    ):
        assert 0 <= exact * UNIT - int(ours) <= 1


@settings(max_examples=150)
@given(
    st.sampled_from([np.float16, np.float32, np.float64]).flatmap(
        lambda kind: arrays(kind, array_shapes(min_dims=2, max_dims=2, max_side=9))
    )
    | arrays(np.float64, (3, 12), elements=st.floats(-1, 1)),
    st.integers(2, 7),
)
def test_no_input_gets_past_the_profile_and_each_row_is_projected_alone(rows, spread):
    with np.errstate(all="raise"):
        held = project(rows, spread)
    for given_row, row in zip(rows, held, strict=True):
        assert is_inside(row, spread)
        assert np.isfinite(given_row).all() or not row.any()
        assert np.abs(row - project(given_row[np.newaxis], spread)[0]).max() <= 8


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_nearest_point_inside(seed):
    row, spread = np.random.default_rng(seed).uniform(-1, 1, 5), 6
    subsets = np.array(list(itertools.product((0, 1), repeat=5))[1:])
    limits = np.array(exact_sums(5, spread), float)[subsets.sum(axis=1) - 1]
    nearest = optimize.minimize(
        lambda sizes: np.square(sizes - np.abs(row)).sum(),
        np.zeros(5),
        constraints=optimize.LinearConstraint(subsets, ub=limits),
        tol=1e-12,
    )
    held = project(row[np.newaxis], spread)[0]
    np.testing.assert_allclose(held / UNIT, np.sign(row) * nearest.x, atol=1e-5)


def test_a_row_that_is_inside_stays():
    rows = np.array([[0.3, -0.2, 0.1, 0.0], [0.01, 0.0, 0.0, -0.02]])
    np.testing.assert_allclose(project(rows, 9) / UNIT, rows, atol=1 / UNIT)


def test_the_last_check_holds_even_if_the_regression_does_nothing(monkeypatch):
    monkeypatch.setattr(profile, "_lowered", lambda held, *_: held)
    (row,) = project(np.array([[1.0, -1, 0.5, 0.9]]), 5)
    assert row.all()
    assert is_inside(row, 5)
