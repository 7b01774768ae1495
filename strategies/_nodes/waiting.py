"""Wait until there are enough nodes for a round, under either of Flower's APIs."""

import math
import time
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import NamedTuple

from shuffle_fl._util import checks as check
from shuffle_fl._util.log import logger

from .._replies.stopping import Hopeless
from .._run.coordinator import Coordinator
from .._run.sampling import Node

_POLL_SECONDS = 0.5
_CENSUS_POLL_SECONDS = 2.0
_QUIET_SECONDS = 3.0
_REMINDER_SECONDS = 15.0
# With no timeout to go by. The first is as long as Flower's own client manager waits.
_FIRST_WAIT_SECONDS = 86_400.0
_LATER_WAIT_SECONDS = 60.0
_FRACTIONS = ("fraction_train", "fraction_fit", "fraction_evaluate")
_COUNTS = [
    *(f"min_{kind}_nodes" for kind in ("train", "evaluate", "available")),
    *(f"min_{kind}_clients" for kind in ("fit", "evaluate", "available")),
]


def check_sampling(settings: Mapping[str, object]) -> None:
    """Flower checks none of these, and fails on a wrong one only once a round has begun."""
    for name, value in settings.items():
        if name in _FRACTIONS:
            check.probability(name, value)
        elif name in _COUNTS:
            check.whole(name, value, least=0)


class Demand(NamedTuple):
    """Flower's settings for a sample."""

    fraction: float
    least: int
    least_available: int

    @property
    def required(self) -> int:
        return max(self.least, self.least_available)

    def of(self, available: int) -> int:
        return max(int(available * self.fraction), self.least)


class Nodes:
    def __init__(self, run: Coordinator, timeout: float | None) -> None:
        self._run, self._timeout = run, timeout
        self._available = self._asked = 0  # in the last training round

    def to_train(
        self,
        connected: Callable[[], list[Node]],
        demand: Demand,
        *,
        census: Callable[[list[Node]], Mapping[Node, int]] | None = None,
        may_join: bool = True,
    ) -> list[Node] | None:
        """The nodes to ask, or None if Flower's own sample will do. It may still be too small."""
        run = self._run
        if not run.under_way:
            _wait_for_first(
                lambda: len(connected()),
                required=demand.required,
                wanted=0 if census else math.ceil(run.cohort_needed() / run.options.block_size),
                timeout=(self._timeout or _FIRST_WAIT_SECONDS) if may_join else 0,
            )
        waits = may_join and (run.under_way or (census and run.budget.plan))
        started, warned = time.monotonic(), False
        deadline = started + ((self._timeout or _LATER_WAIT_SECONDS) if waits else 0)
        while True:
            nodes = connected()
            sizes = census(nodes) if census else dict.fromkeys(nodes, run.options.block_size)
            chosen = run.sample(sizes, demand.of(len(sizes)))
            present = len(nodes) >= demand.required
            if (present and self._enough(sizes, chosen, demand)) or time.monotonic() >= deadline:
                break
            if not warned:
                logger.warning(
                    "Too few nodes for min_cohort. Waiting up to %g s.", deadline - started
                )
            warned = True
            time.sleep(_CENSUS_POLL_SECONDS if census else _POLL_SECONDS)
        if not present:
            raise Hopeless(_too_few(len(nodes), demand.required))
        self._available = len(nodes)
        self._asked = demand.of(len(nodes)) if chosen is None else len(chosen)
        return chosen

    def to_evaluate(
        self, nodes: list[Node], fraction: float, census: Mapping[Node, int] | None = None
    ) -> list[Node] | None:
        """Every client is charged for every evaluation, so by default all are asked. A `fraction`
        never asks fewer than training did, since the same `min_cohort` applies."""
        size = self._run.options.block_size
        sizes = {n: census[n] if census else size for n in nodes if census is None or n in census}
        count = max(int(len(sizes) * (fraction or 1)), self._asked)
        return self._run.sample(sizes, count, evaluates=True)

    def sizes(
        self, nodes: Collection[Node], census: Mapping[Node, int] | None = None
    ) -> dict[Hashable, int]:
        """The clients that each of the sampled `nodes` answers for."""
        if len(set(nodes)) < len(nodes):
            raise ValueError("a node was sampled twice in one round, which would cost it double")
        if census is None:
            return dict.fromkeys(nodes, self._run.options.block_size)
        if not set(nodes) <= census.keys():
            raise ValueError("a node was sampled that is not in the census")
        return {node: census[node] for node in nodes}

    def _enough(self, sizes: Mapping[Node, int], chosen: list[Node] | None, demand: Demand) -> bool:
        run = self._run
        if chosen is not None:
            return run.cohort_of([sizes[node] for node in chosen]) >= run.cohort_needed()
        # A subclass may sample by another rule, so only wait if nodes have left.
        sampled = demand.of(len(sizes)) * run.options.block_size
        return len(sizes) >= self._available or sampled >= run.cohort_needed()


def _wait_for_first(
    count: Callable[[], int], *, required: int, wanted: int, timeout: float
) -> None:
    """Wait up to `timeout` for the `required` nodes, and for more while they keep joining.

    Returns at once if `required` and `wanted` nodes are there from the start.
    """
    connected = count()
    if connected >= max(required, wanted):
        return
    started = last_join = time.monotonic()
    reminded = started - _REMINDER_SECONDS
    while (now := time.monotonic()) - started < timeout:
        if connected >= required and now - last_join >= _QUIET_SECONDS:
            return
        if now - reminded >= _REMINDER_SECONDS:
            logger.warning("Waiting for nodes: %d of %d.", connected, max(required, wanted))
            reminded = now
        time.sleep(_POLL_SECONDS)
        before, connected = connected, count()
        if connected > before:
            last_join = time.monotonic()


def _too_few(connected: int, required: int) -> str:
    return (
        f"only {connected} nodes are connected, and min_available_nodes or min_train_nodes asks "
        f"for {required}; with too few nodes no round can reach min_cohort. Connect more"
    )
