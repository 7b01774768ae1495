import json
import shutil
from dataclasses import replace
from pathlib import Path
from statistics import mean

import pytest

from examples.ecg.benchmark import measure, plan
from examples.ecg.benchmark.__main__ import main
from examples.ecg.benchmark.store import Store, fingerprint
from examples.ecg.ecg_app.beats import InputError
from examples.ecg.ecg_app.settings import Settings
from examples.ecg.ecg_app.synthetic import synthetic_beats

SAMPLES = Path(__file__).parent / "runs-v1"
SAMPLE_SETTINGS = Settings(clients=100, rounds=2, seed=1)


@pytest.fixture
def small_plan(monkeypatch):
    monkeypatch.setattr(plan, "COHORTS", (300,))
    # Only the middle one can learn.
    monkeypatch.setattr(plan, "CANDIDATES", ((1, 1e-9, 1.0), (5, 0.2, 2.0), (2, 1e-9, 1.0)))


def test_every_row_gets_the_same_tuning_and_none_on_test_beats():
    rows = plan.rows()
    tried = [row.candidates(None) for row in rows]
    assert len(set(rows)) == 3 * (1 + 2 * 5)
    assert len({tuple((s.rounds, s.learning_rate, s.clipping_norm) for s in t) for t in tried}) == 1
    assert {settings.scored_on for runs in tried for settings in runs} == {"validation"}


def test_an_interrupted_benchmark_makes_only_the_runs_it_lacks(small_plan, tmp_path, monkeypatch):
    made, simulate = [], measure.simulate

    def interrupted_once(settings):
        made.append(settings)
        if len(made) == 5:
            raise KeyboardInterrupt
        return simulate(settings)

    monkeypatch.setattr(measure, "simulate", interrupted_once)
    rows = [plan.Row(method="fedavg", clients=300)]
    arguments = {"data": None, "splits": ["beat"], "store": Store(tmp_path, "synthetic")}
    with pytest.raises(KeyboardInterrupt):
        measure.measure(rows, **arguments)
    (outcome,) = measure.measure(rows, **arguments)
    assert [(s.scored_on, s.seed) for s in made] == [
        *[("validation", 0)] * 3,
        *[("test", seed) for seed in (1, 2, 2, 3)],
    ]
    assert (outcome.chosen.rounds, outcome.chosen.learning_rate) == (5, 0.2)


def test_the_command_tabulates_and_plots_the_saved_test_runs(small_plan, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    rows = [row for row in plan.rows() if row.epsilon != 1 and not row.m]
    monkeypatch.setattr(plan, "rows", lambda: rows)
    main(["--output", str(tmp_path), "--workers", "1"])

    saved = [json.loads(path.read_text()) for path in (tmp_path / "runs").glob("central-*")]
    introduction, *tables = (tmp_path / "ecg-tables.md").read_text("utf-8").split("###")
    assert "synthetic" in introduction
    for split, table, count in zip(("beat", "patient"), tables, (5, 4), strict=True):
        lines = [line.split(" | ") for line in table.splitlines() if "±" in line]
        accuracies = [
            100 * file["run"]["accuracy"]
            for file in saved
            if (file["settings"]["split"], file["settings"]["scored_on"]) == (split, "test")
        ]
        assert (len(lines), len(set(accuracies))) == (count, 3)
        assert lines[1][:3] == ["| central", "4", "none"]
        assert lines[1][3].startswith(f"{mean(accuracies):.2f} ± ")
    assert (tmp_path / "ecg-cohorts.png").read_bytes().startswith(b"\x89PNG")


def test_data_too_small_for_the_largest_cohort_is_refused(write_record, tmp_path):
    write_record("100"), write_record("101")
    with pytest.raises(SystemExit, match=r"^error: clients must be at most 251"):
        main(["--data", str(tmp_path), "--output", str(tmp_path / "out")])


def test_a_version_1_run_is_found_only_by_its_own_settings_and_data():
    saved = Store(SAMPLES, "sample").get(SAMPLE_SETTINGS)
    assert (saved.run.method, saved.run.clients, saved.run.parameters) == ("shuffle", 100, 605)
    assert Store(SAMPLES, "sample").get(replace(SAMPLE_SETTINGS, epsilon=1.0)) is None
    assert Store(SAMPLES, "other data").get(SAMPLE_SETTINGS) is None


def test_other_data_has_another_fingerprint():
    beats = synthetic_beats(10)
    assert fingerprint(beats) == fingerprint(synthetic_beats(10))
    assert fingerprint(beats) != fingerprint(replace(beats, waves=2 * beats.waves))


@pytest.mark.parametrize(("text", "cause"), [('{"version": 3}', "version 3"), ("{", "Expecting")])
def test_an_unreadable_run_is_named(tmp_path, text, cause):
    (path,) = shutil.copytree(SAMPLES, tmp_path / "runs").iterdir()
    path.write_text(text)
    with pytest.raises(InputError, match=f"{path.name}.*{cause}"):
        Store(path.parent, "sample").get(SAMPLE_SETTINGS)
