"""What gathers one round's payloads and shuffles them, and the pool that does so here."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from shuffle_fl._core.shuffle import Reports, Shuffle
from shuffle_fl._protocol.plan import Plan
from shuffle_fl._protocol.wire import Unpacker, upload_bytes

Census = Mapping[Hashable, int]
"""The people that each site declared."""


@dataclass(frozen=True)
class Shuffled:
    cohort: int
    """What `min_cohort` is compared with."""
    upload_bytes: int
    histogram: Reports | None = None
    """Everyone's reports, if they may be released."""
    dropped: Mapping[str, int] = field(default_factory=dict)
    """What was left out after `add` had taken it, by reason."""
    failure: str | None = None
    lasting: bool = False
    """Whether the failure will recur."""
    sites: int = 0
    """The valid replies."""
    missing: frozenset[Hashable] = frozenset()
    """The members whose masks the round lacks."""


class Pool(Protocol):
    server_key: bytes | None
    """What nested reports are sealed to in this round."""

    def add(self, node: Hashable, payload: object) -> None:
        """Raises ValueError for a payload that is left out."""

    def shuffle(self) -> Shuffled:
        """Called once."""


class LocalPool:
    server_key: bytes | None = None

    def __init__(
        self, plan: Plan, server_round: int, *, block_size: int, census: Census | None
    ) -> None:
        self._plan, self._census = plan, census
        largest = block_size if census is None else max(census.values(), default=1)
        self._unpack = Unpacker(plan, server_round, max_clients=largest)
        self._upload_bytes = upload_bytes(plan, largest if census else 1, server_round)
        self._shuffle = Shuffle(plan.cells_in(server_round))
        self._sizes: list[int] = []

    def add(self, node: Hashable, payload: object) -> None:
        reports = self._unpack(payload)
        check_declared(self._census, node, reports.clients)
        self._shuffle.add(reports)
        self._sizes.append(reports.clients)

    def shuffle(self) -> Shuffled:
        cohort = self._plan.cohort(self._sizes)
        histogram = self._shuffle.histogram() if cohort >= self._plan.min_cohort else None
        return Shuffled(cohort, self._upload_bytes, histogram, sites=len(self._sizes))


def check_declared(census: Census | None, node: Hashable, people: int) -> None:
    if census is not None and census.get(node) != people:
        raise ValueError("for another number of people than the site declared")
