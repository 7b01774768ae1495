import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.common.serde import recorddict_to_proto
from flwr.server import ServerConfig, SimpleClientManager
from flwr.server.compat import start_grid
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.server import Server
from flwr.serverapp.exception import InconsistentMessageReplies
from shuffle_fl.strategies.legacy import ShuffleFedAvg

from shuffle_fl.mod import ShuffleMod
from tests.flower import BUDGET, PRECISE, SpyGrid

INITIAL = [np.zeros(3, np.float32), np.array(5)]


class Client(NumPyClient):
    def get_parameters(self, config):
        return INITIAL

    def fit(self, parameters, config):
        assert config == {"step": 0.2}
        return (
            [parameters[0] + config["step"], parameters[1] + 1],
            77,
            {"secret": "text", "loss": 3},
        )

    def evaluate(self, parameters, config):
        return 0.25, 77, {"accuracy": 0.75}


def grid_of(client=Client, mods=None, **arguments):
    app = ClientApp(lambda context: client().to_client(), [ShuffleMod()] if mods is None else mods)
    return SpyGrid(app, num_nodes=5, **arguments)


def strategy_of(models, **arguments):
    defaults = {"num_rounds": 2, "initial_parameters": ndarrays_to_parameters(INITIAL)}
    return ShuffleFedAvg(
        on_fit_config_fn=lambda _: {"step": 0.2},
        evaluate_fn=lambda _, model, __: models.append(model),
        **{**defaults, **arguments},
    )


def fit(strategy, grid, rounds=2):
    """Flower's own loop, without the thread that `start_grid` leaves behind on an error."""
    manager = SimpleClientManager()
    for node in grid.get_node_ids():
        manager.register(GridClientProxy(node, grid, grid.run.run_id))
    return Server(client_manager=manager, strategy=strategy).fit(rounds, None)[0]


def test_it_trains_and_stops_when_the_budget_is_spent():
    models, grid = [], grid_of()
    strategy = strategy_of(models, **PRECISE)
    history = start_grid(grid=grid, config=ServerConfig(num_rounds=4), strategy=strategy)
    np.testing.assert_allclose(models[-1][0], 0.4, atol=0.03)
    assert (models[-1][0].dtype, models[-1][1]) == (np.float32, 5)
    assert history.metrics_distributed_fit["cohort"] == [(1, 5), (2, 5)]
    assert (len(grid.sent), strategy.privacy_spent().num_releases) == (10, 2)


def test_the_reply_holds_nothing_of_the_apps():
    grid = grid_of()
    fit(strategy_of([], **BUDGET), grid)
    content = grid.received[0][0].content
    assert content["fitres.num_examples"]["num_examples"] == 1
    assert list(content["fitres.metrics"]) == ["shuffle-fl.reports"]
    assert not any(array.data for array in content["fitres.parameters"].values())
    assert recorddict_to_proto(content).ByteSize() < 512


def test_a_client_without_fit_reports_the_zero_update():
    models = []
    history = fit(strategy_of(models, **PRECISE), grid_of(NumPyClient))
    assert history.metrics_distributed_fit["released"] == [(1, 1), (2, 1)]
    np.testing.assert_allclose(models[-1][0], 0, atol=0.03)


def test_errors_are_counted_and_keep_the_model():
    models, grid = [], grid_of(mods=[ShuffleMod(max_epsilon=1)])
    metrics = fit(strategy_of(models, **BUDGET), grid).metrics_distributed_fit
    assert [metrics[name][0][1] for name in ("dropped_error", "dropped_missing")] == [5, 0]
    assert not models[-1][0].any()


def test_clients_without_the_mod_stop_the_run():
    class Plain(Client):
        def fit(self, parameters, config):
            return parameters, 1, {}

    with pytest.raises(InconsistentMessageReplies, match="ShuffleMod"):
        fit(strategy_of([], **BUDGET), grid_of(Plain, mods=[]))


def test_initial_parameters_come_from_a_client_only_if_it_allows_that():
    with pytest.raises(ValueError, match="only train messages"):
        fit(strategy_of([], **BUDGET, initial_parameters=None), grid_of())
    strategy = strategy_of([], **BUDGET, initial_parameters=None)
    fit(strategy, grid_of(mods=[ShuffleMod(allow="get_parameters")]))
    assert strategy.privacy_spent().num_releases == 2


@pytest.mark.parametrize("initial", [{}, {"initial_parameters": None}])
def test_it_resumes_from_a_checkpoint(tmp_path, initial):
    models = []
    for rounds in (1, 5):
        strategy = strategy_of(models, **PRECISE, **initial, num_rounds=3, checkpoint_dir=tmp_path)
        fit(strategy, grid_of(mods=[ShuffleMod(allow="get_parameters")]), rounds)
    np.testing.assert_array_equal(models[1][0], models[2][0])
    np.testing.assert_allclose(models[-1][0], 0.6, atol=0.04)


def test_round_numbers_go_on_after_a_resume(tmp_path):
    seen = []
    for rounds in (2, 1):
        strategy = strategy_of([], **BUDGET, num_rounds=3, checkpoint_dir=tmp_path)
        strategy.evaluate_fn = lambda number, *_: seen.append(number)
        fit(strategy, grid_of(), rounds)
    assert seen == [0, 1, 2, 2, 3]


def test_refusals_stop_the_run_after_one_round_and_evaluation_too():
    strategy = strategy_of([], **BUDGET, num_rounds=3)
    fit(strategy, grid_of(mods=[ShuffleMod(max_epsilon=1)]), 3)
    assert strategy.privacy_spent().num_releases == 1
    fit(strategy_of([], **BUDGET, fraction_evaluate=1.0), grid := grid_of())
    assert [sent[0].metadata.message_type for sent in grid.sent].count("evaluate") == 5


def test_it_takes_metrics_evaluation_and_an_automatic_norm():
    options = {**PRECISE, "clipping_norm": "auto", "side_share": 0.5}
    ranges = {"metrics": {"loss": (0, 4)}, "evaluate_metrics": {"loss": (0, 1), "accuracy": (0, 1)}}
    history = fit(strategy_of([], **options, **ranges, evaluate_every=2), grid := grid_of())
    trained = history.metrics_distributed_fit
    assert trained["loss"][0][1] == pytest.approx(3, abs=0.06)
    assert trained["clipping_norm"][1][1] < trained["clipping_norm"][0][1] == 1
    assert history.losses_distributed == [(2, pytest.approx(0.25, abs=0.02))]
    assert history.metrics_distributed["accuracy"] == [(2, pytest.approx(0.75, abs=0.02))]
    evaluated = grid.received[-1][0].content
    assert evaluated["evaluateres.loss"]["loss"] == 0
    assert list(evaluated["evaluateres.metrics"]) == ["shuffle-fl.reports"]


def test_it_takes_max_rounds_per_client_and_refuses_sites():
    strategy = strategy_of([], **BUDGET, fraction_fit=0.4, max_rounds_per_client=2, num_rounds=5)
    fit(strategy, grid := grid_of(), 5)
    assert sorted(sent[0].metadata.dst_node_id for sent in grid.sent) == sorted(
        2 * grid.get_node_ids()
    )
    with pytest.raises(ValueError, match="sites=True"):
        strategy_of([], **BUDGET, sites=True)
