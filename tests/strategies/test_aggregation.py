import numpy as np
import pytest
from flwr.app import Message, MetricRecord, RecordDict
from flwr.server.strategy import FedAvg as OlderFedAvg
from flwr.serverapp import strategy as flower
from shuffle_fl.strategies import ShuffleAggregation, ShuffleFedAvg

from shuffle_fl.mod import ShuffleMod
from shuffle_fl.simulation import LocalGrid
from tests.flower import BUDGET, PRECISE, SpyGrid, app_of, shifting, zeros

TARGET = np.array([1, -1, 0.8, -0.6], np.float32)
OPTIMIZERS = {
    "FedAvg": {},
    "FedAvgM": {"server_momentum": 0.5, "server_learning_rate": 0.5},
    "FedProx": {"proximal_mu": 0.1},
    "FedAdam": {"eta": 0.2, "tau": 0.01},
    "FedYogi": {"eta": 0.2, "tau": 0.01},
    "FedAdagrad": {"eta": 0.2, "tau": 0.01},
}


def pulling(arrays, _):
    return {"w": arrays["w"] + 0.4 * (TARGET - arrays["w"])}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_with_little_noise_it_follows_the_wrapped_strategy(name):
    def build(**arguments):
        return getattr(flower, name)(**OPTIMIZERS[name], **arguments)

    plain = build(fraction_evaluate=0).start(LocalGrid(app_of(pulling, []), num_nodes=10), zeros())
    grid = SpyGrid(app_of(pulling), num_nodes=10)
    ours = ShuffleAggregation(build(), **PRECISE).start(grid, zeros())
    np.testing.assert_allclose(ours.arrays["w"].numpy(), plain.arrays["w"].numpy(), atol=0.03)
    assert len(grid.sent) == 3  # no evaluation, though Flower's default has it
    assert ("proximal-mu" in grid.sent[0][0].content["config"]) == (name == "FedProx")


@pytest.mark.parametrize(
    "strategy",
    [
        flower.FedMedian(),
        flower.FedTrimmedAvg(),
        flower.Krum(),
        flower.QFedAvg(client_learning_rate=0.1),
        flower.DifferentialPrivacyServerSideFixedClipping(flower.FedAvg(), 1.0, 1.0, 2),
        type("Mine", (flower.FedMedian,), {})(),
    ],
    ids=lambda strategy: type(strategy).__name__,
)
def test_a_strategy_that_needs_each_reply_is_refused(strategy):
    with pytest.raises(ValueError, match=f"{type(strategy).__name__}.*each client's own reply"):
        ShuffleAggregation(strategy, **BUDGET)


def test_a_private_strategy_is_not_wrapped_again():
    with pytest.raises(ValueError, match="already private"):
        ShuffleAggregation(ShuffleFedAvg(**BUDGET), **BUDGET)


def test_a_function_of_client_metrics_does_not_break_the_run():
    inner = flower.FedAvg(train_metrics_aggr_fn=lambda replies, _: replies[0]["metrics"]["loss"])
    result = ShuffleAggregation(inner, **BUDGET).start(LocalGrid(shifting(1), num_nodes=3), zeros())
    assert result.train_metrics_clientapp[3]["released"] == 1


@pytest.mark.parametrize("allow", [(), "evaluate"])
@pytest.mark.parametrize(
    "build",
    [
        lambda: ShuffleAggregation(flower.FedAvg(), **BUDGET, evaluate_on_clients=True),
        lambda: ShuffleFedAvg(**BUDGET, fraction_evaluate=1.0),
    ],
)
def test_evaluation_needs_both_sides_to_ask_for_it(build, allow, caplog):
    app = shifting(0.1, [ShuffleMod(allow=allow)])

    @app.evaluate()
    def evaluate(message, _):
        metrics = MetricRecord({"num-examples": 1, "loss": 0.5})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    result = build().start(LocalGrid(app, num_nodes=2), zeros(), 1)
    assert result.evaluate_metrics_clientapp == ({1: MetricRecord({"loss": 0.5})} if allow else {})
    assert "exact metrics" in caplog.text


def test_a_subclass_keeps_its_metrics_and_is_told_what_it_loses(caplog):
    class Custom(flower.FedAvg):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, replies)[0], MetricRecord({"mine": 7})

        def start(self):
            raise AssertionError

    result = ShuffleAggregation(Custom(), **BUDGET).start(
        LocalGrid(shifting(1), num_nodes=3), zeros()
    )
    assert result.train_metrics_clientapp[1]["mine"] == 7
    assert "Custom.start will not be called" in caplog.text
    assert "Custom.aggregate_train will get one reply" in caplog.text


def test_misplaced_arguments_are_explained():
    with pytest.raises(TypeError, match="fraction_train"):
        ShuffleAggregation(flower.FedAdam(), **BUDGET, fraction_train=0.5)
    with pytest.raises(ValueError, match="older API"):
        ShuffleAggregation(OlderFedAvg(), **BUDGET)
