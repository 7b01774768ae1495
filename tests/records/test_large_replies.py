"""Flower sends only an `Array` in chunks, so a large reply must be one."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.common import Parameters
from flwr.common.constant import FLWR_PRIVATE_MAX_ARRAY_CHUNK_SIZE
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl import _flower
from shuffle_fl._flower import RECORD, REPORTS, replies
from shuffle_fl._flower.names import READS_ARRAYS
from tests.flower import BUDGET, PRECISE, SpyGrid, app_of, asking, plan_for, shifting, zeros
from tests.strategies import test_legacy as legacy


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(replies, "LARGEST_PLAIN_BYTES", 0)


def test_a_reply_of_40_mb_crosses_in_objects_of_one_chunk_at_most():
    payload = np.random.default_rng(0).bytes(40 * 10**6)
    reply = _flower.reply_with(payload, asking(plan_for(), {}))
    objects = {name: each.deflate() for name, each in get_all_nested_objects(reply).items()}
    assert max(map(len, objects.values())) < FLWR_PRIVATE_MAX_ARRAY_CHUNK_SIZE + 100
    arrived = inflate_object_from_contents(reply.object_id, objects)
    assert _flower.read_reply(arrived.content) == (payload, False)


@pytest.mark.parametrize(
    ("size", "said", "form"),
    [(2**20, True, ConfigRecord), (2**20 + 1, True, ArrayRecord), (2**21, None, ConfigRecord)],
)
def test_only_a_large_reply_to_a_server_that_can_read_it_is_an_array(size, said, form):
    message = asking(plan_for(), {})
    if said is None:
        del message.content[RECORD][READS_ARRAYS]
    assert type(_flower.reply_with(bytes(size), message).content[RECORD]) is form


def test_a_run_trains_on_arrays(all_large):
    grid = SpyGrid(shifting(0.2), num_nodes=5)
    result = ShuffleFedAvg(**PRECISE).start(grid, zeros(), 1)
    np.testing.assert_allclose(result.arrays["w"].numpy(), 0.2, atol=0.03)
    assert all(reply.content.array_records for reply in grid.received[0])


def test_the_older_api_trains_on_arrays_and_evaluates_without(all_large):
    def note(answers):  # before Flower's server takes the arrays out
        kinds.update(a.stype for r in answers[0].content.array_records.values() for a in r.values())
        return answers

    kinds = set()
    models, grid = [], legacy.grid_of(tamper=note)
    strategy = legacy.strategy_of(models, **PRECISE, evaluate_metrics={"accuracy": (0, 1)})
    history = legacy.fit(strategy, grid)
    np.testing.assert_allclose(models[-1][0], 0.4, atol=0.03)
    assert history.metrics_distributed["accuracy"][0][1] == pytest.approx(0.75, abs=0.02)
    assert kinds == {REPORTS}


def test_nothing_that_the_app_does_changes_the_form(all_large):
    def change(arrays, context):
        return [arrays, {"w": [np.nan] * 4}, {}, None][context.node_config["partition-id"]]

    grid = SpyGrid(app_of(change), num_nodes=4)
    ShuffleFedAvg(**BUDGET).start(grid, zeros(), 1)
    forms = {(*r.content, r.content[RECORD][REPORTS].shape) for r in grid.received[0]}
    assert len(forms) == 1


def weights():
    return Array(np.zeros(4))


@pytest.mark.parametrize(
    ("records", "kind"),
    [
        (lambda ours: {RECORD: ours, "arrays": ArrayRecord({"w": weights()})}, "malformed"),
        (lambda ours: {RECORD: ArrayRecord({**ours, "w": weights()})}, "plain"),
        (lambda ours: {RECORD: ArrayRecord({REPORTS: weights()})}, "plain"),
        (lambda ours: {"arrays": ours}, "plain"),
    ],
)
def test_any_other_array_is_still_caught(all_large, records, kind):
    def tamper(answers):
        answers[0].content = RecordDict(records(answers[0].content[RECORD]))
        return answers

    grid = SpyGrid(shifting(0.2), tamper, num_nodes=20)
    metrics = ShuffleFedAvg(**BUDGET).start(grid, zeros(), 1).train_metrics_clientapp[1]
    assert (metrics[f"dropped_{kind}"], metrics["cohort"]) == (1, 19)


def test_a_model_of_one_array_is_a_plain_update_on_the_older_api(all_large):
    assert _flower.read_legacy_reply(None, Parameters([b"w"], "numpy.ndarray")) == (None, True)
    assert _flower.read_legacy_reply(None, Parameters([b"r", b"w"], REPORTS)) == (None, True)
    assert _flower.read_legacy_reply(b"r", Parameters([b"w"], REPORTS)) == (b"r", True)
    app = app_of(None, [lambda message, *_: Message(message.content, reply_to=message)])
    with pytest.raises(InconsistentMessageReplies):
        ShuffleFedAvg(**BUDGET).start(SpyGrid(app, num_nodes=2), zeros(), 1)
