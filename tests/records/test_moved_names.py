"""A Flower that has moved its private modules."""

import subprocess
import sys

import pytest
from flwr.clientapp import ClientApp
from flwr.common import FitIns, ndarrays_to_parameters
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.compat.common.recorddict_compat import fitins_to_recorddict
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl import _flower
from shuffle_fl.mod import ShuffleMod
from shuffle_fl.simulation import LocalGrid
from tests.flower import BUDGET, asking, context, plan_for, shifting, zeros
from tests.strategies import test_legacy as legacy

COMPAT = "flwr.compat.common.recorddict_compat"
NEEDS = r"needs flwr\.\w+.* It works with Flower 1\.42"

# Flower itself has loaded what it needs, as it would have from the new places.
WITHOUT_PRIVATE_MODULES = """
import sys
import flwr.clientapp, flwr.serverapp.strategy, flwr.serverapp.exception, numpy as np
from flwr.app import *
from flwr.supercore.task_identity import TaskIdentity

TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
moved = ("flwr.common", "flwr.compat", "flwr.supercore", "flwr.clientapp.typing")
moved += ("flwr.serverapp.strategy.fedopt",)
sys.modules.update({name: None for name in sys.modules if name.startswith(moved)})

import shuffle_fl.simulation, shuffle_fl.sites
from shuffle_fl.mod import ShuffleMod
from shuffle_fl.strategies import ShuffleFedAvg

app = flwr.clientapp.ClientApp(mods=[ShuffleMod()])
app.train()(lambda message, _: Message(message.content, reply_to=message))

class Grid:
    def get_node_ids(self):
        return [2, 3]
    def send_and_receive(self, messages, timeout):
        return [app(message, Context(1, 2, {}, RecordDict(), {})) for message in messages]

strategy = ShuffleFedAvg(epsilon=4.0, delta=1e-6, clipping_norm=1.0, k=1)
result = strategy.start(Grid(), ArrayRecord([np.zeros(4)]), 1)
print(result.train_metrics_clientapp[1]["cohort"])
"""


def test_the_message_api_needs_none_of_them():
    done = subprocess.run([sys.executable, "-c", WITHOUT_PRIVATE_MODULES], capture_output=True)
    assert done.stdout.split() == [b"2"], done.stderr.decode()


@pytest.mark.parametrize("module", ["flwr.supercore.run", "flwr.supercore.task_identity"])
def test_a_local_grid_says_which_flower_it_needs(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"LocalGrid {NEEDS}"):
        LocalGrid(ClientApp(), num_nodes=1)


def test_only_the_older_api_fails_without_its_converters(monkeypatch, tmp_path, caplog):
    config = _flower.Request(plan_for((("0", (3,)),)), 1).as_config()
    message = asking(None, {})
    message.content = fitins_to_recorddict(
        FitIns(ndarrays_to_parameters(legacy.INITIAL[:1]), config), keep_input=True
    )
    monkeypatch.setitem(sys.modules, COMPAT, None)
    reply = ShuffleMod(ledger=tmp_path / "ledger")(message, context(), pytest.fail)
    assert reply.has_error()
    assert "works with Flower 1.42" in caplog.text
    assert not (tmp_path / "ledger").exists()
    with pytest.raises(ImportError, match=f"older API {NEEDS}"):
        legacy.fit(legacy.strategy_of([], **BUDGET), legacy.grid_of())
    result = ShuffleFedAvg(**BUDGET).start(LocalGrid(shifting(0.1), num_nodes=2), zeros(), 1)
    assert result.train_metrics_clientapp[1]["released"]


def test_our_copies_of_flowers_numbers_are_right():
    message = asking(None, {})
    unavailable = _flower.node_unavailable(message)
    assert unavailable.metadata.src_node_id == SUPERLINK_NODE_ID
    assert unavailable.error.code == ErrorCode.NODE_UNAVAILABLE
    assert _flower.refusal("", message).error.code == ErrorCode.MOD_FAILED_PRECONDITION
    assert _flower.app_error("", message).error.code == ErrorCode.CLIENT_APP_RAISED_EXCEPTION
