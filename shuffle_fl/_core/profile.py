"""Hold a client's values to the profile that accounting with `spread` assumes.

Let W be the mean of `spread` fair signs. The profile is the mean of |W| over D equal slices of
probability, largest first. If, for every q, the q largest of D magnitudes sum to no more than the
profile's first q, then a uniform coordinate's value times a fair sign is below W in convex order.

Values are held as whole multiples of 1 / UNIT, so that checking the sums involves no rounding.
"""

import math
from functools import lru_cache

import numpy as np

from .._util.arrays import Floats, Ints

UNIT = 2**24
_INWARD = 1 - 1e-12  # covers the rounding of the few float operations before it


def mean_magnitude(spread: int) -> float:
    """E|W|, rounded down: the most that every coordinate at once may hold."""
    return int(ceilings(1, spread)[0]) / UNIT


@lru_cache(maxsize=8)
def ceilings(coordinates: int, spread: int) -> Ints:
    """The profile's running sums, in units and rounded down."""
    ways = weighted = 0
    chances, partial_means = [0.0], [0.0]
    for minority in range(spread // 2 + 1):
        more = math.comb(spread, minority) * (1 if 2 * minority == spread else 2)
        ways, weighted = ways + more, weighted + more * (spread - 2 * minority)
        chances.append(ways / 2**spread)
        partial_means.append(weighted / (spread * 2**spread))
    sums = np.interp(np.arange(1, coordinates + 1) / coordinates, chances, partial_means)
    whole = (sums * (coordinates * UNIT * _INWARD)).astype(np.int64)
    whole.setflags(write=False)
    return whole


def project(rows: Floats, spread: int) -> Ints:
    """Return each row, in units, moved inside the profile. A row that is not finite is zero."""
    with np.errstate(all="ignore"):
        reach = np.maximum(rows.max(axis=1), -rows.min(axis=1))
        if not (reach <= 1).all():
            rows = np.where(np.isfinite(reach)[:, np.newaxis], np.clip(rows, -1, 1), 0)
        held = (rows * np.float32(UNIT)).astype(np.int32)  # rounds toward zero
    limits = ceilings(rows.shape[1], spread)
    always_inside = (limits // np.arange(1, len(limits) + 1)).min()
    suspects = np.flatnonzero(~(reach.astype(float) * UNIT <= always_inside))
    ordered, sums = _running_sums(held[suspects])
    sums -= limits
    outside = sums.max(axis=1, initial=0) > 0
    if outside.any():
        # Past the rank with the greatest excess, the projection changes nothing.
        least_moved = ordered[np.flatnonzero(outside), sums[outside].argmax(axis=1)]
        moved = _lowered(held[suspects[outside]], least_moved, limits)
        held[suspects[outside]] = _scaled_inside(moved, limits)
    return held


def _running_sums(held: Ints) -> tuple[Ints, Ints]:
    """Each row's magnitudes, largest first, and their running sums."""
    sizes = np.abs(held)
    sizes.sort(axis=1)
    sums = sizes[:, ::-1].astype(np.int64)
    return sizes[:, ::-1], np.cumsum(sums, axis=1, out=sums)


def _lowered(held: Ints, least_moved: Ints, limits: Ints) -> Ints:
    """Subtract the positive part of the decreasing isotonic regression of the excess."""
    from scipy.optimize import isotonic_regression  # slow to import

    places = np.flatnonzero(np.abs(held) >= least_moved[:, np.newaxis])
    rows, sizes = places // held.shape[1], np.abs(held.take(places))
    # Each row steps down from the one before, so one sort and one regression serve them all.
    steps = rows * (4 * UNIT)
    order = np.argsort(steps - sizes)
    places, sizes = places[order], sizes[order]
    ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
    excess = sizes - np.diff(limits, prepend=0)[ranks]
    shifts = isotonic_regression((excess - steps).astype(float), increasing=False).x + steps
    lowered = np.maximum(sizes - np.ceil(np.maximum(shifts, 0)), 0)
    held.put(places, (np.sign(held.take(places)) * lowered).astype(held.dtype))
    return held


def _scaled_inside(held: Ints, limits: Ints) -> Ints:
    """The guarantee rests on this check, and not on the regression."""
    _, sums = _running_sums(held)
    for row in np.flatnonzero((sums > limits).any(axis=1)):
        held[row] = held[row] * ((limits / sums[row]).min() * _INWARD)
    return held
