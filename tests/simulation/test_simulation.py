import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl.simulation import LocalGrid, block_reply
from tests.flower import BUDGET, SpyGrid, asking, context, payload_of, plan_for, zeros

UPDATES = np.random.default_rng(0).normal([0.3, -0.2, 0, 0.1], 0.1, (5000, 4))


def block_app(seed=0, pieces=1):
    app = ClientApp()

    @app.train()
    def train(message, context):
        updates = ({"w": piece} for piece in np.array_split(UPDATES, pieces))
        return block_reply(message, context, updates=updates, seed=seed)

    return app


def run(app, **arguments):
    grid = SpyGrid(app, num_nodes=4)
    strategy = ShuffleFedAvg(**BUDGET, coordinate_clip=2, seed=0, **arguments)
    return strategy.start(grid, zeros(), 1), grid


@pytest.mark.parametrize("pieces", [1, 7])
def test_blocks_count_as_their_clients(pieces):
    result, _ = run(block_app(pieces=pieces), block_size=5000)
    assert result.train_metrics_clientapp[1]["cohort"] == 20_000
    np.testing.assert_allclose(result.arrays["w"].numpy(), UPDATES.mean(axis=0), atol=0.05)


@pytest.mark.parametrize("block_size", [1, 4999])
def test_an_undeclared_block_is_dropped(block_size):
    metrics = run(block_app(), block_size=block_size)[0].train_metrics_clientapp[1]
    assert (metrics["cohort"], metrics["dropped_malformed"], metrics["released"]) == (0, 4, 0)


def test_a_seed_repeats_a_run_but_differs_between_nodes():
    (first, grid), (second, _) = (run(block_app(), block_size=5000) for _ in range(2))
    assert first.arrays["w"].data == second.arrays["w"].data
    assert len({payload_of(reply) for reply in grid.received[0]}) == 4


@pytest.mark.parametrize(
    ("updates", "cause"),
    [({}, "lacks"), ({"w": np.zeros(4)}, "shape"), ({"w": np.zeros((0, 4))}, "at least one")],
)
def test_bad_updates_are_explained(updates, cause):
    with pytest.raises(ValueError, match=cause):
        block_reply(asking(plan_for(), {"w": np.zeros(4)}), context(), updates=updates)


def test_nodes_have_their_own_message_config_and_lasting_state():
    app = ClientApp()

    @app.query()
    def query(message, context):
        message.content["config"]["seen"].append(1)
        visits = context.state.setdefault("visits", ConfigRecord({"count": 0}))
        visits["count"] += 1
        if context.node_config["partition-id"] == 2:
            raise RuntimeError("broken")
        facts = {**visits, **context.node_config, **context.run_config, **message.content["config"]}
        return Message(RecordDict({"facts": ConfigRecord(facts)}), reply_to=message)

    grid = LocalGrid(app, num_nodes=3, node_config=lambda i: {"twice": 2 * i}, run_config={"a": 1})
    content = RecordDict({"config": ConfigRecord({"seen": [0]})})
    for _ in range(2):
        messages = [Message(content, node, "query") for node in grid.get_node_ids()]
        replies = grid.send_and_receive(messages)
    expected = {"count": 2, "partition-id": 1, "num-partitions": 3, "twice": 2, "a": 1}
    assert dict(replies[1].content["facts"]) == {**expected, "seen": [0, 1]}
    assert replies[1].metadata.reply_to_message_id == messages[1].metadata.message_id != ""
    assert "broken" in replies[2].error.reason
