import copy

import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message, MetricRecord, RecordDict
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl._flower import RECORD, REPORTS
from tests.flower import BUDGET, SpyGrid, payload_of, shifting, zeros


def with_payload(change):
    def tamper(reply):
        reply.content[RECORD] = ConfigRecord({REPORTS: change(payload_of(reply))})
        return [reply]

    return tamper


def with_content(records):
    def tamper(reply):
        reply.content = RecordDict(records(reply))
        return [reply]

    return tamper


def from_a_stranger(reply):
    reply.metadata.__dict__["_src_node_id"] = 999
    return [reply]


def run(tamper, rounds=1, **arguments):
    grid = SpyGrid(shifting(0.1), tamper, num_nodes=5)
    strategy = ShuffleFedAvg(**{**BUDGET, "min_cohort": 4, **arguments})
    return strategy.start(grid, zeros(), rounds), strategy


@pytest.mark.parametrize(
    ("tamper", "kind"),
    [
        (lambda reply: [Message(error=Error(0, "lost"), metadata=reply.metadata)], "error"),
        (lambda reply: [], "missing"),
        (with_content(lambda _: {"arrays": zeros()}), "plain"),
        (with_content(lambda _: {}), "malformed"),
        (with_content(lambda _: {RECORD: MetricRecord({REPORTS: 1})}), "malformed"),
        (with_content(lambda reply: {**reply.content, "arrays": zeros(10**6)}), "malformed"),
        (with_payload(lambda payload: payload[:-1]), "malformed"),
        (with_payload(lambda payload: payload + payload[-1:]), "malformed"),
        (with_payload(lambda payload: payload + bytes(10**7)), "malformed"),
        (with_payload(lambda payload: payload[:-1] + bytes([8])), "malformed"),
        (with_payload(lambda payload: b"\x02" + payload[1:]), "malformed"),
        (with_payload(lambda payload: payload[:17] + b"\x09" + payload[18:]), "malformed"),
        (with_payload(lambda payload: list(payload)), "malformed"),
        (with_payload(lambda payload: payload.hex()), "malformed"),
        (from_a_stranger, "malformed"),
    ],
)
def test_a_bad_reply_is_dropped_and_counted(tamper, kind, caplog):
    result, _ = run(lambda replies: [*tamper(replies[0]), *replies[1:]])
    metrics = result.train_metrics_clientapp[1]
    assert (metrics["cohort"], metrics["released"], metrics[f"dropped_{kind}"]) == (4, 1, 1)
    assert "Dropped 1 of the replies" in caplog.text


def test_duplicates_cannot_fill_a_cohort():
    result, _ = run(lambda replies: [replies[0], *(copy.copy(replies[1]) for _ in range(9))])
    metrics = result.train_metrics_clientapp[1]
    assert (metrics["cohort"], metrics["dropped_duplicate"], metrics["released"]) == (2, 8, 0)


def test_replies_to_another_round_or_plan_are_dropped():
    first = []

    def replay(replies):
        first.extend([] if first else replies)
        return first

    history = run(replay, rounds=2)[0].train_metrics_clientapp
    assert [history[number]["dropped_malformed"] for number in (1, 2)] == [0, 5]
    assert run(replay, rounds=2)[0].train_metrics_clientapp[1]["dropped_malformed"] == 5


def test_one_client_moves_the_result_no_further_than_t_reports():
    honest = []

    def result_with(last_byte):
        def tamper(replies):
            honest.extend([] if honest else [payload_of(reply)[-1:] for reply in replies])
            for reply, cell in zip(replies, [*honest[:4], bytes([last_byte])], strict=True):
                with_payload(lambda payload, cell=cell: payload[:-1] + cell)(reply)
            return replies

        result = run(tamper, seed=0, norm="linf", min_cohort=5)[0]
        return result.arrays["w"].numpy(), result.train_metrics_clientapp[1]

    baseline, metrics = result_with(0)
    one_report = 4 / 5 / (1 - metrics["gamma"])  # clipping_norm x d / n, debiased
    for cell in range(1, 256, 3):
        weights, metrics = result_with(cell)
        assert metrics["released"] == (cell < 8)
        assert cell >= 8 or np.abs(weights - baseline).sum() <= 2 * one_report * 1.0001


def test_a_round_is_released_once():
    kept = []
    _, strategy = run(lambda replies: kept.extend(replies) or replies)
    with pytest.raises(RuntimeError, match="once"):
        strategy.aggregate_train(1, kept[:4])


class Joining:
    """A grid that is not known to be fixed, whose nodes connect one by one."""

    def __init__(self, nodes):
        self.grid, self.looks = SpyGrid(shifting(0.1), num_nodes=nodes), 0
        self.send_and_receive = self.grid.send_and_receive

    def get_node_ids(self):
        self.looks += 1
        return self.grid.get_node_ids()[: self.looks - 1]


def test_the_cohort_is_counted_after_waiting_for_nodes(fast_clock):
    strategy = ShuffleFedAvg(**BUDGET)
    assert strategy.start(Joining(20), zeros(), 1).train_metrics_clientapp[1]["cohort"] == 20
    assert strategy.state_dict()["plan"]["min_cohort"] == 18


def test_too_few_nodes_is_said_and_costs_nothing(fast_clock, caplog):
    strategy = ShuffleFedAvg(**BUDGET, min_cohort=10)
    with pytest.raises(ValueError, match="min_cohort is 10 but only 6"):
        strategy.start(Joining(6), zeros())
    assert "Waiting for nodes: 0 of 10" in caplog.text
    assert strategy.privacy_spent().num_releases == 0
