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
_BATCH_NUMBERS = 2**16  # stays in the processor's cache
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
        held = np.empty(rows.shape, np.int32)  # the cast rounds toward zero
        np.multiply(rows, UNIT, out=held, dtype=np.result_type(rows, np.float32), casting="unsafe")
    limits = ceilings(rows.shape[1], spread)
    always_inside = (limits // np.arange(1, len(limits) + 1)).min()
    suspects = np.flatnonzero(~(reach.astype(float) <= always_inside / UNIT))
    step = max(1, _BATCH_NUMBERS // len(limits))
    for batch in (suspects[start : start + step] for start in range(0, len(suspects), step)):
        negated, room = _room(held[batch], limits)
        # Past the rank with the least room, the projection changes nothing.
        tightest = np.arange(len(batch)), room.argmin(axis=1)
        if (outside := room[tightest] < 0).any():
            moved = _lowered(held[batch[outside]], -negated[tightest][outside], limits)
            held[batch[outside]] = _scaled_inside(moved, limits)
    return held


def _room(held: Ints, limits: Ints) -> tuple[Ints, Ints]:
    """Minus each row's magnitudes, largest first, and how far their sums stay below `limits`."""
    negated = np.abs(held)
    np.negative(negated, out=negated).sort(axis=1)
    room = negated.astype(np.int64)
    np.cumsum(room, axis=1, out=room)
    room += limits
    return negated, room


def _lowered(held: Ints, least_moved: Ints, limits: Ints) -> Ints:
    """Subtract the positive part of the decreasing isotonic regression of the excess."""
    from scipy.optimize import isotonic_regression  # slow to import

    moving = np.abs(held) >= least_moved[:, np.newaxis]
    places, counts = np.flatnonzero(moving), np.count_nonzero(moving, axis=1)
    # Each row steps down from the one before, so one sort and one regression serve them all.
    steps = np.repeat(np.arange(len(held), dtype=np.int64) * (4 * UNIT), counts)
    bits = held.size.bit_length()  # sorting keys that end in their place is faster than argsort
    keys = np.sort((steps - np.abs(held.take(places))) << bits | places)
    places, sizes = keys & (2**bits - 1), steps - (keys >> bits)
    ranks = np.arange(len(places)) - np.repeat(np.cumsum(counts) - counts, counts)
    excess = sizes - np.diff(limits[: counts.max()], prepend=0)[ranks]
    shifts = isotonic_regression((excess - steps).astype(float), increasing=False).x + steps
    lowered = np.maximum(sizes - np.ceil(np.maximum(shifts, 0)), 0)
    held.put(places, np.copysign(lowered, held.take(places)).astype(held.dtype))
    return held


def _scaled_inside(held: Ints, limits: Ints) -> Ints:
    """The guarantee rests on this check, and not on the regression."""
    _, room = _room(held, limits)
    for row in np.flatnonzero(room.min(axis=1) < 0):
        held[row] = held[row] * ((limits / (limits - room[row])).min() * _INWARD)
    return held
