import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.serverapp.strategy import FedAdam, FedAvgM
from shuffle_fl.strategies import ShuffleAggregation, ShuffleFedAvg

from tests.flower import BUDGET, PRECISE, SpyGrid, record, shifting, zeros

ROOT = Path(__file__).parents[2]


class Crash(Exception):
    pass


def grid(nodes=10, crash_in=None):
    def tamper(replies):
        if len(result.sent) == crash_in:
            raise Crash
        return replies

    result = SpyGrid(shifting(0.1), tamper, num_nodes=nodes)
    return result


def interrupted(strategy, crash_in=3, rounds=5):
    with pytest.raises(Crash):
        strategy.start(grid(crash_in=crash_in), zeros(), rounds)
    return strategy


def test_a_second_start_asks_no_one_and_returns_the_last_model():
    strategy, nodes = ShuffleFedAvg(**BUDGET), grid()
    first = strategy.start(nodes, zeros(), 2)
    spent = strategy.privacy_spent()
    assert strategy.start(nodes, zeros(), 7).arrays["w"].data == first.arrays["w"].data
    assert (len(nodes.sent), strategy.privacy_spent()) == (2, spent)
    assert not strategy.configure_train(3, first.arrays, ConfigRecord(), nodes)
    assert strategy.aggregate_train(3, []) == (None, None)


def test_state_dict_carries_the_plan_and_the_spending():
    first = interrupted(ShuffleFedAvg(**BUDGET))
    second, nodes, seen = ShuffleFedAvg(**BUDGET), grid(30), []
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    assert second.privacy_spent() == first.privacy_spent()
    result = second.start(nodes, zeros(), 5, evaluate_fn=lambda number, _: seen.append(number))
    assert (list(result.train_metrics_clientapp), seen) == ([4, 5], [3, 4, 5])
    assert [sent[0].content["config"]["server-round"] for sent in nodes.sent] == [4, 5]
    assert second.state_dict()["plan"] == first.state_dict()["plan"]
    assert second.state_dict()["plan"]["min_cohort"] == 9
    assert 3.96 < second.privacy_spent().epsilon <= 4


def test_a_state_cannot_undo_spending_or_exceed_the_budget():
    strategy = interrupted(ShuffleFedAvg(**BUDGET))
    state = strategy.state_dict()
    for earlier in (ShuffleFedAvg(**BUDGET).state_dict(), {**state, "rounds_spent": 2}):
        with pytest.raises(ValueError, match="forget"):
            strategy.load_state_dict(earlier)
    for bad, cause in [
        ({**state, "plan": {**state["plan"], "gamma": 0.01}}, "past the budget"),
        ({**state, "version": 2}, "version 2"),
        ({**state, "rounds_spent": -1}, "rounds_spent"),
        ({"version": 1}, "not one from state_dict"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ShuffleFedAvg(**BUDGET).load_state_dict(bad)


@pytest.mark.parametrize(
    ("arguments", "model", "rounds", "cause"),
    [
        ({"epsilon": 8}, zeros(), 5, "epsilon was 4.0 and is now 8.0"),
        ({"min_cohort": 2}, zeros(), 5, "min_cohort"),
        ({"t": 2}, zeros(), 5, "t was 1"),
        ({"spread": 4}, zeros(), 5, "spread was 1"),
        ({"max_rounds_per_client": 2}, zeros(), 5, "max_rounds_per_client was None"),
        ({}, zeros(), 6, "num_rounds was 5"),
        ({}, zeros(5), 5, "initial_arrays"),
        ({}, record({"w": np.zeros(4, np.float32), "count": 1}), 5, "initial_arrays"),
    ],
)
def test_changed_arguments_are_refused(tmp_path, arguments, model, rounds, cause):
    interrupted(ShuffleFedAvg(**BUDGET, checkpoint_dir=tmp_path))
    before, nodes = (tmp_path / "state.json").read_bytes(), grid()
    with pytest.raises(ValueError, match=cause):
        ShuffleFedAvg(**BUDGET | arguments, checkpoint_dir=tmp_path).start(nodes, model, rounds)
    assert not nodes.sent
    assert (tmp_path / "state.json").read_bytes() == before


@pytest.mark.parametrize("inner", [FedAdam, lambda: FedAvgM(server_momentum=0.9)])
def test_a_server_optimizer_resumes_with_its_moments(tmp_path, inner):
    before, after = inner(), inner()
    interrupted(ShuffleAggregation(before, **BUDGET, checkpoint_dir=tmp_path), crash_in=5)
    ShuffleAggregation(after, **BUDGET, checkpoint_dir=tmp_path).start(grid(), zeros(), 5)
    names = [name for name in ("m_t", "v_t", "momentum_vector") if hasattr(before, name)]
    for name in names:
        assert getattr(after, name)
        np.testing.assert_equal(getattr(after, name), getattr(before, name))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda folder: (folder / "state.json").write_text("{"), "state.json is damaged"),
        (lambda folder: (folder / "state.json").write_text("null"), "state.json is damaged"),
        (lambda folder: (folder / "state.json").unlink(), "state.json is missing"),
        (lambda folder: (folder / "model.npz").write_bytes(b"PK\x03\x04"), "model.npz cannot be"),
    ],
)
def test_a_damaged_checkpoint_does_not_reset_the_budget(tmp_path, damage, cause):
    interrupted(ShuffleFedAvg(**BUDGET, checkpoint_dir=tmp_path))
    damage(tmp_path)
    with pytest.raises(ValueError, match=cause):
        ShuffleFedAvg(**BUDGET, checkpoint_dir=tmp_path).start(grid(), zeros(), 5)


def test_a_later_run_takes_a_checkpoint_over_and_keeps_its_model(tmp_path):
    def start(nodes):
        return ShuffleFedAvg(**BUDGET, checkpoint_dir=tmp_path).start(nodes, zeros(), 3).arrays["w"]

    later = []
    nodes = SpyGrid(
        shifting(0.1), lambda replies: later.append(start(grid())) or replies, num_nodes=10
    )
    with pytest.raises(RuntimeError, match="another run"):
        start(nodes)
    assert len(nodes.sent) == 1
    assert start(grid()).data == later[0].data


@pytest.mark.parametrize("read", ["privacy_spent", "state_dict"])
def test_reading_the_spending_takes_nothing_over(tmp_path, read):
    earlier, later = (ShuffleFedAvg(**BUDGET, checkpoint_dir=tmp_path) for _ in range(2))
    files = []

    def meanwhile(replies):
        later.start(grid(), zeros(), 3)
        assert getattr(earlier, read)() == getattr(later, read)()
        files.append((tmp_path / "model.npz").read_bytes())
        return replies

    with pytest.raises(RuntimeError, match="another run"):
        earlier.start(SpyGrid(shifting(0.1), meanwhile, num_nodes=10), zeros(), 3)
    assert files == [(tmp_path / "model.npz").read_bytes()]


def test_a_run_that_needs_nothing_new_stores_what_the_first_release_did():
    sample = json.loads((ROOT / "tests" / "samples" / "checkpoint-1" / "state.json").read_text())
    state = interrupted(ShuffleFedAvg(**BUDGET)).state_dict()
    assert (state.keys(), state["arguments"]) == (sample.keys(), sample["arguments"])
    assert (state["plan"].keys(), state["plan"]["version"]) == (sample["plan"].keys(), 1)


def test_a_stored_plan_keeps_its_quantizer_when_the_default_would_now_differ():
    budget, model = {**BUDGET, "k": "auto", "epsilon": 50}, zeros(300)
    first = ShuffleFedAvg(**budget, quantizer="round")
    with pytest.raises(Crash):
        first.start(grid(crash_in=1), model, 2)
    resumed, fresh = ShuffleFedAvg(**budget), ShuffleFedAvg(**budget)
    resumed.load_state_dict(first.state_dict())
    for strategy in (resumed, fresh):
        assert strategy.start(grid(), model, 2).train_metrics_clientapp[2]["released"]
    assert [each.state_dict()["plan"]["version"] for each in (resumed, fresh)] == [1, 2]
    with pytest.raises(ValueError, match="quantizer"):
        ShuffleFedAvg(**budget, quantizer="peak").load_state_dict(first.state_dict())


KILLED = """
import os, signal, sys
from shuffle_fl.strategies import ShuffleFedAvg
from tests.flower import PRECISE, SpyGrid, shifting, zeros

folder, left, fsync = sys.argv[1], [int(sys.argv[2])], os.fsync

def dying(descriptor):
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), signal.SIGKILL)
    fsync(descriptor)

os.fsync = dying
grid = SpyGrid(shifting(0.2), lambda replies: print("asked", flush=True) or replies, num_nodes=4)
ShuffleFedAvg(**PRECISE, checkpoint_dir=folder).start(grid, zeros(), 4)
"""


# Each write syncs twice, just before and just after its file takes the old one's place.
@pytest.mark.parametrize(("sync", "spent", "saved"), [(7, 1, 1), (8, 2, 1), (9, 2, 1), (10, 2, 2)])
def test_a_killed_run_resumes_with_its_model_and_spending(tmp_path, sync, spent, saved):
    command = [sys.executable, "-c", KILLED, tmp_path, str(sync)]
    killed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    strategy, nodes = ShuffleFedAvg(**PRECISE, checkpoint_dir=tmp_path), grid(4)
    assert killed.stdout.count("asked") <= strategy.privacy_spent().num_releases == spent
    strategy.start(nodes, zeros(), 4)
    assert len(nodes.sent) == 4 - spent
    resumed_from = nodes.sent[0][0].content["arrays"]["w"].numpy()
    np.testing.assert_allclose(resumed_from, 0.2 * saved, atol=0.04)


def test_the_version_1_sample_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "samples" / "checkpoint-1", tmp_path / "run")
    inner, nodes = FedAdam(), grid()
    strategy = ShuffleAggregation(inner, **BUDGET, checkpoint_dir=folder)
    assert strategy.privacy_spent().num_releases == 3
    result = strategy.start(nodes, record({"w": np.zeros(4, np.float32), "n": 0}), 5)
    assert list(result.train_metrics_clientapp) == [4, 5]
    with np.load(ROOT / "tests" / "samples" / "checkpoint-1" / "model.npz") as saved:
        np.testing.assert_array_equal(
            nodes.sent[0][0].content["arrays"]["w"].numpy(), saved["arr_0"]
        )
    assert result.arrays["n"].numpy() == 7
