"""What each method hands to the server's optimizer, against values worked out here."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from flwr.serverapp.strategy import FedAdam, FedAvg
from scipy.stats import norm

from examples.ecg.ecg_app import client, server
from examples.ecg.ecg_app.gaussian import noise_scale
from examples.ecg.ecg_app.settings import Settings
from examples.ecg.ecg_app.strategies import make_strategy
from examples.ecg.ecg_app.task import load_task
from examples.ecg.simulate import simulate
from shuffle_fl import calibrate, epsilon
from shuffle_fl.simulation import LocalGrid

SMALL = Settings(clients=101, nodes=3, rounds=4, clipping_norm=2.5, seed=1)


def grid_for(settings, nodes=None):
    config = settings.to_run_config()
    return LocalGrid(client.app, num_nodes=nodes or settings.nodes, run_config=config)


def flat(arrays):
    return np.concatenate([array.numpy().ravel() for array in arrays.values()])


@pytest.fixture
def errors(monkeypatch):
    """Give each round's mean update minus the true one. The model is held still."""

    def run(settings):
        task = load_task(data=None, split="beat")
        torch.manual_seed(0)
        model = task.new_model()
        start, means = ArrayRecord(model.state_dict()), []

        def record_mean(self, server_round, replies):
            means.append(flat(FedAvg.aggregate_train(self, server_round, replies)[0]) - flat(start))
            return start, None

        record_mean.__module__ = FedAdam.__module__
        monkeypatch.setattr(FedAdam, "aggregate_train", record_mean)
        make_strategy(settings).start(grid_for(settings), start, settings.rounds)

        steps = []
        for i in range(settings.clients):
            loss = torch.nn.CrossEntropyLoss()(
                model(task.clients.inputs[i]), task.clients.labels[i]
            )
            step = -torch.cat([g.ravel() for g in torch.autograd.grad(loss, model.parameters())])
            clips = settings.method != "fedavg" and step.norm() > settings.clipping_norm
            steps.append((step * settings.clipping_norm / step.norm() if clips else step).numpy())
        return np.array(means) - np.mean(steps, axis=0)

    return run


def test_fedavg_takes_the_mean_of_every_clients_step(errors):
    assert np.abs(errors(replace(SMALL, method="fedavg"))).max() < 1e-6


@pytest.mark.parametrize("clipping_norm", [0.5, 2.5])
def test_the_baselines_clip_each_client(errors, monkeypatch, clipping_norm):
    monkeypatch.setattr("examples.ecg.ecg_app.strategies.noise_scale", lambda _: 0)
    monkeypatch.setattr(client, "CLIENTS_AT_ONCE", 10)
    settings = replace(SMALL, method="central", clipping_norm=clipping_norm)
    assert np.abs(errors(settings)).max() < 1e-6


@pytest.mark.parametrize(("method", "draws"), [("central", 1), ("local", 101)])
def test_the_baselines_add_fresh_noise_of_the_right_size(errors, method, draws):
    settings = replace(SMALL, method=method)
    noise = errors(settings)
    assert noise.std() == pytest.approx(noise_scale(settings) * math.sqrt(draws) / 101, rel=0.05)
    assert abs(np.corrcoef(noise)[0, 1]) < 0.15


@pytest.mark.parametrize(("budget", "rounds"), [(1, 1), (1, 200), (4, 100)])
def test_the_gaussian_noise_spends_exactly_the_budget(budget, rounds):
    scale = noise_scale(replace(SMALL, epsilon=budget, rounds=rounds))
    mu = math.sqrt(rounds) * math.dist([2.5], [-2.5]) / scale  # opposite updates in every round
    delta = norm.cdf(mu / 2 - budget / mu) - math.exp(budget) * norm.cdf(-mu / 2 - budget / mu)
    assert delta == pytest.approx(1e-6, rel=1e-4)


def test_shuffle_reports_the_epsilons_of_the_whole_run():
    run = simulate(replace(SMALL, epsilon=2, t=3, m=100))
    mechanism = {"k": run.k, "reports": 3 * 4, "delta": 1e-6}
    gamma = calibrate(clients=101, epsilon=2, **mechanism)
    assert 1.95 < run.epsilon <= 2
    assert run.local_epsilon == pytest.approx(epsilon(clients=1, gamma=gamma, **mechanism))
    assert (run.t, run.m) == (3, 100)


def test_many_reports_use_spread_and_its_epsilon():
    run = simulate(replace(SMALL, clients=2_000, epsilon=2, t="auto"))
    mechanism = {"k": run.k, "reports": run.t * 4, "delta": 1e-6, "spread": run.spread}
    gamma = calibrate(clients=2_000, epsilon=2, **mechanism)
    assert run.spread > 1
    assert run.local_epsilon == pytest.approx(epsilon(clients=1, gamma=gamma, **mechanism))


def test_many_has_the_trusted_servers_noise(errors):
    settings = replace(SMALL, t="many", rounds=20)
    assert errors(settings).std() == pytest.approx(1.01 * noise_scale(settings) / 101, rel=0.03)


def test_only_fedavg_and_the_shuffle_give_a_loss_curve_and_they_agree():
    still = replace(SMALL, clients=5_000, learning_rate=1e-9, loss_curve=True)
    fedavg, shuffle, central = (
        simulate(replace(still, method=method)) for method in ("fedavg", "shuffle", "central")
    )
    task = load_task(data=None, split="beat")
    torch.manual_seed(still.seed)
    outputs = task.new_model()(task.clients.inputs[:5_000])
    truth = torch.nn.CrossEntropyLoss()(outputs, task.clients.labels[:5_000]).item()
    assert fedavg.loss_by_round == pytest.approx([truth] * 4, rel=1e-4)
    errors = np.array(shuffle.loss_stderr_by_round)
    assert 0 < errors.max() < 0.3
    assert np.abs((np.array(shuffle.loss_by_round) - truth) / errors).max() < 5
    assert central.loss_by_round is None


def test_an_automatic_norm_follows_its_quantile():
    auto = replace(SMALL, clients=5_000, rounds=15, clipping_norm="auto")
    low, high = (simulate(replace(auto, clipping_quantile=q)) for q in (0.2, 0.95))
    assert low.clipping_norm_by_round[0] == high.clipping_norm_by_round[0] == 1
    assert 2 * low.clipping_norm_by_round[-1] < high.clipping_norm_by_round[-1]


@pytest.mark.parametrize("method", ["central", "local", "shuffle"])
def test_only_a_seed_repeats_the_noise(errors, method):
    seeded = replace(SMALL, method=method)
    assert np.array_equal(errors(seeded), errors(seeded))
    for other in (replace(seeded, seed=2), replace(seeded, seed=None)):
        assert not np.allclose(errors(other), errors(seeded))
    assert not np.allclose(errors(other), errors(other))


@pytest.mark.parametrize("method", ["central", "shuffle"])
def test_a_run_whose_nodes_fail_gives_no_scores(method):
    settings = replace(SMALL, method=method)
    with pytest.raises(RuntimeError, match="0 of 101 clients replied in round 1"):
        server.train(grid_for(settings, nodes=4), settings)


@pytest.mark.parametrize(("t", "least"), [(1, 0.92), ("many", 0.94)])
def test_shuffle_learns_real_beats(shared, t, least):
    """Always answering N scores 0.83, with a macro-F1 of 0.18."""
    run = simulate(
        Settings(data=str(shared / "data/mitdb"), clients=20_000, rounds=40, t=t, seed=0)
    )
    assert run.accuracy > least
    assert run.macro_f1 > 0.5
