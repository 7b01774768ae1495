import copy

import numpy as np
import pytest
import torch
from torch import nn

from shuffle_fl.simulation.torch import block_updates


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(1, 3, batch_first=True)

    def forward(self, x):
        return self.lstm(x.unsqueeze(-1))[0][:, -1]


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


class Averaging(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.register_buffer("average", torch.zeros(6))

    def forward(self, x):
        self.average = 0.5 * self.average + 0.5 * x.mean(dim=0)
        return super().forward(x - self.average)


def tied():
    model = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 6))
    model[2].weight = model[0].weight
    return model


def frozen():
    return nn.Sequential(nn.Linear(6, 4).requires_grad_(False), nn.Linear(4, 3))


def convolutional():
    layers = [nn.Unflatten(1, (1, 6)), nn.Conv1d(1, 2, 3), nn.BatchNorm1d(2), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(8, 3))


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize(
    "build", [tied, frozen, convolutional, Recurrent, Averaging, lambda: Branching(6, 3)]
)
def test_a_block_equals_training_each_client_alone(build, steps):
    torch.manual_seed(0)
    model, loss = build(), nn.CrossEntropyLoss()
    inputs, targets = torch.randn(4, 5, 6), torch.randint(3, (4, 5))
    received = copy.deepcopy(model.state_dict())
    updates = block_updates(
        model, loss=loss, inputs=inputs, targets=targets, learning_rate=0.3, steps=steps
    )
    torch.testing.assert_close(model.state_dict(), received)
    assert list(updates) == [key for key, value in received.items() if value.is_floating_point()]
    for client in range(4):
        alone = copy.deepcopy(model)
        optimizer = torch.optim.SGD(alone.parameters(), lr=0.3)
        for _ in range(steps):
            optimizer.zero_grad()
            loss(alone(inputs[client]), targets[client]).backward()
            optimizer.step()
        for key, update in updates.items():
            expected = alone.state_dict()[key] - received[key]
            np.testing.assert_allclose(update[client], expected, atol=1e-5)


def test_inputs_need_a_client_axis():
    with pytest.raises(ValueError, match="clients, examples"):
        block_updates(frozen(), loss=nn.MSELoss(), inputs=torch.ones(6), targets=torch.ones(3))
