from dataclasses import replace

import numpy as np
import pytest
import torch
from dp_accounting import GaussianDpEvent, PoissonSampledDpEvent
from dp_accounting.pld import PLDAccountant
from flwr.app import ArrayRecord
from torch.nn.functional import cross_entropy

from examples.hospitals.benchmark.noise import NoiseMeter
from examples.hospitals.benchmark.tuning import tune
from examples.hospitals.hospitals_app import client, dp_sgd
from examples.hospitals.hospitals_app.gaussian import deviation
from examples.hospitals.hospitals_app.people import load_population
from examples.hospitals.hospitals_app.settings import DELTA, METHODS, Settings
from examples.hospitals.hospitals_app.strategies import make_strategy
from examples.hospitals.hospitals_app.task import new_model
from examples.hospitals.simulate import simulate
from shuffle_fl.simulation import LocalGrid

SMALL = Settings(people=600, sites=4, rounds=1, learning_rate=1, clipping_norm=0.5, seed=0)


def first_step(settings):
    """The model, and the flat change that one round makes to it."""
    torch.manual_seed(0)
    model = new_model()
    grid = LocalGrid(client.app, num_nodes=settings.sites, run_config=settings.to_run_config())
    after = make_strategy(settings).start(grid, ArrayRecord(model.state_dict()), 1).arrays
    changes = [after[key].numpy() - old.numpy() for key, old in model.state_dict().items()]
    return model, np.concatenate([change.ravel() for change in changes])


def each_persons_step(model):
    patients, rows = load_population(None, SMALL.people).patients, []
    for inputs, label in zip(patients.inputs, patients.labels, strict=True):
        loss = cross_entropy(model(torch.tensor(inputs)), torch.tensor(label))
        rows.append(-torch.cat([g.ravel() for g in torch.autograd.grad(loss, model.parameters())]))
    return torch.stack(rows).numpy()


def test_fedavg_over_uneven_sites_is_gradient_descent_on_everyone():
    model, step = first_step(replace(SMALL, method="fedavg", uneven=True))
    np.testing.assert_allclose(step, each_persons_step(model).mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(("method", "times"), [("central", 1), ("alone", 4)])
def test_gaussian_baselines_add_the_stated_noise_to_the_clipped_mean(method, times):
    settings = replace(SMALL, method=method, uneven=True, epsilon=8)
    runs = [first_step(replace(settings, seed=seed)) for seed in range(4)]
    rows = each_persons_step(runs[0][0])
    exact = (rows / np.maximum(1, np.linalg.norm(rows, axis=1, keepdims=True) / 0.5)).mean(axis=0)
    error = np.mean([(step - exact) ** 2 for _, step in runs])
    assert error == pytest.approx(times * deviation(settings, people=600) ** 2, rel=0.15)


def test_the_baselines_spend_their_epsilon_by_another_accountant():
    settings = replace(SMALL, rounds=5)
    replaced = GaussianDpEvent(deviation(settings, people=600) / (2 * 0.5 / 600))
    assert PLDAccountant().compose(replaced, 5).get_epsilon(DELTA) == pytest.approx(1, abs=1e-3)
    sampled = PoissonSampledDpEvent(1 / 4, GaussianDpEvent(dp_sgd.noise_multiplier(1.0, 4, 5)))
    assert 0.97 < PLDAccountant().compose(sampled, 20).get_epsilon(DELTA) <= 1


def test_opacus_adds_the_noise_that_it_was_calibrated_for():
    settings = replace(SMALL, method="opacus", rounds=5)
    steps = [first_step(replace(settings, seed=seed, epsilon=0.2))[1] for seed in range(4)]
    one_draw = dp_sgd.noise_multiplier(0.2, 4, 5) * 0.5 / (150 // 4)
    with_momentum = sum(((1 - 0.9**later) / 0.1) ** 2 for later in range(1, 5))
    variance = np.var(steps, axis=0, ddof=1).mean()
    assert variance == pytest.approx(one_draw**2 * with_momentum / settings.sites, rel=0.2)


def test_the_shuffle_learns_with_far_less_noise_than_each_site_alone():
    meter = NoiseMeter(settings := Settings(people=600, sites=10, rounds=8, epsilon=8, seed=0))
    run = simulate(settings, on_round=meter.note)
    assert 1 < np.mean(meter.ratios) < 3  # `alone` has 10
    assert run.accuracy > 0.68
    assert 7.5 < run.epsilon <= 8 < run.local_epsilon


def test_the_noise_meter_reads_one_for_a_trusted_server():
    meter = NoiseMeter(settings := replace(SMALL, method="central", rounds=4, epsilon=8))
    simulate(settings, on_round=meter.note)
    assert np.mean(meter.ratios) == pytest.approx(1, abs=0.15)


def test_a_failed_site_fails_the_run(monkeypatch):
    sites = client.load_sites(SMALL)
    monkeypatch.setattr(client, "load_sites", lambda _: sites[:-1])
    with pytest.raises(RuntimeError, match="round 1 counted 450 of 600 people"):
        simulate(replace(SMALL, method="central"))


@pytest.mark.parametrize("method", METHODS)
def test_tuning_gives_each_method_eight_trials_and_never_sees_test_people(method):
    trials = []
    tried = tune(Settings(method=method), score=lambda trial: trials.append(trial) or 0.5)
    assert len(tried) == len(trials) == 8
    assert {trial.scored_on for trial in trials} == {"public"}
