import csv
import math

import numpy as np
import pytest
from dp_accounting.pld import pld_pmf
from hypothesis import given
from hypothesis import strategies as st

from shuffle_fl import calibrate, epsilon
from shuffle_fl._core.composition import connect_the_dots
from shuffle_fl._core.pair import Losses
from tests import oracles

gammas = st.floats(-7, 5).map(lambda log_odds: 1 / (1 + math.exp(-log_odds)))
levels = st.sampled_from([1, 2, 3, 7, 15])


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@pytest.mark.parametrize("table", ["epsilon.csv", "spread.csv"])
def test_reference_values(shared, table):
    with (shared / "reference" / table).open() as file:
        rows = [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]
    assert len(rows) > 5
    for row in rows:
        expected = row.pop("epsilon")
        assert 0.999 * expected <= epsilon(**row) <= 1.02 * expected


@given(st.integers(2, 80), gammas, levels, st.integers(1, 20), powers(-9, -2))
def test_small_cohorts_match_the_enumerated_pair(clients, gamma, k, reports, delta):
    lower, upper = oracles.pair_epsilon_bounds(clients, gamma, k, reports, delta, points=2**18)
    ours = epsilon(clients=clients, gamma=gamma, k=k, reports=reports, delta=delta)
    assert lower <= ours <= 1.02 * upper + 1e-9


@pytest.mark.parametrize(("clients", "gamma", "k"), [(800, 0.9, 1), (700, 0.9, 5), (900, 0.02, 15)])
def test_bucketed_cohorts_match_the_enumerated_pair(clients, gamma, k):
    exact = oracles.solve(*oracles.pair_losses(clients, gamma, k), 1e-6)
    assert exact <= epsilon(clients=clients, gamma=gamma, k=k, delta=1e-6) <= 1.02 * exact


@given(gammas, levels, powers(0, 3.5).map(int), powers(-15, -2))
def test_local_epsilon_matches_the_closed_form(gamma, k, reports, delta):
    exact = oracles.local_epsilon(gamma, k, reports, delta)
    ours = epsilon(clients=1, gamma=gamma, k=k, reports=reports, delta=delta)
    assert exact <= ours <= 1.02 * exact + 1e-9


@pytest.mark.parametrize("delta", [1e-6, 1e-12, 1e-20])
@pytest.mark.parametrize("gamma", [1e-4, 0.5, 0.999])
def test_a_million_reports_neither_overflow_nor_drown_in_rounding(gamma, delta):
    exact = oracles.local_epsilon(gamma, 1, 10**6, delta)
    assert exact <= epsilon(clients=1, gamma=gamma, reports=10**6, delta=delta) <= 1.02 * exact


@given(powers(0.5, 7).map(int), powers(-0.5, 1.6), levels, powers(3, 6).map(int), powers(-12, -4))
def test_thin_blankets_over_many_reports_match_the_inverted_transform(
    clients, blanket, k, reports, delta
):
    gamma = blanket / (blanket + clients)
    exact = oracles.many_reports_epsilon(clients, gamma, k, reports, delta)
    ours = epsilon(clients=clients, gamma=gamma, k=k, reports=reports, delta=delta)
    assert 0.99999 * exact <= ours <= 1.02 * exact


@given(powers(6, 7).map(int), st.floats(0.1, 0.99), levels, powers(0, 6).map(int), powers(-12, -6))
def test_large_cohorts_match_the_gaussian_limit(clients, gamma, k, reports, delta):
    limit = oracles.gaussian_limit(clients, gamma, k, reports, delta)
    ours = epsilon(clients=clients, gamma=gamma, k=k, reports=reports, delta=delta)
    assert 0.9999 * limit <= ours <= 1.02 * limit


@given(powers(0, 7).map(int), powers(-1.5, 1.3), levels, powers(0, 6).map(int), powers(-10, -4))
def test_calibration_never_overshoots_and_wastes_little(clients, target, k, reports, delta):
    fixed = {"clients": clients, "k": k, "reports": reports, "delta": delta}
    gamma = calibrate(epsilon=target, **fixed)
    assert epsilon(gamma=gamma, **fixed) <= target
    smaller = gamma - 0.02 * gamma * (1 - gamma)
    assert epsilon(gamma=smaller, **fixed) > target


spreads = st.sampled_from([2, 3, 25, 64, 256])


@given(powers(0, 3.3).map(int), gammas, spreads, st.integers(1, 20), powers(-9, -3))
def test_spread_matches_the_enumerated_pair(clients, gamma, spread, reports, delta):
    lower, upper = oracles.pair_epsilon_bounds(clients, gamma, 1, reports, delta, 2**18, spread)
    ours = epsilon(clients=clients, gamma=gamma, reports=reports, delta=delta, spread=spread)
    assert lower <= ours <= 1.02 * upper + 1e-9


@pytest.mark.parametrize(
    ("clients", "gamma", "spread"),
    [(1, 0.95, 25), (600, 0.96, 25), (500, 0.3, 9), (10**5, 1e-4, 64)],
)
def test_spread_over_many_reports_matches_the_inverted_transform(clients, gamma, spread):
    exact = oracles.many_reports_epsilon(clients, gamma, 1, 10**6, 1e-8, spread)
    ours = epsilon(clients=clients, gamma=gamma, reports=10**6, delta=1e-8, spread=spread)
    assert 0.99999 * exact <= ours <= 1.02 * exact


@given(powers(0, 6).map(int), powers(-1.5, 1.3), spreads, powers(0, 6).map(int))
def test_calibration_under_spread_never_overshoots(clients, target, spread, reports):
    fixed = {"clients": clients, "spread": spread, "reports": reports, "delta": 1e-6}
    assert epsilon(gamma=calibrate(epsilon=target, **fixed), **fixed) <= target


def test_spread_needs_two_levels():
    with pytest.raises(ValueError, match="needs k=1"):
        epsilon(clients=10, gamma=0.5, k=2, spread=4, delta=1e-6)


def test_the_grid_is_dp_accountings_connect_the_dots():
    values, masses = oracles.pair_losses(12, 0.4, 2)
    grid, ours = connect_the_dots(Losses(values, masses, 0.0), 0.05)
    deltas = [masses @ np.maximum(-np.expm1(point - values), 0) for point in grid]
    theirs = pld_pmf.create_pmf_pessimistic_connect_dots(0.05, np.rint(grid / 0.05), deltas)
    for target in (0.3, 1e-2, 1e-4):
        assert oracles.solve(grid, ours, target) == pytest.approx(
            theirs.get_epsilon_for_delta(target)
        )


def test_the_ends_of_gamma():
    assert epsilon(clients=100, gamma=0, delta=1e-6) == math.inf
    assert epsilon(clients=100, gamma=1, delta=1e-6) == 0
    assert epsilon(clients=1, gamma=1e-200, delta=1e-6) == pytest.approx(math.log(2e200))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("epsilon", value) for value in (0, -1, math.nan, math.inf, "1", True)],
        *[("delta", value) for value in (0, 1, math.nan, 1e-300)],
        *[("clients", value) for value in (0, 1.5, math.inf, 10**10)],
        *[("k", value) for value in (0, 256)],
        *[("spread", value) for value in (0, 257, 1.5, "auto")],
        *[("reports", value) for value in (0, 10**8)],
    ],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        calibrate(**{"clients": 10, "epsilon": 1, "delta": 1e-6, name: value})


@pytest.mark.parametrize("gamma", [-0.1, 1.1, math.nan])
def test_bad_gamma_is_named(gamma):
    with pytest.raises(ValueError, match=r"^gamma "):
        epsilon(clients=10, gamma=gamma, delta=1e-6)
