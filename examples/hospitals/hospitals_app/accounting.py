"""How much noise each baseline adds, and the epsilon that it has against each party.

A multiplier is the standard deviation of the noise on a sum of gradients, in clipping norms.
"""

import math
from functools import cache
from typing import NamedTuple

import dp_accounting as dp
import numpy as np
from dp_accounting.pld import PLDAccountant
from scipy.optimize import brentq

from .settings import DELTA, Neighbours, Settings

BATCHES = 4  # in an epoch of `opacus`
SENSITIVITY = {"add-remove": 1, "replace": 2}
RELATION = {
    "add-remove": dp.NeighboringRelation.ADD_OR_REMOVE_ONE,
    "replace": dp.NeighboringRelation.REPLACE_ONE,
}


class Epsilons(NamedTuple):
    """One person's, against each party. None is no guarantee."""

    model: float | None
    other_site: float | None
    server: float | None


def trusted_multiplier(settings: Settings) -> float:
    """The least noise that makes a clipped sum, once a round, private for the run."""
    return _calibrate_once(settings.epsilon) * _moved(settings)


def site_multiplier(settings: Settings) -> float:
    """What each site adds under `alone`, `shared` or `opacus`."""
    if settings.method == "opacus":
        return _calibrate_sampled(settings.epsilon, settings.rounds, settings.neighbours)
    shares = settings.sites if settings.method == "shared" else 1
    return trusted_multiplier(settings) / math.sqrt(shares)


def baseline_epsilons(settings: Settings) -> Epsilons:
    """Every site's noise counts, but for what the party can subtract, or sees past."""
    if settings.method == "fedavg":
        return Epsilons(None, None, None)
    if settings.method == "central":
        return Epsilons(settings.epsilon, settings.epsilon, None)
    hidden_by = settings.sites, max(settings.sites - 1, 1), 1
    return Epsilons(*(_epsilon(settings, hidden_by=sites) for sites in hidden_by))


def _moved(settings: Settings) -> float:
    """R Gaussian releases are exactly one with sqrt(R) times the sensitivity."""
    return SENSITIVITY[settings.neighbours] * math.sqrt(settings.rounds)


def _epsilon(settings: Settings, *, hidden_by: int) -> float:
    if hidden_by == (settings.sites if settings.method == "shared" else 1):
        return settings.epsilon  # as calibrated
    own = site_multiplier(settings)
    if settings.method == "opacus":
        # A site trains on from its own earlier steps, which can magnify them without bound. So
        # only a round's last step is a plain sum over the sites, with all their noise on it.
        steps = (own,) * (BATCHES - 1) + (own * math.sqrt(hidden_by),)
        return _sampled_epsilon(steps, settings.rounds, settings.neighbours, near=settings.epsilon)
    with np.errstate(all="ignore"):
        return float(dp.get_epsilon_gaussian(own * math.sqrt(hidden_by) / _moved(settings), DELTA))


@cache
def _calibrate_once(epsilon: float) -> float:
    with np.errstate(all="ignore"):
        return float(dp.get_sigma_gaussian(epsilon, DELTA))


@cache
def _calibrate_sampled(epsilon: float, rounds: int, neighbours: Neighbours) -> float:
    """Opacus's own accountants know only adding or removing. This one is no looser there."""

    def excess(log_multiplier: float) -> float:
        steps = (math.exp(log_multiplier),) * BATCHES
        return _sampled_epsilon(steps, rounds, neighbours, near=epsilon) - epsilon

    unsampled = Settings(epsilon=epsilon, rounds=rounds * BATCHES, neighbours=neighbours)
    most, tolerance = math.log(trusted_multiplier(unsampled)), 1e-4
    least = most - math.log(BATCHES * 1.5)
    return math.exp(brentq(excess, least, most, xtol=tolerance) + 2 * tolerance)


@cache
def _sampled_epsilon(
    steps: tuple[float, ...], rounds: int, neighbours: Neighbours, *, near: float
) -> float:
    accountant = PLDAccountant(RELATION[neighbours], value_discretization_interval=near / 2000)
    for multiplier in set(steps):
        step = dp.PoissonSampledDpEvent(1 / BATCHES, dp.GaussianDpEvent(multiplier))
        accountant.compose(step, rounds * steps.count(multiplier))
    return float(accountant.get_epsilon(DELTA))
