"""Ask each site how many people it answers for. No app is called, and nothing is spent."""

from collections.abc import Collection, Mapping

from flwr.serverapp import Grid

from shuffle_fl import _flower
from shuffle_fl._client import refusals
from shuffle_fl._util import checks as check
from shuffle_fl._util.log import logger

from .._replies.screening import REASON_LENGTH

_NEEDS = "Each needs ShuffleMod(people=...), or people in its node_config"


class Census:
    def __init__(self) -> None:
        self.sizes: dict[int, int] = {}
        """The sites that gave a usable answer last time."""
        self._told: dict[int, str] = {}

    def take(
        self,
        grid: Grid,
        nodes: Collection[int],
        *,
        pinned: Mapping[str, int],
        timeout: float | None,
    ) -> None:
        """Before the first round, a wrong answer raises. Later it only leaves its site out."""
        replies = grid.send_and_receive(list(map(_flower.census_message, nodes)), timeout=timeout)
        self.sizes, problems = {}, dict.fromkeys(nodes, "it did not answer")
        wrong = []
        for reply in replies:
            if (node := reply.metadata.src_node_id) not in problems:
                continue
            if reply.has_error():
                reason = str(reply.error.reason)
                problems[node] = f"it answered {reason[:REASON_LENGTH]!r}"
                wrong += [node] if reason in refusals.BEFORE_THE_APP else []
                continue
            try:
                people, _ = _flower.read_reply(reply.content, _flower.PEOPLE)
                self.sizes[node] = _checked(people, pinned.get(str(node)))
                del problems[node]
            except ValueError as error:
                problems[node] = str(error)[:REASON_LENGTH]
                wrong.append(node)
        if not pinned and problems and (wrong or not self.sizes):
            node = (wrong or list(problems))[0]
            raise ValueError(
                f"sites=True takes a census, and {len(problems)} of {len(nodes)} nodes gave no "
                f"usable number of people. Of node {node}: {problems[node]}. {_NEEDS}"
            )
        for node, problem in problems.items():
            if self._told.get(node) != problem:
                logger.warning("The census leaves site %d out: %s.", node, problem)
        self._told = problems


def _checked(people: object, pinned: int | None) -> int:
    number = check.whole("people", people, most=check.MAX_PEOPLE)
    if pinned not in (None, number):
        raise ValueError(
            f"its people changed from {pinned:,} to {number:,}, and a run keeps each site's "
            f"number. Declare people={pinned} again"
        )
    return number
