"""Wait for nodes before the first sample, whose size fixes the plan."""

import time
from collections.abc import Callable

from shuffle_fl._util.log import logger

_POLL_SECONDS = 0.5
_QUIET_SECONDS = 3.0
_REMINDER_SECONDS = 15.0


def wait_for_nodes(count: Callable[[], int], *, required: int, wanted: int, timeout: float) -> None:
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
    if connected < required:
        raise ValueError(
            f"only {connected} nodes are connected, and min_available_nodes or min_train_nodes "
            f"asks for {required}; with too few nodes no round can reach min_cohort"
        )
