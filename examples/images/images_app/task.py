"""The network of Tramer and Boneh (ICLR 2021), its loss and its score."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset


def new_model() -> nn.Module:
    """Return an untrained network of 26,010 parameters."""
    return nn.Sequential(
        nn.Conv2d(1, 16, kernel_size=8, stride=2, padding=2),
        nn.Tanh(),
        nn.MaxPool2d(2, stride=1),
        nn.Conv2d(16, 32, kernel_size=4, stride=2),
        nn.Tanh(),
        nn.MaxPool2d(2, stride=1),
        nn.Flatten(),
        nn.Linear(32 * 4 * 4, 32),
        nn.Tanh(),
        nn.Linear(32, 10),
    )


def batch_loss(model: nn.Module, batch: Sequence[Tensor]) -> Tensor:
    """The body of an ordinary training loop."""
    images, labels = batch
    return cross_entropy(model(images), labels)


@torch.no_grad()
def accuracy(model: nn.Module, dataset: TensorDataset) -> float:
    """The share of `dataset` that the model labels rightly."""
    images, labels = dataset.tensors
    predictions = torch.cat([model(part).argmax(dim=1) for part in torch.split(images, 500)])
    return int((predictions == labels).sum()) / len(labels)
