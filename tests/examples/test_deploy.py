import re
import subprocess
import sys
from pathlib import Path

from examples.deploy import __main__ as demo


def test_hospitals_learn_through_a_real_superlink_and_a_blind_shuffler():
    command = [sys.executable, "-m", "examples.deploy"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

    def figure(before):
        return float(re.search(rf"{before} ([\d.]*\d)", done.stdout)[1])

    assert "masked" in done.stdout
    assert figure("each of") == sum(demo.PATIENTS)
    assert 0.99 < figure("against the server and whoever sees the model: epsilon") <= 1
    assert 0.99 < figure("against another hospital: epsilon") <= 1
    assert 1.2 < figure("against the server and the shuffler together: epsilon") < 3
    assert figure(f"after round {demo.ROUNDS}:") > figure("the usual rhythm scores") + 10


def test_the_demo_fails_if_a_round_did(monkeypatch):
    monkeypatch.setattr(demo, "train", lambda *_: "Rounds released: 2 of 3")
    monkeypatch.setattr(demo, "load_population", lambda *_: None)
    monkeypatch.setattr(demo.signal, "signal", lambda *_: None)
    assert demo.main([]) == 1
