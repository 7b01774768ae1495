"""For each kind of plan, the neighbouring updates that differ most, and how to tell them apart."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core import profile
from .._core.coins import Coins
from .._core.many import MAX_B, MAX_THETA, Rate
from .._core.shuffle import Reports
from .._protocol import bounding, fourier, peak, rotation
from .._protocol.encoder import encode
from .._protocol.many_plan import ManyPlan
from .._protocol.plan import MAX_ROTATIONS, Plan
from .._util.arrays import Floats, Ints
from .._util.checks import MAX_REPORTS

ROUND = 1
# Above 1, no update in the l2 ball reaches the ends on every coordinate at once. A small one also
# puts the clamping, or the projection, to the test.
_REACH = 0.25
_PAST_THE_NORM = 1000
_PEAK_ENTRIES = 2**20  # rotations x width
_REPORTS_TO_SEE_ALL = 50  # a coordinate, at which none stays empty (e^-50)
_NOTHING, _NEITHER = 2, 3  # what a peak's cell means, if it names neither side
_MEANINGLESS = "so a pass would mean nothing"


@dataclass(frozen=True)
class Attack:
    ends: tuple[Floats, Floats]
    """The target's update on each side, as one row. They are opposite."""
    others: tuple[Floats, Floats]
    """What everyone else holds, by a public coin that also swaps the target's two updates."""
    evidence: Callable[[Reports], Floats]
    """Positive numbers of shape (kinds, 2): how much a histogram speaks for each of the `ends`."""


def exposed(plan: Plan) -> Plan:
    """Set the numbers that privacy must not depend on to where a fault would show most."""
    if isinstance(plan, ManyPlan):
        return plan
    if plan.peak:
        rotations = min(MAX_ROTATIONS, _PEAK_ENTRIES // plan.peak.width)
        return dataclasses.replace(plan, peak=dataclasses.replace(plan.peak, rotations=rotations))
    if plan.spread > 1:
        return dataclasses.replace(plan, slack=_REACH / math.sqrt(plan.spread))
    geometry = dataclasses.replace(plan.geometry, coordinate_clip=_REACH)
    return dataclasses.replace(plan, geometry=geometry)


def attack_on(plan: Plan, coins: Coins) -> Attack:
    """The others keep away from the levels that give the target away, so that only their random
    answers hide it. They hold a middle level, or say nothing. If k = 1 there is no such level, and
    they hold the target's update on side 0."""
    if isinstance(plan, ManyPlan):
        return _on_many(plan, coins)
    return (_on_peak if plan.peak else _on_spread if plan.spread > 1 else _on_rounding)(plan, coins)


def _on_many(plan: ManyPlan, coins: Coins) -> Attack:
    """Opposite updates far past the norm, which the clip must take to the two ends of a diameter.
    They are level, so that clamping each coordinate would not do in its place."""
    geometry = plan.geometry
    direction = np.full(plan.coordinates, plan.coordinates**-0.5)
    whole = direction if geometry.bands is None else fourier.restore(direction, geometry.bands)
    top = _PAST_THE_NORM * geometry.clipping_norm * whole[np.newaxis]
    clear = dataclasses.replace(plan, training=Rate(b=MAX_B, theta=MAX_THETA))
    through = encode([top], clear, ROUND, coins, declared=1).values[: plan.coordinates]
    if through @ direction < 0.98 * MAX_B * MAX_THETA:
        raise ValueError(f"the audit's input does not reach the norm, {_MEANINGLESS}")
    return Attack((-top, top), _nearly_zero(top), partial(_leaning, plan, direction))


def _leaning(plan: ManyPlan, direction: Floats, reports: Reports) -> Floats:
    """The differences along `direction`, in standard errors, which the likelihood ratio follows."""
    along = reports.values[: plan.coordinates] @ direction
    score = np.clip(along / math.sqrt(plan.training.b * reports.clients), -300, 300)
    evidence: Floats = np.exp([[-score, score]])
    return evidence


def _on_rounding(plan: Plan, coins: Coins) -> Attack:
    """The encoder takes the two updates to level 0, and to level k, everywhere."""
    top = _update_for(np.full(plan.coordinates, plan.geometry.clipping_norm), plan)
    ends = -top, top
    for level, update in zip((0, plan.k), ends, strict=True):
        counts = _truthful_counts(update, plan, coins, t=_REPORTS_TO_SEE_ALL * plan.coordinates)
        if not counts[:, level].all() or counts[:, level].sum() != counts.sum():
            raise ValueError(
                f"the audit's input does not reach level {level} on every coordinate, "
                + _MEANINGLESS
            )
    others = ends if plan.k == 1 else _nearly_zero(top)
    return Attack(ends, others, partial(_end_counts, plan, np.ones(plan.coordinates)))


def _on_spread(plan: Plan, coins: Coins) -> Attack:
    """Of several updates that the projection must cut, take the one that the encoder lets most of
    through. Each coordinate then counts by how much of it came through."""
    limit = plan.geometry.clipping_norm * plan.slack * math.sqrt(plan.spread / plan.coordinates)

    def tried(shape: Floats) -> tuple[Floats, Floats]:
        update = _update_for(limit * shape, plan)
        low, high = _truthful_counts(update, plan, coins, t=MAX_REPORTS).T
        return update, np.maximum((high - low) / np.maximum(high + low, 1), 0)

    top, means = max(map(tried, _outside_profile(plan)), key=lambda each: each[1] @ each[1])
    if means @ means < 0.5 * plan.coordinates / plan.spread:
        raise ValueError(f"the audit's input does not reach the profile, {_MEANINGLESS}")
    return Attack((-top, top), (-top, top), partial(_end_counts, plan, means))


def _outside_profile(plan: Plan) -> Iterator[Floats]:
    """The profile raised as far as it goes, which the projection takes back to the accountant's
    worst case. Then all, a half, a quarter and so on of the coordinates, past the top level."""
    size = plan.coordinates
    worst = np.diff(profile.ceilings(size, plan.spread), prepend=0) / profile.UNIT
    yield worst + (1 - worst[0])
    for halvings in range(min(size.bit_length(), plan.spread.bit_length() + 1)):
        yield (np.arange(size) < size >> halvings) / _REACH


def _on_peak(plan: Plan, coins: Coins) -> Attack:
    """Opposite updates of the full norm name the same place in every group, with opposite signs."""
    geometry = plan.geometry
    direction = _update_for(np.sqrt(np.arange(1.0, geometry.coordinates + 1)), plan)
    top = direction * (2 * geometry.clipping_norm / np.linalg.norm(direction))
    everywhere = np.arange(plan.coordinates, dtype=np.int64)
    meanings = np.full(plan.cells, _NEITHER, np.int8)
    meanings[plan.k :: plan.k + 1] = _NOTHING
    for side, update in enumerate((-top, top)):
        values = peak.values(bounding.bound(update, geometry), plan, geometry, ROUND, coins)
        levels = np.rint(values(np.zeros_like(everywhere), everywhere) * plan.k).astype(np.int64)
        meanings[everywhere * (plan.k + 1) + levels] = side
        truth = encode([update], dataclasses.replace(plan, gamma=0.0, t=1000), ROUND, coins)
        if np.mean(meanings[truth.listed()] == side) < 0.99:
            raise ValueError(f"the encoder does not name the expected peaks, {_MEANINGLESS}")
    return Attack((-top, top), _nearly_zero(top), partial(_votes, plan, meanings))


def _votes(plan: Plan, meanings: Ints, reports: Reports) -> Floats:
    """The reports that match each update, and the likelihood that one rotation holds all the
    target's truthful ones, as it would if a client's reports shared a rotation."""
    rotations, kinds = plan.peak.rotations if plan.peak else 1, _NEITHER + 1
    cells = np.flatnonzero(reports.values) if reports.counted else reports.values
    bins = cells // (plan.cells // rotations) * kinds + meanings[cells]
    weights = reports.values[cells] if reports.counted else None
    table = np.bincount(bins, weights, rotations * kinds).reshape(rotations, kinds)
    totals = table.sum(axis=1, keepdims=True)
    used = np.flatnonzero(totals)
    table, totals = table[used], np.maximum(totals[used], plan.t)
    # As Poisson counts: the target's rotation has more matches, and as many fewer "nothing".
    truthful, blanket = plan.t * (1 - plan.gamma), totals * plan.gamma / (plan.k + 1)
    silent = blanket + totals * (1 - plan.gamma)
    logs = table[:, :2] * np.log1p(truthful / blanket)
    logs += table[:, [_NOTHING]] * np.log1p(-truthful / silent)
    return np.array([table[:, :2].sum(axis=0), np.exp(np.minimum(logs, 600)).sum(axis=0)])


def _end_counts(plan: Plan, weights: Floats, reports: Reports) -> Floats:
    """The weighted counts at the bottom and top levels."""
    counts: Floats = weights[np.newaxis] @ _by_coordinate(reports, plan)[:, :: plan.k]
    return counts


def _update_for(coordinates: Floats, plan: Plan) -> Floats:
    """Invert the public rotation and truncation."""
    geometry = plan.geometry
    flips = rotation.signs(plan.rotation_seed, ROUND, geometry.kept)
    update = rotation.unrotate(coordinates, flips)
    if geometry.bands is not None:
        update = fourier.restore(update, geometry.bands)
    return update[np.newaxis]


def _nearly_zero(update: Floats) -> tuple[Floats, Floats]:
    """Not quite zero, which the encoder handles on a slower path."""
    return 1e-9 * update, 1e-9 * update


def _truthful_counts(update: Floats, plan: Plan, coins: Coins, *, t: int) -> Ints:
    truthful = dataclasses.replace(plan, gamma=0.0, t=t)
    return _by_coordinate(encode([update], truthful, ROUND, coins), plan)


def _by_coordinate(reports: Reports, plan: Plan) -> Ints:
    """Coordinates by levels."""
    return reports.counts(plan.cells).reshape(-1, plan.k + 1)
