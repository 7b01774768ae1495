"""`tied=` and `variances=`, from each strategy to its clients and back."""

import numpy as np
import pytest
import torch
from flwr.client import NumPyClient
from flwr.common import ndarrays_to_parameters
from flwr.serverapp.strategy import FedAvgM
from shuffle_fl.strategies import ShuffleAggregation, ShuffleFedAvg, legacy
from torch import nn

from shuffle_fl.simulation import LocalGrid
from tests.flower import BUDGET, PRECISE, app_of, arrays_of, record
from tests.strategies.test_legacy import fit, grid_of

OVERWHELMING = BUDGET | {"clipping_norm": 100.0}


def through_messages(strategy_of):
    def train(arrays, change, **arguments):
        app = app_of(lambda sent, _: dict(zip(sent, change(list(sent.values())), strict=True)))
        model = record({str(index): array for index, array in enumerate(arrays)})
        result = strategy_of(**arguments).start(LocalGrid(app, num_nodes=5), model, 2)
        return list(arrays_of(result.arrays).values())

    return train


def through_legacy(arrays, change, **arguments):
    class Client(NumPyClient):
        def fit(self, parameters, config):
            return change(parameters), 1, {}

    models = []
    strategy = legacy.ShuffleFedAvg(
        num_rounds=2,
        initial_parameters=ndarrays_to_parameters(arrays),
        evaluate_fn=lambda _, model, __: models.append(model),
        **arguments,
    )
    fit(strategy, grid_of(Client))
    return models[-1]


@pytest.fixture(
    params=[
        through_messages(ShuffleFedAvg),
        through_messages(lambda **arguments: ShuffleAggregation(FedAvgM(), **arguments)),
        through_legacy,
    ],
    ids=["fedavg", "aggregation", "legacy"],
)
def train(request):
    return request.param


@pytest.mark.parametrize("trainable", [None, "!1"])
def test_a_tied_model_learns_and_is_clipped_once(train, trainable):
    model = nn.Sequential(nn.Embedding(2, 2), nn.Linear(2, 2, bias=False))
    model[1].weight = model[0].weight
    initial = [value.numpy().copy() for value in model.state_dict().values()]

    def change(arrays):
        # Loading keeps the last of the tied keys, so a stale copy would undo each round.
        model.load_state_dict(dict(zip(model.state_dict(), map(torch.tensor, arrays), strict=True)))
        model[0].weight.data += 0.48  # a norm of 0.96, and of 1.36 if counted twice
        return [value.numpy().copy() for value in model.state_dict().values()]

    embed, head = train(initial, change, **PRECISE, tied={"1": "0"}, trainable=trainable)
    np.testing.assert_array_equal(head, embed)
    np.testing.assert_allclose(embed, initial[0] + 0.96, atol=0.08)


def test_a_wrong_tie_is_refused_before_any_client_is_asked(train):
    asked = []
    with pytest.raises(ValueError, match="initial values differ"):
        train([np.zeros(2), np.ones(2)], asked.append, **BUDGET, tied={"1": "0"})
    assert not asked


@pytest.mark.parametrize(
    ("variances", "positive"), [(None, [1, 7]), ("4", [1, 4, 7]), (["!1", "4"], [4, 7])]
)
def test_keras_variances_survive_overwhelming_noise(train, variances, positive):
    zeros, ones = np.zeros(50), np.ones(50)
    arrays = [zeros, ones, np.array(0), np.zeros((1, 50)), ones, zeros, zeros, ones]
    result = train(arrays, list, **OVERWHELMING, variances=variances)
    assert [index for index, array in enumerate(result) if array.min() > 0] == positive
