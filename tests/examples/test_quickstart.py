import re
import subprocess
import sys
from pathlib import Path

from examples.offline import sandbox

APP = Path(__file__).parents[2] / "examples" / "quickstart"


def test_it_learns_in_one_process():
    command = [sys.executable, APP / "quickstart.py"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"Accuracy on synthetic data: (\S+)", output)[1]) > 0.85
    losses = [float(loss) for loss in re.findall(r"Round \d: train_loss (\S+)", output)]
    assert len(losses) == 5
    assert losses[-1] < losses[0]


def test_it_runs_on_a_superlink_with_supernodes():
    with sandbox() as box:
        port = box.start_superlink()
        for node in range(2):
            box.start_supernode(f"node{node}", superlink=port, node_config=f"partition-id={node}")
        log = box.flwr_run(APP, "--run-config", "rounds=2")
    assert "Rounds released: 2 of 2" in log, log
    assert "'cohort': 2" in log
    assert re.search(r"PrivacySpent\(epsilon=3\.9\d*, delta=1e-06, num_releases=2", log)
