"""A Flower `Grid` whose nodes live in this process."""

import copy
import itertools
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from flwr.app import ArrayRecord, Context, Message, RecordDict, UserConfigValue
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from .. import _flower
from .._util import checks as check
from .._util.log import logger

Config = Mapping[str, UserConfigValue]
_FIRST_NODE = _flower.SUPERLINK + 1


class LocalGrid(Grid):
    """Run a `ClientApp` on many nodes in this process, one after another, with no set-up.

    As in Flower's runtimes, each node has its own copy of a message and its own lasting
    ``context.state``, and an exception becomes an error reply. Timeouts are ignored.

    Parameters
    ----------
    app : ClientApp
    num_nodes : int
        Each node's ``node_config`` holds its ``partition-id`` and ``num-partitions``.
    node_config : mapping, or function from a partition id to one, optional
        More entries for ``node_config``.
    run_config : mapping, optional
    """

    def __init__(
        self,
        app: ClientApp,
        *,
        num_nodes: int,
        node_config: Config | Callable[[int], Config] | None = None,
        run_config: Config | None = None,
    ) -> None:
        if not callable(app):
            raise ValueError(f"app must be a ClientApp, not {app!r}")
        self._app = app
        self._nodes = range(_FIRST_NODE, _FIRST_NODE + check.whole("num_nodes", num_nodes))
        self._node_config = node_config or {}
        self._run_config = dict(run_config or {})
        self._run = _flower.claim_run()
        self._contexts: dict[int, Context] = {}
        self._replies: dict[str, Message] = {}
        self._message_ids = itertools.count(1)
        self._one_at_a_time = threading.Lock()  # the older API sends from many threads

    def set_run(self, run: _flower.FlowerRun) -> None:
        self._run = run

    @property
    def run(self) -> _flower.FlowerRun:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        return list(self._nodes)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        message_ids = []
        with _interrupts() as interrupted:
            for message in messages:
                with self._one_at_a_time:
                    message_id = str(next(self._message_ids))
                    _flower.set_message_id(message, message_id)
                    reply = self._deliver(message)
                if interrupted:
                    raise KeyboardInterrupt
                self._replies[message_id] = reply
                message_ids.append(message_id)
        return message_ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return self.pull_messages(self.push_messages(messages))

    def _deliver(self, message: Message) -> Message:
        node = message.metadata.dst_node_id
        if node not in self._nodes:
            return _flower.node_unavailable(message)
        context = self._context(node)
        try:
            reply = self._app(_own_copy(message), context)
            if not isinstance(reply, Message):
                raise TypeError(f"the app returned {type(reply).__name__}, not a Message")
        except Exception as error:
            logger.exception("The ClientApp of node %d raised.", node)
            return _flower.app_error(repr(error), message)
        return reply

    def _context(self, node: int) -> Context:
        if node not in self._contexts:
            partition = node - _FIRST_NODE
            more = (
                self._node_config(partition) if callable(self._node_config) else self._node_config
            )
            config = {"partition-id": partition, "num-partitions": len(self._nodes), **more}
            self._contexts[node] = Context(
                self._run.run_id, node, config, RecordDict(), dict(self._run_config)
            )
        return self._contexts[node]


@contextmanager
def _interrupts() -> Iterator[list[int]]:
    """Note each Ctrl-C, since `ShuffleMod` must swallow whatever is raised inside an app."""
    noted: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield noted
        return

    def interrupt(number: int, _: object) -> None:
        noted.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield noted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _own_copy(message: Message) -> Message:
    """A strategy sends all nodes the same records. Only the arrays' immutable bytes stay shared."""
    content = RecordDict()
    for name, record in message.content.items():
        if isinstance(record, ArrayRecord):
            content[name] = ArrayRecord({key: copy.copy(array) for key, array in record.items()})
        else:
            values: dict[str, Any] = {key: copy.copy(value) for key, value in record.items()}
            content[name] = type(record)(values)
    return _flower.copy_with(message, content)
