"""Choose a round's nodes, where Flower's plain sample would not do. No result is ever looked at."""

import random
from collections.abc import Hashable, Mapping
from typing import TypeVar

from shuffle_fl._core.cohort import cohort_of_sites

from ._budget import Spending
from ._stopping import Hopeless

Node = TypeVar("Node", bound=Hashable)


def choose(
    sizes: Mapping[Node, int], *, count: int, spending: Spending, limit: int | None
) -> list[Node]:
    """Take `count` nodes at random, the least used first, and none that has had `limit` rounds.

    More sites are added if their people fall short of the plan's cohort, and nodes are left out if
    a masked count could not hold their reports.
    """
    used, plan = spending.rounds_by_node, spending.plan
    order = [node for node in sizes if limit is None or used.get(str(node), 0) < limit]
    random.shuffle(order)
    order.sort(key=lambda node: used.get(str(node), 0))
    if plan is None:
        return order[:count]
    while plan.sites and count < len(order):
        if cohort_of_sites([sizes[node] for node in order[:count]]) >= plan.min_cohort:
            break
        count += 1
    room, chosen = plan.capacity, []
    for node in order[:count]:
        if sizes[node] <= room:
            room -= sizes[node]
            chosen.append(node)
    return chosen


def check_rounds_can_be_filled(*, nodes: int, sample: int, rounds: int, limit: int) -> None:
    if nodes * limit < sample * rounds:
        raise Hopeless(
            f"with max_rounds_per_client={limit}, {nodes:,} nodes can fill only "
            f"{nodes * limit // sample:,} of {rounds:,} rounds of {sample:,}. Raise it to "
            f"{-(-sample * rounds // nodes):,}, sample a smaller fraction, or run fewer rounds"
        )
