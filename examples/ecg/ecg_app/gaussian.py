"""The Gaussian mechanism of the two private baselines, `central` and `local`."""

import math
from collections.abc import Mapping

import numpy as np
from dp_accounting import get_sigma_gaussian
from numpy.typing import NDArray

from .settings import DELTA, Settings

Arrays = dict[str, NDArray[np.floating]]


def noise_scale(settings: Settings) -> float:
    """The standard deviation that makes one sum of clipped updates a round private for the run.

    It is exact: R Gaussian releases equal one with sqrt(R) times the sensitivity, and replacing
    a client moves a sum by up to twice the clipping norm.
    """
    sensitivity = 2 * float(settings.clipping_norm) * math.sqrt(settings.rounds)
    with np.errstate(all="ignore"):
        return sensitivity * float(get_sigma_gaussian(settings.epsilon, DELTA))


def clipped_sum(updates: Mapping[str, NDArray[np.floating]], *, clipping_norm: float) -> Arrays:
    """Sum over the first axis, with each client's whole update clipped to an l2 norm."""
    rows = [array.reshape(len(array), -1) for array in updates.values()]
    norms = np.sqrt(sum(np.einsum("ij,ij->i", row, row) for row in rows))
    factors = clipping_norm / np.maximum(norms, clipping_norm)
    return {key: np.tensordot(factors, array, axes=1) for key, array in updates.items()}


def noise_like(arrays: Arrays, *, scale: float, seed: int | None, stream: list[int]) -> Arrays:
    """Draw Gaussian noise. Under one seed, each `stream` gives independent noise."""
    random = np.random.default_rng(None if seed is None else [seed, *stream])
    return {key: random.normal(0, scale, array.shape) for key, array in arrays.items()}
