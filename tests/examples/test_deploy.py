import re
import subprocess
import sys
from pathlib import Path

from examples.deploy import __main__ as demo


def test_the_demo_trains_through_real_processes():
    command = [sys.executable, "-m", "examples.deploy"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert 3.9 < float(re.search(r"against the server .*: epsilon (\S+)", done.stdout)[1]) <= 4


def test_the_demo_fails_if_a_round_did(monkeypatch):
    monkeypatch.setattr(demo, "train", lambda box: "Rounds released: 2 of 3")
    monkeypatch.setattr(demo.signal, "signal", lambda *_: None)
    assert demo.main() == 1
