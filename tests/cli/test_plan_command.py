import sys
from pathlib import Path

import pytest

from shuffle_fl import forecast

PLAN = "plan --parameters 20 --rounds 2 --epsilon 1.5 --delta 1e-6 --k 1"


def test_json_is_the_forecast(run):
    printed = run(f"{PLAN} --clients 5e3 --t 3 --m 8 --clipping-norm 2 --json").json
    expected = forecast(
        clients=5000,
        parameters=20,
        rounds=2,
        epsilon=1.5,
        delta=1e-6,
        clipping_norm=2,
        t=3,
        k=1,
        m=8,
    )
    for key in ["gamma", "epsilon", "local_epsilon", "upload_bytes", "predicted_noise", "strategy"]:
        assert printed[key] == getattr(expected, key)
    assert (printed["t"], printed["k"], printed["m"]) == (3, 1, 8)
    assert printed["noise_ratio"] == printed["predicted_noise"] / 2
    assert list(printed["methods"]) == ["one_coordinate", "auto", "paper", "trusted_server"]


def test_text_fits_the_screen_rounds_up_and_ends_with_the_strategy(run):
    exact, done = run(f"{PLAN} --clients 5000 --json").json, run(f"{PLAN} --clients 5000")
    *lines, last = done.out.splitlines()
    assert last == f"strategy = {exact['strategy']}"
    assert max(map(len, lines)) <= 80
    for key, label in [("epsilon", "Epsilon"), ("local_epsilon", "Local epsilon")]:
        row = next(line for line in lines if line.startswith(label))
        assert exact[key] <= float(row.removeprefix(label).split()[0]) < 1.001 * exact[key]
    assert "against whoever sees the model" in done.words
    assert "Against whoever does the shuffle" in done.words


@pytest.mark.parametrize(
    ("clients", "verdict"), [(10, "will not work"), (100, "marginal"), (5000, "should work")]
)
def test_verdict_follows_the_noise(run, clients, verdict):
    assert verdict in run(f"{PLAN} --clients {clients} --max-t 10 --json").json["verdict"]


def test_solves_for_clients_and_plots(run):
    printed = run(f"{PLAN} --noise 0.05 --max-t 10 --plot noise.svg --json").json
    assert printed["clients"] == printed["clients_needed"]
    assert 0.049 <= printed["noise_ratio"] <= 0.05
    picture = Path("noise.svg").read_text()
    for label in ["t = 1, k = 1", "t = 10, k = 1", "Paper", "Trusted server", "Wanted noise"]:
        assert label in picture


def test_plot_without_matplotlib_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "shuffle-fl[plot]" in run(f"{PLAN} --clients 10 --plot noise.png").cause
