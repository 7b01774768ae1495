import logging
import math

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from flwr.clientapp.mod import arrays_size_mod, message_size_mod
from flwr.common.serde import recorddict_to_proto
from flwr.serverapp import PrivacySpent
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg, FedProx
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl import epsilon
from shuffle_fl.mod import ShuffleMod
from shuffle_fl.simulation import LocalGrid
from tests.flower import BUDGET, PRECISE, SpyGrid, app_of, arrays_of, record, reply, shifting, zeros

TARGETS = np.random.default_rng(0).uniform(-0.4, 0.4, (6, 4))


def pulling(arrays, context):
    return {"w": (arrays["w"] + TARGETS[context.node_config["partition-id"]]) / 2}


def test_with_little_noise_it_follows_flowers_fedavg():
    plain = FedAvg(fraction_evaluate=0).start(LocalGrid(app_of(pulling, []), num_nodes=6), zeros())
    strategy = ShuffleFedAvg(**PRECISE)
    ours = strategy.start(LocalGrid(app_of(pulling), num_nodes=6), zeros())
    assert isinstance(strategy, FedAvg)
    np.testing.assert_allclose(ours.arrays["w"].numpy(), plain.arrays["w"].numpy(), atol=0.025)


def test_metrics_and_privacy_spent_are_the_accountants():
    strategy, grid = ShuffleFedAvg(**BUDGET, t=2), SpyGrid(shifting(0.1), num_nodes=50)
    assert strategy.privacy_spent().epsilon == 0
    history = strategy.start(grid, zeros(), 4).train_metrics_clientapp
    for number, metrics in history.items():
        spent = {"gamma": metrics["gamma"], "k": 1, "reports": 2 * number, "delta": 1e-6}
        assert metrics["epsilon"] == epsilon(clients=45, **spent)
        assert metrics["local_epsilon"] == epsilon(clients=1, **spent)
        assert (metrics["cohort"], metrics["released"]) == (50, 1)
    assert strategy.privacy_spent() == PrivacySpent(history[4]["epsilon"], 1e-6, 4, "shuffle-pld")
    assert 3.96 < history[4]["epsilon"] <= 4
    assert {message.metadata.message_type for sent in grid.sent for message in sent} == {"train"}


def test_the_predicted_noise_is_the_measured_noise():
    steps = []
    strategy = ShuffleFedAvg(**BUDGET)
    history = strategy.start(
        LocalGrid(shifting(0.0), num_nodes=100),
        zeros(2000),
        20,
        evaluate_fn=lambda _, model: steps.append(model["w"].numpy()),
    ).train_metrics_clientapp
    measured = math.sqrt(np.square(np.diff(steps, axis=0)).sum(axis=1).mean())
    assert measured == pytest.approx(history[1]["predicted_noise"], rel=0.05)


def test_the_summary_gives_both_epsilons_and_warns_a_first_try(caplog):
    with caplog.at_level(logging.INFO):
        result = ShuffleFedAvg(**BUDGET).start(LocalGrid(shifting(0.1), num_nodes=10), zeros(1000))
    assert "Against whoever sees the model: epsilon 4" in caplog.text
    stated = float(caplog.text.split("reports: local epsilon ")[-1].split()[0])
    assert 0 <= stated - result.train_metrics_clientapp[3]["local_epsilon"] < 0.01
    assert "noise will swamp" in caplog.text
    assert "Use more clients" in caplog.text
    assert "sites=True" in caplog.text


def test_no_warning_when_the_noise_is_small(caplog):
    ShuffleFedAvg(**BUDGET).start(LocalGrid(shifting(0.1), num_nodes=200), zeros(), 1)
    assert not [entry for entry in caplog.records if entry.levelno >= logging.WARNING]


def test_clients_without_the_mod_stop_the_run():
    with pytest.raises(InconsistentMessageReplies, match=r"ClientApp\(mods=\[ShuffleMod\(\)\]\)"):
        ShuffleFedAvg(**BUDGET).start(LocalGrid(shifting(0.1, mods=[]), num_nodes=3), zeros())


def test_a_server_without_the_strategy_gets_nothing():
    result = FedAvg().start(LocalGrid(shifting(0.1), num_nodes=3), zeros(), 1)
    assert not result.arrays


def test_fedavgs_arguments_and_config_still_apply():
    grid, config = SpyGrid(shifting(0.1), num_nodes=40), ConfigRecord({"lr": 0.5})
    strategy = ShuffleFedAvg(**BUDGET, fraction_train=0.5, configrecord_key="settings")
    strategy.start(grid, zeros(), 2, train_config=config)
    assert [len(sent) for sent in grid.sent] == [20, 20]
    assert dict(grid.sent[1][0].content["settings"]) == {"lr": 0.5, "server-round": 2}
    assert strategy.state_dict()["plan"]["min_cohort"] == 18
    assert dict(config) == {"lr": 0.5}


def test_other_mods_stack_on_either_side():
    def stamping(message, context, call_next):
        answer = call_next(message, context)
        answer.content["timing"] = MetricRecord({"seconds": 1})
        return answer

    def doubling(message, context, call_next):
        answer = call_next(message, context)
        answer.content["arrays"] = record({"w": 2 * arrays_of(answer.content["arrays"])["w"]})
        return answer

    mods = [message_size_mod, stamping, ShuffleMod(), doubling, arrays_size_mod]
    result = ShuffleFedAvg(**PRECISE).start(LocalGrid(shifting(0.1, mods), num_nodes=4), zeros(), 1)
    np.testing.assert_allclose(result.arrays["w"].numpy(), 0.2, atol=0.025)


def test_auto_t_keeps_the_reply_under_64_kib():
    grid = SpyGrid(shifting(0.1), num_nodes=20)
    strategy = ShuffleFedAvg(epsilon=500, delta=1e-6, clipping_norm=1, t="auto")
    strategy.start(grid, zeros(100_000), 1)
    assert 63_000 < recorddict_to_proto(grid.received[0][0].content).ByteSize() <= 65_536


@pytest.mark.parametrize(
    ("arguments", "model", "named"),
    [
        ({"epsilon": math.nan}, zeros(), "epsilon"),
        ({"epsilon": 0}, zeros(), "epsilon"),
        ({"delta": 1}, zeros(), "delta"),
        ({"clipping_norm": math.inf}, zeros(), "clipping_norm"),
        ({"t": 0}, zeros(), "^t "),
        ({"t": 10**7}, zeros(), "t x rounds"),
        ({"m": 5}, zeros(), "^m "),
        ({"norm": "l3"}, zeros(), "norm"),
        ({"min_cohort": 0}, zeros(), "min_cohort"),
        ({"min_cohort": 4}, zeros(), "min_cohort is 4 but only 3"),
        ({"min_available_nodes": 4}, zeros(), "only 3 nodes"),
        ({"fraction_train": 0}, zeros(), "fraction_train"),
        ({"fraction_train": "0.5"}, zeros(), "fraction_train"),
        ({"fraction_evaluate": "0.5"}, zeros(), "fraction_evaluate"),
        ({"min_train_nodes": "2"}, zeros(), "min_train_nodes"),
        ({"checkpoint_dir": ""}, zeros(), "checkpoint_dir"),
        ({"checkpoint_dir": __file__}, zeros(), "checkpoint_dir"),
        ({"num_rounds": 0}, zeros(), "num_rounds"),
        ({"quantizer": "top"}, zeros(), "quantizer"),
        ({"quantizer": "peak", "k": 3}, zeros(), "even k"),
        ({"quantizer": "peak", "k": "auto", "norm": "linf"}, zeros(), "linf"),
        ({"quantizer": "peak", "k": "auto", "spread": 4}, zeros(), "needs rounding"),
        ({"spread": 4, "k": 2}, zeros(), "needs k=1"),
        ({"spread": 4, "norm": "linf"}, zeros(), "linf"),
        ({"blind": True}, zeros(), "need shuffler"),
        ({"sites": True, "block_size": 2}, zeros(), "block_size"),
        ({"metrics": ["loss"]}, zeros(), "metrics"),
        ({"metrics": {"loss": (1, 0)}}, zeros(), "loss"),
        ({"metrics": {"epsilon": (0, 1)}}, zeros(), "cannot name"),
        ({"evaluate_every": 2}, zeros(), "needs evaluate_metrics"),
        ({"evaluate_metrics": {"a": (0, 1)}, "evaluate_every": 4}, zeros(), "evaluate_every"),
        ({"clipping_quantile": 0.9}, zeros(), "clipping_quantile"),
        ({"clipping_norm": "adaptive"}, zeros(), "clipping_norm"),
        ({"trainable": "head.*"}, zeros(), "trainable"),
        ({}, ArrayRecord(), "initial_arrays"),
        ({}, record({"count": 3}), "initial_arrays"),
        ({}, record({"w": [math.nan]}), "initial_arrays"),
    ],
)
def test_bad_parameters_are_named_before_any_client_is_asked(arguments, model, named):
    grid = SpyGrid(shifting(0.1), num_nodes=3)
    with pytest.raises(ValueError, match=named):
        ShuffleFedAvg(**{**BUDGET, **arguments}).start(grid, model)
    assert not grid.sent


def test_a_subclass_can_change_the_config_the_messages_and_the_model(tmp_path):
    class Custom(ShuffleFedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            config["lr"] /= 2
            messages = super().configure_train(server_round, arrays, config, grid)
            for message in messages:
                message.content = RecordDict(
                    {"control": record({"w": np.ones(4)}), **message.content}
                )
            return messages

        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            return record({"w": arrays["w"].numpy() + server_round}), metrics

    config = ConfigRecord({"lr": 1.0})
    for _ in range(2):  # the second only reads the checkpoint
        grid, strategy = (
            SpyGrid(shifting(0.1), num_nodes=6),
            Custom(**PRECISE, checkpoint_dir=tmp_path),
        )
        result = strategy.start(grid, zeros(), 2, train_config=config)
        np.testing.assert_allclose(result.arrays["w"].numpy(), 3.2, atol=0.03)
        assert [sent[0].content["config"]["lr"] for sent in grid.sent][1:] in ([0.25], [])


def test_another_flower_strategy_cannot_be_mixed_in():
    with pytest.raises(TypeError, match="FedProx"):
        type("Both", (ShuffleFedAvg, FedProx), {})(**BUDGET, proximal_mu=0.1)


@pytest.mark.parametrize("allowing", [0, 5])
def test_nodes_that_refuse_to_evaluate_are_warned_of_once_and_not_asked_again(allowing, caplog):
    def mod(message, context, call_next):
        allowed = "evaluate" if context.node_config["partition-id"] < allowing else ()
        return ShuffleMod(allow=allowed)(message, context, call_next)

    app = shifting(0.1, [mod])
    app.evaluate()(lambda message, _: reply(message, {}))
    grid = SpyGrid(app, num_nodes=8)
    fraction = 1.0 if allowing else 0.5
    result = ShuffleFedAvg(**BUDGET, fraction_evaluate=fraction).start(grid, zeros(), 3)
    asked = [len(sent) for sent in grid.sent if sent[0].metadata.message_type == "evaluate"]
    assert asked == ([8, 5, 5] if allowing else [4])
    assert caplog.text.count("are not asked again") == 1
    assert len(result.evaluate_metrics_clientapp) == (3 if allowing else 0)


@pytest.mark.parametrize(
    ("options", "quantizer"), [({}, "peak"), ({"t": "auto", "spread": "auto"}, "spread")]
)
def test_the_metrics_are_enough_to_recompute_epsilon(options, quantizer):
    strategy = ShuffleFedAvg(epsilon=8, delta=1e-6, clipping_norm=1, **options)
    grid = LocalGrid(shifting(0.01), num_nodes=100)
    last = strategy.start(grid, zeros(300), 2).train_metrics_clientapp[2]
    terms = {name: last[name] for name in ("gamma", "k", "delta", "spread")}
    assert (
        7.9
        < epsilon(clients=last["min_cohort"], reports=2 * last["t"], **terms)
        == last["epsilon"]
        <= 8
    )
    assert quantizer in strategy.state_dict()["plan"]
