"""The Gaussian mechanism of the baselines `central`, `alone` and `shared`."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.nn.functional import cross_entropy

from .people import People

Arrays = Mapping[str, NDArray[np.floating]]


def summed_steps(model: nn.Module, patients: People, *, norm: float | None) -> Arrays:
    """Add up each person's step downhill, clipped to an l2 `norm` if one is given."""

    def gain(weights: dict[str, Tensor], inputs: Tensor, label: Tensor) -> Tensor:
        return -cross_entropy(functional_call(model, weights, inputs), label)

    records = torch.from_numpy(patients.inputs), torch.from_numpy(patients.labels)
    steps = vmap(grad(gain), in_dims=(None, 0, 0))(dict(model.state_dict()), *records)
    lengths = torch.cat([rows.flatten(1) for rows in steps.values()], dim=1).norm(dim=1)
    scales = torch.ones_like(lengths) if norm is None else norm / lengths.clamp(min=norm)
    return {key: torch.tensordot(scales, rows, dims=1).numpy() for key, rows in steps.items()}


def noised(
    arrays: Arrays, deviation: float, *, seed: int | None, stream: tuple[int, ...]
) -> Arrays:
    """Add Gaussian noise. Under one `seed`, each `stream` gives independent noise."""
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))
    return {
        key: array + deviation * random.standard_normal(array.shape, dtype=np.float32)
        for key, array in arrays.items()
    }
