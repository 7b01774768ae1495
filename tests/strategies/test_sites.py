import json
import logging
import random
import secrets

import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAdam
from shuffle_fl.strategies import ShuffleAggregation, ShuffleFedAvg

from shuffle_fl import epsilon
from shuffle_fl._core.gaussian import noise_multiplier
from shuffle_fl._flower import CENSUS, PEOPLE, RECORD
from shuffle_fl._util.text import rounded_up
from shuffle_fl.mod import ShuffleMod
from shuffle_fl.sites import site_reply
from tests.flower import BUDGET, PRECISE, SpyGrid, payload_of, shifting, zeros

SITES = {"epsilon": 1.0, "delta": 1e-6, "clipping_norm": 1.0, "t": "auto", "sites": True}


def steady(part, size=4):
    return {"w": np.full((part.stop - part.start, size), 0.25, np.float32)}


class Hospitals(SpyGrid):
    """`declared` is a list of each site's number, which a test may change. 0 is offline."""

    def __init__(self, declared, updates=steady, mod=None, tamper=lambda replies: replies, **given):
        mod = mod or ShuffleMod(people=lambda node: declared[node.node_config["partition-id"]])
        app, self.declared = ClientApp(mods=[mod]), declared
        for register in (app.train(), app.evaluate()):
            register(lambda message, node: site_reply(message, node, updates=updates, **given))
        super().__init__(app, tamper, num_nodes=len(declared))

    def get_node_ids(self):
        return [node for node, n in zip(super().get_node_ids(), self.declared, strict=True) if n]

    @property
    def rounds(self):
        pairs = zip(self.sent, self.received, strict=True)
        return [replies for sent, replies in pairs if CENSUS not in sent[0].content[RECORD]]


def test_ten_sites_come_near_a_trusted_server_and_say_who_gets_what(caplog):
    grid, steps = Hospitals([600] * 10, lambda part: {"w": 0 * steady(part, 2000)["w"]}), []
    with caplog.at_level(logging.INFO):
        result = ShuffleFedAvg(**SITES).start(
            grid, zeros(2000), 4, evaluate_fn=lambda _, model: steps.append(model["w"].numpy())
        )
    last = result.train_metrics_clientapp[4]
    assert [last[name] for name in ("min_cohort", "cohort", "people")] == [4800, 5400, 6000]
    terms = {"gamma": last["gamma"], "reports": 4 * last["t"], "spread": last["spread"]}
    assert (
        last["epsilon"] == last["site_epsilon"] == epsilon(clients=4800, delta=1e-6, **terms) <= 1
    )
    assert (
        last["local_epsilon"] == last["server_epsilon"] == epsilon(clients=600, delta=1e-6, **terms)
    )
    assert "Against two sites together: epsilon 1.07" in caplog.text
    trusted = 4 * (2 * noise_multiplier(epsilon=1, delta=1e-6) / 6000) ** 2
    variance = np.square(np.diff(steps, axis=0)).mean()  # its standard error is 1.6%
    assert variance == pytest.approx(last["predicted_noise"] ** 2 / 2000, rel=0.1)
    assert last["predicted_noise"] ** 2 / 2000 / trusted < 1.55


@pytest.mark.parametrize(
    ("declared", "cohort"), [([50], 45), ([50, 20], 18), ([10, 20, 30], 27), ([10] * 9 + [90], 80)]
)
def test_the_default_cohort_leaves_the_largest_site_out(declared, cohort):
    strategy = ShuffleFedAvg(**BUDGET, sites=True, min_train_nodes=1, min_available_nodes=1)
    metrics = strategy.start(Hospitals(declared), zeros(), 1).train_metrics_clientapp[1]
    assert (metrics["min_cohort"], metrics["released"]) == (cohort, 1)


def test_a_round_is_judged_on_the_people_outside_the_largest_site_that_replied():
    def losing_the_smallest(replies):
        if PEOPLE in replies[0].content[RECORD]:
            return replies
        return [reply for reply in replies if reply.metadata.src_node_id != grid.get_node_ids()[0]]

    grid = Hospitals([10, 20, 300], tamper=losing_the_smallest)
    metrics = ShuffleFedAvg(**BUDGET, sites=True).start(grid, zeros(), 1).train_metrics_clientapp[1]
    assert (metrics["cohort"], metrics["released"]) == (20, 0)


@pytest.mark.parametrize(("present", "share"), [(8, 1), (2, 0.25), (0, 0), (30, 1)])
def test_a_site_pads_or_cuts_to_its_declared_number(present, share, caplog):
    def only_those_declared(part):
        assert part.stop <= min(present, 8)
        return steady(part)

    grid = Hospitals([8, 8], only_those_declared, people=present)
    result = ShuffleFedAvg(**PRECISE, sites=True, spread=1).start(grid, zeros(), 1)
    np.testing.assert_allclose(result.arrays["w"].numpy(), 0.25 * share, atol=0.02)
    assert {len(payload_of(reply)) for reply in grid.rounds[0]} == {21 + 8 * 4}
    assert ("left out" in caplog.text) == (present > 8)


@pytest.mark.parametrize("bad", [{3}, {0, 6, 7}, set(range(8))], ids=len)
@pytest.mark.parametrize("fault", [KeyboardInterrupt, ValueError, "nan", "shape"])
def test_only_the_failing_people_send_zero(bad, fault):
    calls = []

    def updates(part):
        calls.append(part)
        rows, hit = steady(part)["w"], [n - part.start for n in bad if part.start <= n < part.stop]
        if fault == "nan":
            rows[hit, 1] = np.nan
        elif hit and fault != "shape":
            raise fault
        return {"_module.w": rows[:, :2] if hit and fault == "shape" else rows}

    strategy = ShuffleFedAvg(**PRECISE, sites=True, spread=1)
    result = strategy.start(Hospitals([8, 8], updates), zeros(), 1)
    np.testing.assert_allclose(result.arrays["w"].numpy(), 0.25 * (1 - len(bad) / 8), atol=0.012)
    assert len(calls) <= 2 * 15


def test_a_model_of_the_whole_site_is_never_encoded(caplog):
    grid = SpyGrid(shifting(0.5, [ShuffleMod(people=8)]), num_nodes=2)
    result = ShuffleFedAvg(**PRECISE, sites=True, spread=1).start(grid, zeros(), 1)
    np.testing.assert_allclose(result.arrays["w"].numpy(), 0, atol=0.012)
    assert "must return site_reply" in caplog.text


def test_site_reply_without_sites_names_the_missing_lines(caplog):
    ShuffleFedAvg(**BUDGET).start(Hospitals([1, 1], mod=ShuffleMod()), zeros(), 1)
    assert "ShuffleMod(people=...)]) and a strategy with sites=True" in caplog.text


def claiming(people):
    def tamper(replies):
        replies[0].content[RECORD] = ConfigRecord({PEOPLE: people})
        return replies

    return Hospitals([9, 9, 9], tamper=tamper)


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        (lambda: Hospitals([9, 9], mod=ShuffleMod()), r"needs ShuffleMod\(people=\.\.\.\)"),
        (lambda: SpyGrid(shifting(0.1, []), num_nodes=2), r"ShuffleMod\(people=\.\.\.\)"),
        (lambda: Hospitals([9, 9, -1]), "cannot use this node's settings"),
        (lambda: Hospitals([9, 9], tamper=lambda _: []), "did not answer"),
        *((lambda n=n: claiming(n), "people must be") for n in (0, 10**12, 1.5, "9", True, [9])),
    ],
)
def test_an_absent_or_absurd_census_stops_the_run_with_nothing_spent(grid, cause, fast_clock):
    strategy = ShuffleFedAvg(**BUDGET, sites=True)
    with pytest.raises(ValueError, match=cause):
        strategy.start(grid(), zeros())
    assert strategy.privacy_spent().num_releases == 0


def test_sites_go_down_join_late_and_cannot_change_their_number(fast_clock, tmp_path, caplog):
    declared = [20] * 10 + [0]
    changes = {1: (0, 0), 2: (10, 5), 3: (1, 21)}

    def change(number, _):
        if number in changes:
            site, declared[site] = changes.pop(number)

    def start():
        strategy = ShuffleAggregation(FedAdam(), **BUDGET, sites=True, checkpoint_dir=tmp_path)
        return strategy.start(Hospitals(declared), zeros(), 5, 9, evaluate_fn=change)

    history = start().train_metrics_clientapp
    assert [metrics["people"] for metrics in history.values()] == [200, 180, 185, 0]
    assert "no longer declares the number of people" in caplog.text
    terms = {name: history[3][name] for name in ("gamma", "spread", "delta")}
    assert history[3]["local_epsilon"] == epsilon(clients=5, reports=3, **terms)
    with pytest.raises(ValueError, match=r"min_cohort is 160 but only 145.*changed from 20 to 21"):
        start()
    declared[1] = 20
    assert list(start().train_metrics_clientapp) == [5]


def test_a_sites_ledger_charges_its_own_epsilon_and_pins_its_number(tmp_path):
    def ledger(node):
        return tmp_path / f"{node.node_id}.json"

    def grid(people):
        return Hospitals([1, 1], mod=ShuffleMod(people=people, ledger=ledger))

    strategy = ShuffleFedAvg(**BUDGET, sites=True)
    last = strategy.start(grid(40), zeros(), 2).train_metrics_clientapp[2]
    (entry,) = json.loads((tmp_path / "2.json").read_text())["plans"].values()
    assert (entry["people"], entry["local_epsilon"]) == (40, last["local_epsilon"])

    forgetful, state = ShuffleFedAvg(**BUDGET, sites=True), strategy.state_dict()
    forgetful.load_state_dict({**state, "rounds_spent": 1, "census": {"99": 40}})
    for path in tmp_path.glob("*.json"):
        path.write_text(path.read_text().replace("[1, 2]", "[1]"))
    assert forgetful.start(grid(39), zeros(), 2).train_metrics_clientapp[2]["dropped_error"] == 2


def test_metrics_are_each_persons_own_and_padding_counts_as_mid_range():
    def metrics(part):
        if part.start == 0:
            raise ValueError
        return {"loss": np.full(part.stop - part.start, 4.0)}

    ranges = {"metrics": {"loss": (0, 4)}, "evaluate_metrics": {"loss": (0, 4)}, "side_share": 0.5}
    strategy = ShuffleFedAvg(**PRECISE, **ranges, sites=True, spread=1)
    result = strategy.start(Hospitals([8, 8], metrics=metrics, people=5), zeros(), 1)
    trained, evaluated = result.train_metrics_clientapp[1], result.evaluate_metrics_clientapp[1]
    assert [trained["loss"], evaluated["loss"]] == pytest.approx([3, 3], abs=0.03)
    assert [trained["failed_share"], evaluated["failed_share"]] == pytest.approx(
        [0, 1 / 8], abs=0.01
    )
    np.testing.assert_allclose(result.arrays["w"].numpy(), 0.25 * 5 / 8, atol=0.015)


def test_the_summary_covers_a_small_site_that_round_one_did_not_sample(monkeypatch, caplog):
    monkeypatch.setattr(random, "sample", lambda nodes, count: sorted(nodes)[:count])
    strategy = ShuffleFedAvg(**BUDGET, t=50, sites=True, fraction_train=0.5)
    with caplog.at_level(logging.INFO):
        first = strategy.start(Hospitals([60] * 5 + [5]), zeros(), 1).train_metrics_clientapp[1]
    terms = {name: first[name] for name in ("gamma", "spread", "delta")}
    smallest = rounded_up(epsilon(clients=5, reports=50, **terms))
    assert first["people"] == 180
    assert f"pooled reports: local epsilon {smallest}\n" in caplog.text


@pytest.mark.parametrize(("late", "warned"), [(5, 1), (60, 0)])
def test_a_late_site_that_changes_a_guarantee_is_said_once(late, warned, caplog):
    grid = Hospitals([60, 60, 60, 0])

    def join(number, _):
        grid.declared[3] = late * (number > 0)

    result = ShuffleFedAvg(**BUDGET, t=50, sites=True).start(grid, zeros(), 3, evaluate_fn=join)
    warnings = [line for line in caplog.messages if line.startswith("New sites change")]
    local = rounded_up(result.train_metrics_clientapp[3]["local_epsilon"])
    assert [f"local epsilon {local};" in line for line in warnings] == [True] * warned


def test_a_small_newcomer_does_not_stop_a_run_of_one_site(caplog):
    grid = Hospitals([60, 0])

    def join(number, _):
        grid.declared[1] = 5 * (number > 0)

    strategy = ShuffleFedAvg(**BUDGET, sites=True, min_train_nodes=1, min_available_nodes=1)
    history = strategy.start(grid, zeros(), 3, evaluate_fn=join).train_metrics_clientapp
    assert [metrics["people"] for metrics in history.values()] == [60] * 3
    assert sum("goes on alone" in line for line in caplog.messages) == 1


def test_uneven_sites_with_few_rounds_each_finish_or_spend_nothing(monkeypatch):
    monkeypatch.setattr(secrets, "token_hex", lambda size: random.randbytes(size).hex())
    spent = set()
    for seed in range(12):
        random.seed(seed)
        strategy = ShuffleFedAvg(**BUDGET, sites=True, fraction_train=0.5, max_rounds_per_client=3)
        try:
            strategy.start(Hospitals(list(range(10, 101, 10))), zeros(), 6, 0.01)
        except ValueError as error:
            assert "these sites can make a min_cohort of" in str(error)
        spent.add(strategy.state_dict()["rounds_spent"])
    assert spent == {0, 6}
