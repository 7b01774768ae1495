import re
import subprocess
import sys
from importlib.metadata import version

import pytest
import typer

from shuffle_fl._cli import _terminal, app
from shuffle_fl._tuning.options import DEFAULTS, RULES

PLAN = "plan --parameters 10 --rounds 1 --epsilon 1 --delta 1e-6"


def test_help_and_version_load_nothing_heavy():
    script = """
import sys
from shuffle_fl._cli import main
for line in ["--help", "--version", "plan --help", "mean --help", "audit --help"]:
    assert main(line.split()) == 0
sys.exit(" ".join({"flwr", "torch", "numpy", "scipy", "matplotlib"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert f"shuffle-fl {version('shuffle-fl')}" in done.stdout


@pytest.mark.parametrize("command", ["plan", "mean", "audit", "ledger"])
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
        (f"{PLAN} --clients 10 --t lots", '--t must be a whole number or "auto", or "many"'),
        (f"{PLAN} --clients 10 --t many --k 2", "--t many takes no --k,"),
        (f"{PLAN} --clients 10 --t many --max-t 2", "--t many takes no --max-t,"),
        (f"{PLAN} --clients 10 --neighbours add", "--neighbours must be one of"),
        (f"{PLAN} --clients 10 --neighbours add-remove", "add-remove needs --sites and --t many"),
        (f"{PLAN} --people 5,5 --neighbours add-remove --t auto", "--neighbours add-remove needs"),
        (f"{PLAN} --people 5,5 --sample-rate 0.5", "--sample-rate needs --neighbours add-remove\n"),
        (f"{PLAN} --people 5,5 --neighbours add-remove --sample-rate 2", "--sample-rate must"),
        ("audit --clients 9 --epsilon 1 --delta 1e-6 --t many --quantizer round", "no --quantizer"),
        (f"{PLAN} --clients 10 --k 256", "--k must be at most 255"),
        (f"{PLAN} --clients 10 --m 11", "--m must be at most the number of parameters"),
        (f"{PLAN} --clients 10 --clipping-norm 1e200", "--clipping-norm must be"),
        (f"{PLAN} --clients 10 --clipping-norm big", '--clipping-norm must be a number or "auto"'),
        (f"{PLAN} --clients 10 --quantizer best", "--quantizer must be one of"),
        (f"{PLAN} --clients 10 --spread 257", "--spread must be at most 256"),
        (f"{PLAN} --clients 10 --spread 4 --k 2", "--spread 4 needs --k 1 and rounding, not --k 2"),
        (f"{PLAN} --clients 10 --spread 4 --quantizer peak", "rounding, not --quantizer peak"),
        (f"{PLAN} --clients 10 --side-share 1", "--side-share must be strictly between"),
        (f"{PLAN} --clients 10 --evaluate-every 2", "--evaluate-every needs --evaluate-metric\n"),
        (f"{PLAN} --clients 10 --metric loss", "--metric must be like loss=0:5"),
        (f"{PLAN} --clients 10 --metric loss=5:0", "--metric['loss'] must have low below high"),
        (f"{PLAN} --clients 10 --evaluate-metric a=0:x", "--evaluate-metric['a'] must be a finite"),
        (f"{PLAN} --clients 10 --metric a=0:1 --metric a=0:2", "names 'a' twice"),
        (f"{PLAN} --clients 10 --max-rounds-per-client 0", "--max-rounds-per-client must"),
        (f"{PLAN} --sites 10", "give --people, or --noise"),
        (f"{PLAN} --people 10", "--people needs the number of sites"),
        (f"{PLAN} --sites 2 --people 1,000", "no thousands separator"),
        (f"{PLAN} --people 5,x", "--people must be a whole number"),
        ("audit --epsilon 1 --delta 1e-6", "give --clients, or --sites and --people"),
        ("audit --epsilon 1 --delta 1e-6 --sites 3", "--sites needs people"),
        ("audit --epsilon 1 --delta 1e-6 --sites 1001 --people 2", "--sites must be at most"),
        ("mean a.csv --epsilon 1 --delta 1e-6 --bounds 0 1 --spread 4", "need --clipping-norm"),
        (f"{PLAN} --clients 10 --plot no/plan.png", "folder that does not exist"),
        (f"{PLAN} --clients 10 --plot 'a\nb.gif'", "must end in"),
        (f"{PLAN} --noise 1e-9 --k 1", "out of reach"),
        ("audit --clients 10 --epsilon 1 --delta 1e-6 --k 1 --confidence 1", "confidence must"),
        ("audit --clients 10 --epsilon 1 --delta 1e-6 --trials 0", "--trials must"),
    ],
)
def test_bad_input_gets_one_line(run, line, cause):
    assert cause in run(line).cause


@pytest.mark.parametrize("command", ["plan", "mean", "audit"])
def test_a_flag_refuses_what_the_librarys_option_does_and_has_its_default(run, command):
    flags = typer.main.get_command(app).commands[command].params
    shared = [each for each in flags if each.name in RULES and each.type.name == "value"]
    assert {"epsilon", "t", "k", "quantizer", "spread"} <= {each.name for each in shared}
    for flag in shared:
        if flag.name != "sites":  # a number here, and a switch on a strategy
            with pytest.raises(ValueError, match="must be") as refusal:
                RULES[flag.name](flag.opts[0], -1)
            assert run(f"{command} {flag.opts[0]} -1").cause == f"error: {refusal.value}\n"
        own = flag.name == "clipping_norm" or (command, flag.name) == ("audit", "quantizer")
        assert own or flag.required or flag.default in (None, DEFAULTS[flag.name])


def test_json_has_no_infinity():
    assert _terminal.as_json({"a": [float("inf")]}).split() == ["{", '"a":', "[", "null", "]", "}"]


def test_a_terminal_gets_a_progress_bar_beside_clean_json(run, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    done = run("audit --clients 50 --epsilon 1 --delta 1e-6 --k 1 --trials 50 --seed 0 --json")
    assert "Auditing" in done.err
    assert "100%" in done.err
    assert done.json["trials"] == 50
