import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from dp_accounting import GaussianDpEvent, PoissonSampledDpEvent
from dp_accounting.pld import PLDAccountant

from examples import images
from examples.images import baselines, simulate
from examples.images.__main__ import main
from examples.images.images_app.settings import DELTA, Settings
from examples.images.images_app.task import new_model

APP = Path(images.__file__).parent


def test_the_shuffle_learns_and_its_epsilon_binds_the_server(capsys):
    main(["--method=shuffle", "--people=1500", "--sites=3", "--rounds=12", "--epsilon=8", "--json"])
    output = json.loads(capsys.readouterr().out)
    (run,) = output["runs"]
    assert output["data"] == "synthetic images"
    assert run["accuracy"] == run["accuracy_by_round"]["12"] > 0.5  # a guess has 0.1
    assert 7.9 < run["epsilon"] == run["local_epsilon"] <= 8
    step = PoissonSampledDpEvent(run["sample_rate"], GaussianDpEvent(run["noise_multiplier"]))
    accountant = PLDAccountant(value_discretization_interval=1e-3).compose(step, 12)
    assert accountant.get_epsilon(DELTA) == pytest.approx(run["epsilon"], rel=0.01)


def test_the_shuffle_takes_the_steps_of_opacus_but_for_the_noise(monkeypatch):
    settings = Settings(people=90, sites=3, rounds=4, sample_rate=1.0, epsilon=400, learning_rate=1)
    models = []
    monkeypatch.setattr(simulate, "new_model", lambda: models.append(new_model()) or models[-1])
    simulate.simulate(settings, method="shuffle", seed=0)
    torch.manual_seed(0)
    with pytest.warns(UserWarning):
        baselines._descend(noiseless := new_model(), settings, 0.0, lambda _: None)
    torch.manual_seed(0)
    first, central, shuffle = (
        torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
        for model in (new_model(), noiseless, *models)
    )
    slope = np.polyfit(central - first, shuffle - first, 1)[0]
    assert slope == pytest.approx(1, abs=0.1)


def test_a_person_gets_bars_a_table_and_a_plot(idx, tmp_path, capsys):
    small = ["--people=40", "--sites=2", "--rounds=2", "--epsilon=8", "--seed=0"]
    main(["--data", str(idx[0]), *small, "--output", str(tmp_path)])
    captured = capsys.readouterr()
    for words in ("40 people at 2 sites", "adding or removing", *simulate.METHODS):
        assert words in " ".join(captured.out.split())
    assert "100%" in captured.err
    assert (tmp_path / "images-curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--epsilon", "nan"], "epsilon must be a positive, finite number"),
        (["--sites", "0"], "sites must be a positive, whole number"),
        (["--people", "3"], "sites must be at most 3"),
        (["--seed", "-1"], "seed must be a whole number from 0 up"),
        (["--data", "no such place"], "is not a folder"),
        (["--data", ""], "not an empty string"),
        (["--data", str(APP)], "has no t10k-images-idx3-ubyte"),
    ],
)
def test_bad_input_is_named(flags, message):
    with pytest.raises(SystemExit, match=message):
        main([*flags, "--json"])


def test_the_apps_defaults_are_those_of_the_command():
    config = tomllib.loads((APP / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
    assert config == Settings().to_run_config()
    assert Settings.from_run_config(config) == Settings()
