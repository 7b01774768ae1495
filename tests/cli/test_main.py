import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from shuffle_fl._cli import _terminal

PLAN = "plan --parameters 10 --rounds 1 --epsilon 1 --delta 1e-6"


def test_help_and_version_load_nothing_heavy():
    script = """
import sys
from shuffle_fl._cli import main
for line in ["--help", "--version", "plan --help", "mean --help", "audit --help"]:
    assert main(line.split()) == 0
sys.exit(" ".join({"flwr", "torch", "scipy", "matplotlib"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert f"shuffle-fl {version('shuffle-fl')}" in done.stdout


@pytest.mark.parametrize("command", ["plan", "mean", "audit"])
def test_help_has_an_example_and_json(run, command):
    text = re.sub(r"\x1b\[[\d;]*m", "", run(f"{command} --help").out)
    assert re.search(rf"Examples?:\s+shuffle-fl {command} ", text)
    assert "--json" in text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("plot", "No such command"),
        ("plan --clients 10", "--parameters"),
        (f"{PLAN} --client 10", "--client"),
        (PLAN, "give --clients, or --noise"),
        (f"{PLAN} --clients 0", "--clients must be a whole number"),
        (f"{PLAN} --clients 50,000", "--clients must be a whole number"),
        (f"{PLAN} --clients 1e10", "--clients must be at most"),
        (f"{PLAN} --clients 10 --epsilon nan", "--epsilon must be a finite"),
        (f"{PLAN} --clients 10 --epsilon 1e300", "epsilon must be at most"),
        (f"{PLAN} --clients 10 --delta 1", "--delta must be strictly between"),
        (f"{PLAN} --clients 10 --t many", '--t must be a whole number or "auto"'),
        (f"{PLAN} --clients 10 --k 256", "--k must be at most 255"),
        (f"{PLAN} --clients 10 --m 11", "m must be at most the number of parameters"),
        (f"{PLAN} --clients 10 --clipping-norm 1e200", "clipping_norm must be"),
        (f"{PLAN} --clients 10 --plot no/plan.png", "folder that does not exist"),
        (f"{PLAN} --clients 10 --plot 'a\nb.gif'", "must end in"),
        (f"{PLAN} --noise 1e-9 --k 1", "out of reach"),
        ("audit --clients 10 --epsilon 1 --delta 1e-6 --k 1 --confidence 1", "confidence must"),
        ("audit --clients 10 --epsilon 1 --delta 1e-6 --trials 0", "--trials must"),
    ],
)
def test_bad_input_gets_one_line(run, line, cause):
    assert cause in run(line).cause


def test_json_has_no_infinity():
    assert _terminal.as_json({"a": [float("inf")]}).split() == ["{", '"a":', "[", "null", "]", "}"]


def test_a_terminal_gets_a_progress_bar_beside_clean_json(run, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    done = run("audit --clients 50 --epsilon 1 --delta 1e-6 --k 1 --trials 50 --seed 0 --json")
    assert "Auditing" in done.err
    assert "100%" in done.err
    assert done.json["trials"] == 50
