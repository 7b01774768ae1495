"""Sample coordinates, round them at random, and apply randomized response. And debias that.

Privacy rests on this module alone. Whatever the input, each report is a uniform cell with
probability gamma, and otherwise a level in 0..k at a uniform coordinate.
"""

from collections.abc import Callable

import numpy as np

from .._util.arrays import Floats, Ints
from .coins import Coins, spread_evenly
from .shuffle import Reports, Shuffle

# Gives the values in [0, 1] at (client, coordinate) indices. Few are needed when t is small.
UnitValues = Callable[[Ints, Ints], Floats]

_OWN_COUNT_FROM = 50  # expected reports a coordinate, at which none stays empty (e^-50)
_FLIP_UP_TO = 8
_COUNT_FROM = 4  # draws a bin, above which sampling counts is cheaper than sampling reports


def randomize(
    values: UnitValues,
    *,
    clients: int,
    coordinates: int,
    k: int,
    t: int,
    gamma: float,
    coins: Coins,
) -> Reports:
    """Return t independent reports from each client, merged."""
    if t <= _FLIP_UP_TO:
        random = (coins.uniform(clients * t) < gamma).reshape(clients, t).sum(axis=1)
    else:
        random = coins.binomial(np.full(clients, t), gamma)
    merged = Shuffle(coordinates * (k + 1))
    merged.add(_random_reports(int(random.sum()), coordinates * (k + 1), coins))
    if t * (1 - gamma) > _COUNT_FROM * coordinates:
        merged.add(_counted_truth(values, t - random, coordinates, k, coins))
    else:
        merged.add(_listed_truth(values, t - random, coordinates, k, coins))
    return merged.histogram()


def _random_reports(number: int, cells: int, coins: Coins) -> Reports:
    """Random reports do not depend on their client, so a block draws them all at once."""
    if number > _COUNT_FROM * cells:
        return Reports(0, spread_evenly(np.array([number]), cells, coins)[0], counted=True)
    return Reports(0, coins.below(cells, number), counted=False)


def _listed_truth(
    values: UnitValues, truthful: Ints, coordinates: int, k: int, coins: Coins
) -> Reports:
    owners = np.repeat(np.arange(len(truthful)), truthful)
    chosen = coins.below(coordinates, len(owners))
    lower, chance_up = _neighbouring_levels(values(owners, chosen), k)
    levels = lower + (coins.uniform(len(owners)) < chance_up)
    return Reports(len(truthful), chosen * (k + 1) + levels, counted=False)


def _counted_truth(
    values: UnitValues, truthful: Ints, coordinates: int, k: int, coins: Coins
) -> Reports:
    picks = spread_evenly(truthful, coordinates, coins)
    every = np.arange(coordinates)
    lower, chance_up = _neighbouring_levels(values(np.arange(len(truthful))[:, None], every), k)
    up = coins.binomial(picks, chance_up)
    cells = (every * (k + 1) + lower).ravel()
    counts = np.bincount(cells, (picks - up).ravel(), coordinates * (k + 1))
    counts += np.bincount(cells + 1, up.ravel(), coordinates * (k + 1))
    return Reports(len(truthful), counts.astype(np.int64), counted=True)


def _neighbouring_levels(units: Floats, k: int) -> tuple[Ints, Floats]:
    """Return the level below each value, and the chance of rounding up that keeps its mean."""
    scaled = np.fmin(np.fmax(units, 0), 1) * k  # fmax also turns NaN into a level
    lower = np.minimum(scaled.astype(np.int64), k - 1)
    return lower, scaled - lower


def debias(reports: Reports, *, coordinates: int, k: int, t: int, gamma: float) -> Floats:
    """Return an unbiased estimate of the clients' mean value minus 1/2, for each coordinate."""
    centred = np.arange(k + 1) / k - 0.5
    expected = reports.clients * t / coordinates
    if reports.counted:
        table = reports.values.reshape(coordinates, k + 1)
        sums, counts = table @ centred, table.sum(axis=1)
    else:
        chosen, levels = np.divmod(reports.values.astype(np.int64), k + 1)
        sums = np.asarray(np.bincount(chosen, centred[levels], coordinates), dtype=float)
        counts = np.bincount(chosen, minlength=coordinates)
    divisor = np.maximum(counts, 1) if expected >= _OWN_COUNT_FROM else expected
    estimate: Floats = sums / (divisor * (1 - gamma))
    return estimate


def variance_bound(
    *, clients: int, coordinates: int, k: int, t: int, gamma: float, mean_square: float
) -> float:
    """Bound `debias`'s variance, averaged over coordinates, if (value - 1/2)^2 averages at most
    `mean_square`."""
    truthful = min(0.25, mean_square + 0.25 / k**2)
    one_report = ((1 - gamma) * truthful + gamma * (k + 2) / (12 * k)) / (1 - gamma) ** 2
    expected = clients * t / coordinates
    if expected < _OWN_COUNT_FROM:
        return one_report / expected
    # E[1 / count] of a binomial count is a little above 1 / E[count].
    return one_report / expected * (1 + 1 / expected + 8 / expected**2)
