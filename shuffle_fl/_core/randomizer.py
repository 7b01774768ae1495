"""Sample coordinates, round them at random, and apply randomized response.

Whatever the input, each report draws its coordinate afresh from one public distribution. Its level
is uniform with probability gamma, and otherwise some level in 0..k. Under `spread` the values are
first held to the profile, here and for each client alone.
"""

from collections.abc import Callable

import numpy as np

from .._util.arrays import Floats, Ints
from . import profile
from .coins import Coins, spread_evenly
from .shuffle import Reports, Shuffle

# Gives the values in [0, 1] at (client, coordinate) indices. Few are needed when t is small.
UnitValues = Callable[[Ints, Ints], Floats]

_FLIP_UP_TO = 8
_COUNT_FROM = 4  # draws a bin, above which sampling counts is cheaper than sampling reports


def randomize(
    values: UnitValues | Floats,
    *,
    clients: int,
    coordinates: int,
    k: int,
    t: int,
    gamma: float,
    coins: Coins,
    spread: int = 1,
    side: Floats | None = None,
    side_share: float = 0.0,
    afresh: bool = False,
) -> Reports:
    """Return t independent reports from each client, merged.

    `values` is a function, or an array of all the values, taken from [-1, 1]; `spread` needs the
    array. If `afresh`, the function is random, and is asked again for each report.

    `side` holds more coordinates, in [0, 1]. They follow the others, and get `side_share` of the
    reports, or all of them if there are no others.
    """
    if spread > 1 and (k != 1 or callable(values)):
        raise ValueError("spread needs k = 1, and all of a client's values")
    reports = np.full(clients, t, np.int64)
    if side is None:
        return _main_reports(values, reports, coordinates, k, gamma, coins, spread, afresh)
    aside = _successes(reports, side_share, coins) if coordinates else reports
    # A coordinate that is alone in its profile may hold E|W|, and a mixture of profiles is one.
    signed = np.fmin(np.fmax(2 * side - 1, -1), 1)
    units = _lookup(signed, profile.mean_magnitude(spread) if spread > 1 else 1.0)
    beside = _reports(units, aside, side.shape[1], k, gamma, coins)
    if not coordinates:
        return beside
    main = _main_reports(values, reports - aside, coordinates, k, gamma, coins, spread, afresh)
    return _joined(main, beside, first=coordinates * (k + 1), second=side.shape[1] * (k + 1))


def _main_reports(
    values: UnitValues | Floats,
    reports: Ints,
    coordinates: int,
    k: int,
    gamma: float,
    coins: Coins,
    spread: int,
    afresh: bool,
) -> Reports:
    if callable(values):
        return _reports(values, reports, coordinates, k, gamma, coins, afresh)
    if spread == 1:
        return _reports(_lookup(values, 1.0), reports, coordinates, k, gamma, coins)
    held = profile.project(values, spread)
    # Telling the truth about v is the same as telling it about v / c with chance c, and answering
    # at random otherwise. Random answers cost almost nothing to draw.
    reach = np.maximum(np.maximum(held.max(axis=1), -held.min(axis=1)), 1)
    at_random = np.maximum(1 - (1 - gamma) * reach / profile.UNIT, gamma)
    return _reports(_lookup(held, 1 / reach), reports, coordinates, k, at_random, coins)


def _lookup(signed: Floats | Ints, scale: Floats | float) -> UnitValues:
    halves, flat = np.broadcast_to(scale / 2, len(signed)), signed.ravel()

    def values(clients: Ints, coordinates: Ints) -> Floats:
        units: Floats = flat.take(clients * signed.shape[1] + coordinates) * halves.take(clients)
        units += 0.5
        return units

    return values


def _reports(
    values: UnitValues,
    reports: Ints,
    coordinates: int,
    k: int,
    gamma: Floats | float,
    coins: Coins,
    afresh: bool = False,
) -> Reports:
    """Each client's `reports`, at uniform coordinates."""
    random = _successes(reports, gamma, coins)
    merged = Shuffle(coordinates * (k + 1))
    merged.add(_random_reports(int(random.sum()), coordinates * (k + 1), coins))
    many = not afresh and np.mean(reports * (1 - gamma)) > _COUNT_FROM * coordinates
    truth = _counted_truth if many else _listed_truth
    merged.add(truth(values, reports - random, coordinates, k, coins))
    return merged.histogram()


def _successes(trials: Ints, chance: Floats | float, coins: Coins) -> Ints:
    most = int(trials.max())
    if most > _FLIP_UP_TO:
        return coins.binomial(trials, chance)
    flips = coins.uniform(len(trials) * most).reshape(len(trials), most)
    hits = (flips < np.reshape(chance, (-1, 1))) & (np.arange(most) < trials[:, np.newaxis])
    successes: Ints = hits.sum(axis=1, dtype=np.int64)
    return successes


def _random_reports(number: int, cells: int, coins: Coins) -> Reports:
    """Random reports do not depend on their client, so a block draws them all at once."""
    if number > _COUNT_FROM * cells:
        return Reports(0, coins.scatter(number, cells), counted=True)
    return Reports(0, coins.below(cells, number), counted=False)


def _listed_truth(
    values: UnitValues, truthful: Ints, coordinates: int, k: int, coins: Coins
) -> Reports:
    owners = np.repeat(np.arange(len(truthful), dtype=np.int64), truthful)
    chosen = coins.below(coordinates, len(owners))
    units = values(owners, chosen)
    chosen *= k + 1
    if k > 1:  # with two levels, the comparison below gives one of them whatever the value
        lower, units = _neighbouring_levels(units, k)
        chosen += lower
    chosen += coins.uniform(len(owners)) < units
    return Reports(len(truthful), chosen, counted=False)


def _counted_truth(
    values: UnitValues, truthful: Ints, coordinates: int, k: int, coins: Coins
) -> Reports:
    picks = spread_evenly(truthful, coordinates, coins)
    owners, every = (np.arange(size, dtype=np.int64) for size in (len(truthful), coordinates))
    lower, chance_up = _neighbouring_levels(values(owners[:, None], every), k)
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


def _joined(main: Reports, side: Reports, *, first: int, second: int) -> Reports:
    """Put the `second` cells of `side` after the `first` cells of `main`."""
    if main.counted:
        return Reports(main.clients, np.append(main.values, side.counts(second)), counted=True)
    return Reports(main.clients, np.append(main.values, first + side.listed()), counted=False)
