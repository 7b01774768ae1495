"""The `opacus` baseline. As in Flower's example, a site runs an epoch of DP-SGD each round."""

import math
import warnings
from functools import cache

import numpy as np
import torch
from opacus import PrivacyEngine
from opacus.accountants.utils import get_noise_multiplier
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from .people import People
from .settings import DELTA, Settings

BATCHES = 4


def train_epoch(
    model: nn.Module, patients: People, settings: Settings, *, server_round: int, site: int
) -> None:
    """Train `model` in place, with noise that keeps the whole run within epsilon."""
    stream = np.random.SeedSequence(settings.seed, spawn_key=(server_round, site))
    random = torch.Generator().manual_seed(int(stream.generate_state(1)[0]))
    records = TensorDataset(torch.from_numpy(patients.inputs), torch.from_numpy(patients.labels))
    loader = DataLoader(records, batch_size=math.ceil(len(patients) / BATCHES), generator=random)
    with warnings.catch_warnings(action="ignore"):  # of its insecure generator, and of hooks
        private, optimizer, loader = PrivacyEngine().make_private(
            module=model,
            optimizer=torch.optim.SGD(model.parameters(), settings.rate(server_round), 0.9),
            data_loader=loader,
            noise_multiplier=noise_multiplier(settings.epsilon, len(loader), settings.rounds),
            max_grad_norm=settings.norm,
            noise_generator=random,
        )
        for inputs, labels in loader:
            optimizer.zero_grad()
            cross_entropy(private(inputs), labels).backward()  # type: ignore[no-untyped-call]
            optimizer.step()


@cache
def noise_multiplier(epsilon: float, batches: int, rounds: int) -> float:
    """Ask Opacus's tightest accountant, which credits its sampling of batches."""
    with warnings.catch_warnings(action="ignore"):  # of a looser bound that it only starts from
        multiplier: float = get_noise_multiplier(
            target_epsilon=epsilon,
            target_delta=DELTA,
            sample_rate=1 / batches,
            steps=batches * rounds,
            accountant="prv",
            epsilon_tolerance=epsilon / 100,
        )
    return multiplier
