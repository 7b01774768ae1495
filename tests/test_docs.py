"""The documentation's code runs, and its links lead somewhere."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from shuffle_fl.strategies._base.arguments import ARGUMENTS

from examples.consortium import enrol_sites
from shuffle_fl.mod import ShuffleMod
from shuffle_fl.simulation import LocalGrid
from tests.flower import shifting, zeros

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

PLAIN_APP = """
import numpy as np
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from shuffle_fl.simulation import LocalGrid
from tests.flower import reply, zeros

app = ClientApp()

@app.train()
def train(message, context):
    return reply(message, {"w": message.content["arrays"]["w"].numpy() + np.float32(0.3)})

strategy = FedAvg()
result = strategy.start(grid=LocalGrid(app, num_nodes=3000), initial_arrays=zeros(2), num_rounds=2)
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_the_readmes_two_line_change_makes_a_plain_app_private():
    (diff,) = blocks(ROOT / "README.md", "diff")
    changes = re.findall(r"^-(.*)\n\+(.*)$", diff, re.MULTILINE)
    code = "\n".join(re.findall(r"^\+(from .*)$", diff, re.MULTILINE)) + PLAIN_APP
    for old, new in changes:
        assert f"\n{old}\n" in code
        code = code.replace(f"\n{old}\n", f"\n{new}\n")
    exec(code, names := {})
    assert len(changes) == 2
    assert names["result"].arrays["w"].numpy() == pytest.approx(0.6, abs=0.15)
    assert 3.9 < names["strategy"].privacy_spent().epsilon <= 4


def test_the_readmes_recipe_with_many_reports_trains():
    exec(blocks(ROOT / "README.md", "python")[0], names := {})
    result = names["strategy"].start(LocalGrid(shifting(0.3), num_nodes=300), zeros(2), 2)
    assert result.arrays["w"].numpy() == pytest.approx(0.6, abs=0.12)


def test_the_readmes_recipe_for_hospitals_trains_and_binds_the_server(tmp_path):
    torch.manual_seed(0)
    x, model = torch.randn(1200, 8), torch.nn.Linear(8, 2)
    names = {"model": model, "x": x, "y": (x.sum(dim=1) > 0).long()}
    names |= {"loss": torch.nn.functional.cross_entropy, "patient_ids": torch.arange(1200) // 2}
    exec(blocks(ROOT / "README.md", "python")[1], names)
    sites = enrol_sites(tmp_path, [600] * 5, epsilon=1.0, delta=1e-6, neighbours="replace")
    grid = LocalGrid(names["app"], num_nodes=5, node_config=sites.__getitem__)
    result = names["strategy"].start(grid, ArrayRecord(model.state_dict()), 5)
    model.load_state_dict(result.arrays.to_torch_state_dict())
    assert (model(x).argmax(dim=1) == names["y"]).float().mean() > 0.85
    assert 0.99 < result.train_metrics_clientapp[5]["server_epsilon"] <= 1


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    for name in ("beats.csv", "beats.csv.gz"):
        np.savetxt(name, np.full((3, 188), 0.5), delimiter=",")
    for block in blocks(page, "python"):
        exec(block, {})


@pytest.mark.parametrize("module", ["_core.accountant", "_tools.forecast", "_tools.mean"])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"shuffle_fl.{module}"))
    assert (failed, attempted > 0) == (0, True)


def test_the_options_page_has_every_argument():
    tables = (ROOT / "docs" / "options.md").read_text().split("\n## ")[1:3]
    for table, names in zip(
        tables, [ARGUMENTS, inspect.signature(ShuffleMod).parameters], strict=True
    ):
        first_cells = "".join(re.findall(r"^\| (.*?) \|", table, re.MULTILINE))
        assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
