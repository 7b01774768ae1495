"""Today's nodes and server against the second release's own messages."""

import base64
import json
from pathlib import Path

import numpy as np
import pytest
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.common.serde import message_from_proto
from flwr.proto.message_pb2 import Message as Proto
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl._flower import CENSUS, PEOPLE, RECORD, REPORTS, replies
from shuffle_fl._flower.names import READS_ARRAYS
from shuffle_fl.mod import ShuffleMod
from shuffle_fl.simulation import LocalGrid
from tests.flower import PRECISE, context, zeros
from tests.strategies import test_legacy as legacy

ROUNDS = json.loads((Path(__file__).parents[1] / "samples/messages-2/rounds.json").read_text())
EVALUATING = {"evaluate_metrics": {"accuracy": (0, 1)}, "side_share": 0.5}


def exchanges(kind):
    return [
        [message_from_proto(Proto.FromString(base64.b64decode(text))) for text in each.values()]
        for each in ROUNDS[kind]["exchanges"]
    ]


def form(content):
    """All but the reports' random part, which follows a header of 21 bytes."""
    return {
        (name, type(record), key): (value[:21], len(value)) if key == REPORTS else value
        for name, record in content.items()
        for key, value in record.items()
    }


@pytest.mark.parametrize("kind", ROUNDS)
def test_its_server_gets_the_replies_that_it_can_read(kind, monkeypatch):
    monkeypatch.setattr(replies, "LARGEST_PLAIN_BYTES", 0)
    LocalGrid(ClientApp(), num_nodes=1)  # lets this process make messages
    mod = ShuffleMod(people=20 if kind == "sites" else None)
    for message, theirs in exchanges(kind):
        ours = form(mod(message, context(), lambda *_: None).content)
        if CENSUS in ours_in(message):  # of which that server reads one key
            assert ours.items() >= form(theirs.content).items()
        else:
            assert ours == form(theirs.content)


def ours_in(message):
    configs = message.content.config_records.values()
    return {key: v for each in configs for key, v in each.items() if key.startswith(RECORD)}


def its_nodes(kind, left):
    def answer(message, node):
        def is_due(pair):
            sent = pair[0].metadata
            return (sent.dst_node_id, sent.message_type) == (node.node_id, asked.message_type)

        asked = message.metadata
        theirs, reply = left.pop([*map(is_due, left)].index(True))
        # Those nodes read the keys that they know, and skip any other.
        new = {} if CENSUS in ours_in(theirs) else {READS_ARRAYS: True}
        new |= {PEOPLE: 20} if new and kind == "sites" else {}
        assert ours_in(message) == ours_in(theirs) | new
        assert message.content.keys() >= theirs.content.keys()
        vars(reply.metadata)["_reply_to_message_id"] = asked.message_id
        return reply

    return LocalGrid(answer, num_nodes=2)


@pytest.mark.parametrize("kind", ROUNDS)
def test_its_nodes_get_what_they_know_and_their_replies_give_the_same_model(kind):
    left, models = exchanges(kind), []
    arguments = {**PRECISE, "spread": 1, **(EVALUATING if kind != "devices" else {})}
    if kind == "older":
        initial = ndarrays_to_parameters([np.zeros(4, np.float32)])
        strategy = legacy.strategy_of(models, **arguments, num_rounds=1, initial_parameters=initial)
    else:
        strategy = ShuffleFedAvg(**arguments, sites=kind == "sites")
    strategy.load_state_dict(ROUNDS[kind]["state"] | {"rounds_spent": 0, "evaluations_spent": 0})
    if kind == "older":
        legacy.fit(strategy, its_nodes(kind, left), 1)
    else:
        models.append(strategy.start(its_nodes(kind, left), zeros(), 1).arrays.to_numpy_ndarrays())
    np.testing.assert_allclose(models[-1][0], ROUNDS[kind]["model"], rtol=1e-5)
    assert not left
