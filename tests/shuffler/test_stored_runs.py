"""Runs through a blind shuffler, as the second release left them after two of four rounds."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAdam
from shuffle_fl.strategies import ShuffleAggregation, ShuffleFedAvg

from shuffle_fl._shuffler.service import create_app
from shuffle_fl.simulation import LocalGrid
from tests.flower import BUDGET, zeros
from tests.shuffler.test_runs import LOSS, PEOPLE, app_for

SAMPLES = Path(__file__).parents[1] / "samples"
SIZES = {"masked": 4, "nested": 400}


def strategy_and_grid(mode, folder, url):
    def node_config(node):
        return {
            "shuffler-key": str(folder / "shuffler" / "public.key"),
            "signing-key": str(folder / f"node-{node}.key"),
            "ledger": str(folder / f"ledger-{node}.json"),
            "blind": True,
            "max_epsilon": 4,
            "max_delta": 1e-6,
        } | ({"people": PEOPLE[node]} if mode == "masked" else {})

    kept = BUDGET | {"shuffler": url, "checkpoint_dir": folder / "checkpoint"}
    if mode == "masked":
        strategy = ShuffleAggregation(FedAdam(), **kept, t=400, sites=True)
    else:
        side = {"metrics": LOSS, "evaluate_metrics": LOSS, "clipping_norm": "auto"}
        strategy = ShuffleFedAvg(**kept | side, t=2)
    return strategy, LocalGrid(app_for(mode == "masked"), num_nodes=5, node_config=node_config)


def releases(folder):
    with closing(sqlite3.connect(folder / "shuffler" / "record.sqlite")) as record:
        return record.execute("SELECT * FROM releases").fetchall()


@pytest.mark.parametrize("mode", SIZES)
def test_it_resumes_with_its_keys_ledgers_and_record(mode, serve, tmp_path):
    folder = shutil.copytree(SAMPLES / f"{mode}-2", tmp_path / "run")
    for key in folder.rglob("*.key"):
        key.chmod(0o600)
    stored, before = json.loads((folder / "checkpoint/state.json").read_text()), releases(folder)
    url = serve(create_app(folder / "shuffler", roster=folder / "roster.txt"))
    strategy, grid = strategy_and_grid(mode, folder, url)
    assert strategy.state_dict() == stored
    assert stored["plan"]["blind"] == mode

    models = {}
    result = strategy.start(grid, zeros(SIZES[mode]), 4, evaluate_fn=models.__setitem__)
    with np.load(SAMPLES / f"{mode}-2/checkpoint/model.npz") as saved:
        np.testing.assert_array_equal(models[2]["w"].numpy(), saved["arr_0"])
    history = result.train_metrics_clientapp
    assert {number: each["released"] for number, each in history.items()} == {3: 1, 4: 1}
    assert strategy.state_dict()["plan"] == stored["plan"]
    assert 3.9 < strategy.privacy_spent().epsilon <= 4
    if mode == "nested":
        assert history[3]["clipping_norm"] == stored["clipping_norm"] != 1
        assert "secret-loss" in history[3].keys() & result.evaluate_metrics_clientapp[4].keys()

    rounds = list(range(1, 9 if mode == "nested" else 5))
    assert sorted(each[1] for each in releases(folder)) == rounds
    assert set(before) < set(releases(folder))
    for node in range(5):
        (entry,) = json.loads((folder / f"ledger-{node}.json").read_text())["plans"].values()
        assert sorted(entry["rounds"]) == rounds
