"""The accountant's slowest calls over a grid of settings, none of them cached."""

import itertools
from collections.abc import Iterator
from functools import partial

from shuffle_fl import calibrate, epsilon

from .measuring import Row, milliseconds


def accountant() -> Iterator[Row]:
    for what, ks, targets, allowance in (
        ("k = 1, epsilon under 20", [1], [0.1, 4, 19], 1),
        ("k up to 15, epsilon up to 1,000", [3, 15], [0.1, 4, 1000], 5),
    ):
        forward, backward = [], []
        grid = itertools.product([1, 100, 3000, 50_000, 10**7], [1, 3, 100, 10**6], ks, targets)
        for clients, reports, k, target in grid:
            solve = partial(calibrate, clients=clients, k=k, reports=reports, delta=1e-6)
            backward.append(milliseconds(partial(solve, epsilon=target)))
            gamma = solve(epsilon=target)
            spend = partial(epsilon, clients=clients, k=k, reports=reports, delta=1.1e-6)
            forward.append(milliseconds(partial(spend, gamma=gamma)))
        yield Row(f"Slowest `epsilon`, {what}; limit", max(forward), 1000 * allowance, "ms", 1)
        yield Row(f"Slowest `calibrate`, {what}; limit", max(backward), 5000 * allowance, "ms", 1)
