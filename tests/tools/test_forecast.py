import math

import numpy as np
import pytest
from dp_accounting import GaussianDpEvent
from dp_accounting.pld import PLDAccountant
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl import epsilon, forecast
from shuffle_fl._core.coins import coins_for
from shuffle_fl._protocol import fourier
from shuffle_fl._protocol.encoder import decode, encode
from shuffle_fl._protocol.geometry import Geometry
from shuffle_fl._tools.forecast import noise_curves
from shuffle_fl._tuning.search import Problem, Tuning, make_plan
from shuffle_fl.simulation import LocalGrid
from tests.flower import shifting, zeros

BUDGET = {"epsilon": 2.0, "delta": 1e-6}


@pytest.mark.parametrize("choices", [{"max_t": 5}, {"t": "auto", "max_t": 30, "k": 2, "m": 5}])
def test_a_strategy_makes_the_same_plan_from_the_arguments_and_from_the_line(choices):
    arguments = {**BUDGET, "clipping_norm": 0.5, **choices}
    result = forecast(clients=40, parameters=12, rounds=2, **arguments)
    for strategy in [ShuffleFedAvg(min_cohort=40, **arguments), eval(result.strategy)]:
        grid = LocalGrid(shifting(0.1), num_nodes=40)
        run = strategy.start(grid=grid, initial_arrays=zeros(12), num_rounds=2)
        metrics = run.train_metrics_clientapp[2]
        for key in ["gamma", "k", "t", "epsilon", "local_epsilon", "upload_bytes"]:
            assert metrics[key] == getattr(result, key)
        assert metrics["predicted_noise"] == result.predicted_noise


@pytest.mark.parametrize(("t", "k", "m"), [(1, 1, None), (50, 1, None), (4, 1, 30), (1, 4, None)])
def test_predicted_noise_matches_the_measured_noise(t, k, m):
    clients, d, rounds = 600, 64, 60
    result = forecast(
        clients=clients,
        parameters=d,
        rounds=rounds,
        clipping_norm=3,
        t=t,
        max_t=2,
        k=k,
        m=m,
        **BUDGET,
    )
    geometry = Geometry(layout=(("w", (d,)),), clipping_norm=3.0, m=m)
    problem = Problem(geometry=geometry, clients=clients, rounds=rounds, **BUDGET)
    plan = make_plan(problem, Tuning(result.k, result.t, result.gamma, math.nan), seed=0)
    # Updates past the clipping norm, in opposite pairs: clipping leaves their mean at zero.
    half = np.random.default_rng(0).normal(size=(clients // 2, geometry.kept))
    if m:
        half = np.array([fourier.restore(row, geometry.bands) for row in half])
    rows, coins = np.vstack([half, -half]), coins_for(0)
    errors = [decode(encode([rows], plan, r, coins), plan, r) for r in range(1, rounds + 1)]
    measured = math.sqrt(np.square(errors).sum(axis=1).mean())
    # The standard error is under 2%. With finer levels, the worst case is a little above this data.
    assert (0.94 if k == 1 else 0.88) < measured / result.predicted_noise < 1.06


def test_trusted_server_spends_exactly_the_budget():
    result = forecast(clients=1000, parameters=50, m=25, rounds=10, k=1, **BUDGET)
    trusted = result.methods["trusted_server"].noise_ratio
    on_the_sum = trusted / math.sqrt(25) * 1000
    accountant = PLDAccountant().compose(GaussianDpEvent(on_the_sum / 2), 10)
    assert accountant.get_epsilon(1e-6) == pytest.approx(2, rel=1e-3)
    assert trusted < result.methods["auto"].noise_ratio < result.noise_ratio


def test_paper_shares_the_budget_among_rounds_or_says_why_it_cannot_run():
    arguments = {"parameters": 4, "rounds": 4, "k": 1, "max_t": 2, **BUDGET}
    paper = forecast(clients=100_000, **arguments).methods["paper"]
    assert paper.gamma == pytest.approx(4 * 14 * math.log(2 / 0.25e-6) / 0.5**2 / 99_999)
    assert epsilon(clients=100_000, gamma=paper.gamma, reports=4, delta=1e-6) <= paper.epsilon
    refused = forecast(clients=100, **arguments).methods["paper"]
    assert (refused.gamma, refused.noise_ratio) == (None, None)
    assert "must be below 1" in refused.refusal


@pytest.mark.parametrize("choices", [{"max_t": 1}, {"t": "auto", "k": 1}])
def test_clients_needed_are_enough_and_a_tenth_fewer_are_not(choices):
    arguments = {"parameters": 10, "rounds": 1, **BUDGET, **choices}
    solved = forecast(noise=0.2, **arguments)
    fewer = forecast(clients=int(0.9 * solved.clients), noise=0.2, **arguments)
    assert solved.noise_ratio <= 0.2 < fewer.noise_ratio
    assert fewer.clients < fewer.clients_needed == solved.clients_needed == solved.clients


def test_curves_pass_through_the_forecast():
    result = forecast(clients=300, parameters=10, rounds=3, t=2, max_t=2, k=1, **BUDGET)
    curves = noise_curves(result, [30, 300], epsilon=2.0, paper_k=1)
    assert curves["t = 2, k = 1"][0] > curves["t = 2, k = 1"][1] == result.noise_ratio
    assert curves["trusted_server"][1] == result.methods["trusted_server"].noise_ratio


def test_needs_clients_or_noise():
    with pytest.raises(ValueError, match="give clients"):
        forecast(parameters=10, rounds=1, **BUDGET)
