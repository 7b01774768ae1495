"""A simulated node that answers for many clients at once."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from flwr.app import Context, Message
from numpy.typing import ArrayLike

from .. import _flower
from .._client.update import Mismatch, check_arrays
from .._core.coins import coins_for
from .._protocol.encoder import encode
from .._protocol.layout import Layout, flatten_block
from .._protocol.wire import pack
from .._util.arrays import Floats, Ints
from .._util.log import logger

Updates = Mapping[str, ArrayLike]


def block_reply(
    message: Message,
    context: Context,
    *,
    updates: Updates | Iterable[Updates],
    seed: int | None = None,
) -> Message:
    """Reply to a train message with the reports of a block of simulated clients.

    Return this from the train function of an app that has no `ShuffleMod`, and give the strategy
    ``block_size=``. The encoder is the mod's, but none of the mod's guards apply.

    Parameters
    ----------
    updates : mapping, or iterable of mappings
        For each of the model's keys, trained minus received, in the shape (clients, *shape).
        An iterable gives the block in pieces, which keeps memory flat.
    seed : int, optional
        Repeats the noise, which then protects nothing. It is mixed with the round and the node's
        ``partition-id``, so every node may pass the same one.
    """
    try:
        request = _flower.read_request(message.content)
    except ValueError as error:
        raise ValueError(
            f"{error}: block_reply needs a strategy from shuffle_fl, and an app without ShuffleMod"
        ) from error
    plan, server_round = request.plan, request.server_round
    if plan.sealed:
        raise ValueError("block_reply cannot seal reports; a separate shuffler needs ShuffleMod")
    node = int(context.node_config.get("partition-id", context.node_id))
    pieces = [updates] if isinstance(updates, Mapping) else updates
    coins = coins_for(seed, (server_round, node))
    rows = _rows(pieces, plan.geometry.layout)
    reports = encode(rows, plan, server_round, coins, on_broken=_log_broken)
    if not reports.clients:
        raise ValueError("updates must hold at least one client")
    return _flower.reply_with(pack(reports, plan, server_round), message)


def _rows(pieces: Iterable[Updates], layout: Layout) -> Iterator[Floats]:
    for piece in pieces:
        if missing := [key for key, _ in layout if key not in piece]:
            raise Mismatch(f"updates lacks {missing}; the strategy's trainable= can leave keys out")
        arrays = {key: np.asarray(piece[key]) for key, _ in layout}
        check_arrays(arrays, layout, lead=arrays[layout[0][0]].shape[:1] or (1,))
        yield flatten_block(arrays, layout)


def _log_broken(clients: Ints) -> None:
    logger.error("%d updates hold NaN or infinity, and are sent as the ZERO UPDATE.", len(clients))
