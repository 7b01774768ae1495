"""Every private name of Flower's that the package touches.

Flower moves them between releases, so each is looked up only by the feature that needs it.
"""

import copy
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

from flwr.app import Error, Message, RecordDict

if TYPE_CHECKING:
    from flwr.supercore.run import Run as FlowerRun
else:
    FlowerRun = Any

__all__ = ["FlowerRun"]

KNOWN_RELEASE = "1.42"
# These numbers travel between Flower's machines, so they outlast the module that names them.
SUPERLINK = 1
_APP_RAISED, _NODE_UNAVAILABLE, _MOD_REFUSED = 2, 5, 6


def find(module: str, name: str, *, feature: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise _missing(f"{module}.{name}", feature) from error


def _missing(name: str, feature: str) -> ImportError:
    return ImportError(
        f"{feature} needs {name}, which Flower {metadata.version('flwr')} does not have. It works "
        f'with Flower {KNOWN_RELEASE}: pip install "flwr=={KNOWN_RELEASE}.*", or upgrade shuffle-fl'
    )


def refusal(reason: str, message: Message) -> Message:
    return Message(Error(_MOD_REFUSED, reason), reply_to=message)


def app_error(reason: str, message: Message) -> Message:
    return Message(Error(_APP_RAISED, reason), reply_to=message)


def node_unavailable(message: Message) -> Message:
    """As a SuperLink answers for a node that is offline: in its own name."""
    reply = Message(Error(_NODE_UNAVAILABLE, "Error: Node Unavailable"), reply_to=message)
    _set_metadata(reply, "src_node_id", SUPERLINK)
    return reply


def copy_with(message: Message, content: RecordDict) -> Message:
    """A message with this content, whose metadata can be changed without harm to the original."""
    own = copy.copy(message)
    for name, value in vars(message).items():
        if value is message.metadata:
            vars(own)[name] = copy.copy(value)
    if own.metadata is message.metadata:
        raise _missing("a Message whose metadata can be copied", "ShuffleMod")
    own.content = content
    return own


def set_message_id(message: Message, message_id: str) -> None:
    _set_metadata(message, "message_id", message_id)


def _set_metadata(message: Message, name: str, value: object) -> None:
    vars(message.metadata)[f"_{name}"] = value
    if getattr(message.metadata, name) != value:
        raise _missing(f"Metadata._{name}", "LocalGrid")


def claim_run() -> FlowerRun:
    """Outside a run, Flower makes no `Message` until its internal identity is set."""
    identity = find("flwr.supercore.task_identity", "TaskIdentity", feature="LocalGrid")
    for name, value in (("task_id", 1), ("run_id", 1), ("node_id", SUPERLINK)):
        try:
            getattr(identity, name)
        except RuntimeError:
            setattr(identity, name, value)
    runs: type[FlowerRun] = find("flwr.supercore.run", "Run", feature="LocalGrid")
    return runs.create_empty(identity.run_id)
