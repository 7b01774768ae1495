"""The Gaussian mechanism that dominates a round of t="many", and how long an honest reply can be.

docs/privacy.md has the argument.
"""

import math

from .many import Rate

TAIL_SHARE = 1e-4
"""Of delta: for a coordinate with too many reports, and again for dropping an honest reply."""


def most_reports(mean: float, nats: float) -> float:
    """A Poisson count passes this with a chance below exp(-nats)."""
    return mean + math.sqrt(2 * mean * nats) + nats


def sigma(rate: Rate, clients: int, nats: float) -> float:
    """The standard deviation of the Gaussian mechanism on S that dominates the counts of `clients`
    or more clients, while no coordinate has over `most_reports`. It is rounded down."""
    root = math.sqrt(most_reports(rate.b * clients, nats) + 1)
    return clients * (1 - rate.theta**2) / (rate.theta * root) * (1 - 1e-12)


def longest(rate: Rate, clients: int, coordinates: int, nats: float) -> float:
    """The l2 norm that honest differences pass with a chance below exp(-nats), whatever the data.
    Given its number of reports, a difference is a sum of that many independent signs."""
    nats += math.log(2)
    reports = most_reports(rate.b * clients, nats + math.log(coordinates))
    noise = math.sqrt(reports) * (math.sqrt(coordinates) + math.sqrt(2 * nats))
    return rate.theta * reports + noise


def largest(rate: Rate, clients: int, coordinates: int, nats: float) -> float:
    """The same for the largest magnitude among them, by Bernstein's inequality."""
    mean, nats = rate.b * clients, nats + math.log(2 * coordinates)
    return rate.theta * mean + math.sqrt(2 * mean * nats) + nats / 3
