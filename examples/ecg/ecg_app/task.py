"""The learning task: the model, and the examples that it is trained and scored on."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import nn

from .beats import CLASSES
from .features import features
from .settings import Settings
from .sources import load_beats
from .split import assign_roles

HIDDEN_UNITS = 24


@dataclass(frozen=True)
class Examples:
    """Model inputs and class labels, one row a beat."""

    inputs: torch.Tensor
    labels: torch.Tensor


@dataclass(frozen=True)
class Task:
    """Row i of `clients` is the one beat that client i holds."""

    clients: Examples
    validation: Examples
    test: Examples

    @property
    def parameters(self) -> int:
        """The model's size."""
        return sum(parameter.numel() for parameter in self.new_model().parameters())

    def new_model(self) -> nn.Module:
        """Return an untrained classifier. It is small, since every parameter gets noise."""
        return nn.Sequential(
            nn.Linear(self.test.inputs.shape[1], HIDDEN_UNITS),
            nn.Tanh(),
            nn.Linear(HIDDEN_UNITS, len(CLASSES)),
        )


def task_of(settings: Settings) -> Task:
    """The task that `settings` choose."""
    kind = settings.features or ("record" if settings.split == "ds2" else "beat")
    return load_task(
        data=settings.data, split=settings.split, scored_on=settings.scored_on, kind=kind
    )


@lru_cache(maxsize=2)
def load_task(*, data: str | None, split: str, scored_on: str = "test", kind: str = "beat") -> Task:
    """Load and split the beats, once a process."""
    beats = load_beats(data)
    roles = assign_roles(beats, split=split, scored_on=scored_on)
    inputs = features(beats, public=roles.public, kind=kind)
    return Task(
        *(
            Examples(torch.from_numpy(inputs[rows]), torch.from_numpy(beats.labels[rows]))
            for rows in (roles.clients, roles.validation, roles.test)
        )
    )
