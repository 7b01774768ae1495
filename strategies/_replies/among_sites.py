"""A round whose payloads the sites have masked among themselves."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from shuffle_fl._protocol import words
from shuffle_fl._protocol.many_plan import ManyPlan
from shuffle_fl._protocol.words import WrongTotal
from shuffle_fl._shuffler import pairwise

from .pools import Census, Shuffled, check_declared

_NAMED_SITES = 5


class SitesPool:
    """The sites' masks cancel in the sum of all their replies, and in no other."""

    server_key: bytes | None = None

    def __init__(self, plan: ManyPlan, server_round: int, *, census: Census) -> None:
        self._plan, self._round, self._census = plan, server_round, census
        self._total = np.zeros(plan.cells_in(server_round) + 1, words.carrier(plan.word))
        self._sizes: dict[Hashable, int] = {}

    def add(self, node: Hashable, payload: object) -> None:
        people, masked = pairwise.parse_reply(payload, self._plan, self._round)
        check_declared(self._census, node, people)
        self._total += masked
        self._sizes[node] = people

    def shuffle(self) -> Shuffled:
        plan, sizes = self._plan, self._sizes.values()
        size = pairwise.reply_bytes(plan, self._round)
        nothing = Shuffled(plan.cohort(sizes), size, sites=len(sizes))
        if missing := [node for node in self._census if node not in self._sizes]:
            return replace(
                nothing,
                failure=f"{len(missing)} of its {len(self._census)} sites gave no valid reply "
                f"(node {', '.join(map(str, missing[:_NAMED_SITES]))}), so the masks do not cancel",
                missing=frozenset(missing),
            )
        try:
            reports = words.unmasked(self._total, plan, self._round, sum(sizes))
        except WrongTotal as error:
            return replace(nothing, failure=f"{error}. One of the sites is faulty")
        return replace(nothing, histogram=reports)
