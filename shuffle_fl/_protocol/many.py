"""t="many": from updates to the differences of their counts, and back."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core import many
from .._core.coins import Coins
from .._core.shuffle import Reports, Shuffle
from .._util.arrays import Floats
from .bounding import Bounded
from .geometry import Geometry
from .many_plan import ManyPlan
from .side import Estimate


class Clients(NamedTuple):
    """Some clients of a round, one row each."""

    number: int
    bounded: Bounded | None
    """None if they have no update."""
    side: Floats | None
    """In [0, 1]."""


def randomized(
    chunks: Iterable[Clients],
    plan: ManyPlan,
    geometry: Geometry,
    server_round: int,
    coins: Coins,
    *,
    declared: int | None,
) -> Reports:
    """A site draws for its `declared` people, however many rows it has."""
    if plan.sites and declared is None:
        raise ValueError("a site's draws must not follow its number of rows")
    merged, rate = Shuffle(plan.cells_in(server_round)), plan.rate_in(server_round)

    def draw(total: many.Total, clients: int) -> None:
        with np.errstate(all="ignore"):
            merged.add(Reports(clients, many.differences(total, clients, rate, coins), True))

    total = many.Total(*_shape(plan, server_round))
    for number, bounded, side in chunks:
        if declared is None and total.rows + number > many.MAX_ROWS:
            draw(total, total.rows)
            total = many.Total(*_shape(plan, server_round))
        with np.errstate(all="ignore"):  # an app's np.seterr must not make any data raise
            if side is not None:
                side = np.hstack([2 * side - 1, np.ones((number, int(plan.sites)))])
            if bounded is None:
                total.add(np.empty((number, 0)), np.zeros(number), side)
            else:
                total.add(*_in_the_unit_ball(bounded, geometry), side)
    if clients := declared or total.rows:
        draw(total, clients)
    return merged.histogram()


def _in_the_unit_ball(bounded: Bounded, geometry: Geometry) -> tuple[Floats, Floats]:
    """Rows, and the factors that take them there."""
    if geometry.rotates or geometry.normalize:
        return bounded.rows, bounded.factors / geometry.radius
    box = np.subtract(bounded.rows, bounded.center, dtype=np.float64)
    if (bounded.factors != 1).any():
        box *= bounded.factors[:, np.newaxis]
    np.clip(box, -geometry.clipping_norm, geometry.clipping_norm, out=box)
    return box, np.where(bounded.broken, 0, 1 / geometry.radius)


def _shape(plan: ManyPlan, server_round: int) -> tuple[int, int, float]:
    update = 0 if plan.evaluates(server_round) else plan.coordinates
    return update, plan.side_values(server_round), plan.side.share if plan.side else 0.0


def _gains(plan: ManyPlan, server_round: int) -> tuple[float, float]:
    """The mean difference for a unit of the update, and of a side value."""
    rate = plan.rate_in(server_round)
    update, side = many.scales(*_shape(plan, server_round))
    return rate.theta * rate.b * update, rate.theta * rate.b * side


def estimate(reports: Reports, plan: ManyPlan, geometry: Geometry) -> Floats:
    """The mean of the kept numbers."""
    scale = geometry.radius / (_gains(plan, 1)[0] * plan.sample_rate * reports.clients)
    return reports.values[: plan.coordinates] * scale


def predicted_mse(plan: ManyPlan, geometry: Geometry, clients: int) -> float:
    """The reports' noise, which is the same for all data, and at most that of sampling people."""
    q = plan.sample_rate
    noise = plan.coordinates * plan.training.b / _gains(plan, 1)[0] ** 2
    return geometry.radius**2 * (noise + q * (1 - q)) / (q * q * clients)


def side_estimates(reports: Reports, plan: ManyPlan, server_round: int) -> dict[str, Estimate]:
    """Means over the real people. At sites their number is an estimate too."""
    if plan.side is None:
        return {}
    sums = reports.values[-plan.side_values(server_round) :] / _gains(plan, server_round)[1]
    noise = _side_noise(plan, server_round, reports.clients)
    people = max(float(sums[-1]), noise) if plan.sites else reports.clients
    columns = plan.side.columns(evaluates=plan.evaluates(server_round))
    estimates = {}
    for (name, low, high), total in zip(columns, sums.tolist(), strict=False):
        error = _side_error(plan, server_round, noise, people, min(abs(total) / people, 1))
        half = (high - low) / 2
        estimates[name] = Estimate(low + (1 + total / people) * half, error * half)
    return estimates


def predicted_side_errors(plan: ManyPlan, server_round: int, clients: int) -> dict[str, float]:
    """For the worst values, at sites that have all the people they declare."""
    if plan.side is None:
        return {}
    noise = _side_noise(plan, server_round, clients)
    people = clients * plan.sampled_in(server_round)
    error = max(_side_error(plan, server_round, noise, people, mean) for mean in (0, 1))
    columns = plan.side.columns(evaluates=plan.evaluates(server_round))
    return {name: error * (high - low) / 2 for name, low, high in columns}


def _side_noise(plan: ManyPlan, server_round: int, clients: int) -> float:
    return math.sqrt(plan.rate_in(server_round).b * clients) / _gains(plan, server_round)[1]


def _side_error(
    plan: ManyPlan, server_round: int, noise: float, people: float, mean: float
) -> float:
    """Of a mean of values in [-1, 1]: the noise in its sum and its divisor, and the sample's."""
    sampling = (1 - plan.sampled_in(server_round)) * (1 - mean**2) / people
    return math.sqrt((noise / people) ** 2 * (1 + plan.sites * mean**2) + sampling)
