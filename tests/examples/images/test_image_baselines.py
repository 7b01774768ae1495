from dataclasses import replace

import numpy as np
import pytest
import torch
from dp_accounting import GaussianDpEvent, PoissonSampledDpEvent
from dp_accounting.pld import PLDAccountant
from torch.nn.utils import parameters_to_vector

from examples.images import baselines
from examples.images.images_app import data
from examples.images.images_app.settings import CLIPPING_NORM, DELTA, Settings
from examples.images.images_app.task import batch_loss, new_model

ONE_STEP = Settings(people=150, sites=4, rounds=1, sample_rate=1.0, learning_rate=1.0, epsilon=8)


def flat(tensors):
    return parameters_to_vector(tensors).detach().numpy()


def clipped_mean(model, people):
    rows = np.array(
        [
            flat(torch.autograd.grad(batch_loss(model, people[n : n + 1]), model.parameters()))
            for n in range(len(people))
        ]
    )
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / np.maximum(1, norms / CLIPPING_NORM)).mean(axis=0)


def test_the_network_is_the_published_one():
    assert len(flat(new_model().parameters())) == 26_010


def test_without_noise_a_step_is_the_clipped_mean_of_plain_gradients():
    model = new_model()
    before, exact = flat(model.parameters()), clipped_mean(model, data.training_set(ONE_STEP))
    with pytest.warns(UserWarning):
        baselines._descend(model, ONE_STEP, 0.0, lambda _: None)
    np.testing.assert_allclose(before - flat(model.parameters()), exact, atol=1e-6)


@pytest.mark.parametrize(("method", "times"), [("central", 1), ("alone", 4)])
def test_the_noise_drawn_gives_the_stated_epsilons_by_another_accountant(method, times):
    torch.manual_seed(0)
    model = new_model()
    before, exact = flat(model.parameters()), clipped_mean(model, data.training_set(ONE_STEP))
    settings = replace(ONE_STEP, sample_rate=0.99)
    run = baselines.train(model, settings, method=method, on_round=lambda _: None)
    drawn = np.std(before - flat(model.parameters()) - exact) * 0.99 * 150 / CLIPPING_NORM
    assert drawn == pytest.approx(run.noise_multiplier, rel=0.02)

    def epsilon(multiplier):
        event = PoissonSampledDpEvent(0.99, GaussianDpEvent(multiplier))
        return PLDAccountant(value_discretization_interval=1e-3).compose(event).get_epsilon(DELTA)

    assert 0.99 * run.epsilon < epsilon(run.noise_multiplier) <= run.epsilon
    assert 7.9 < epsilon(run.noise_multiplier / times**0.5) <= 8
    assert run.local_epsilon == (pytest.approx(7.99, abs=0.01) if method == "alone" else None)


def test_sites_share_out_the_pooled_images():
    settings = replace(ONE_STEP, people=10)
    sites = [data.training_set(settings, site).tensors[0] for site in range(4)]
    assert list(map(len, sites)) == list(map(settings.declared, range(4))) == [3, 3, 2, 2]
    pooled = data.training_set(settings).tensors[0]
    assert torch.equal(torch.cat(sites).unique(dim=0), pooled.unique(dim=0))
