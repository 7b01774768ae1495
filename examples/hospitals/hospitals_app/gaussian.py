"""The Gaussian mechanism of the baselines `central` and `alone`."""

from collections.abc import Mapping

import numpy as np
from dp_accounting import get_sigma_gaussian
from numpy.typing import NDArray

from .settings import DELTA, Settings

Arrays = Mapping[str, NDArray[np.floating]]


def clipped_mean(updates: Arrays, *, norm: float) -> Arrays:
    """Average over the first axis, with each person's whole update clipped to an l2 norm."""
    squares = sum(np.square(rows).reshape(len(rows), -1).sum(axis=1) for rows in updates.values())
    weights = norm / np.maximum(np.sqrt(squares), norm)
    return {key: np.tensordot(weights, rows, axes=1) / len(rows) for key, rows in updates.items()}


def deviation(settings: Settings, *, people: int) -> float:
    """The least noise that makes a clipped mean of `people`, once a round, private for the run.

    Replacing a person moves the sum by up to twice the norm, and R Gaussian releases are exactly
    one with sqrt(R) times that sensitivity.
    """
    with np.errstate(all="ignore"):
        multiplier = get_sigma_gaussian(settings.epsilon, DELTA)
    return float(multiplier * 2 * settings.norm * np.sqrt(settings.rounds) / people)


def noise(like: Arrays, settings: Settings, *, people: int, stream: tuple[int, ...]) -> Arrays:
    """Draw that noise. Under one seed, each `stream` gives independent noise."""
    random = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=stream))
    scale = deviation(settings, people=people)
    return {key: scale * random.standard_normal(array.shape) for key, array in like.items()}
