import csv
import gzip
import io
import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from shuffle_fl import private_mean

BUDGET = "--epsilon 1 --delta 1e-6 --k 2"
MEAN = f"mean rows.csv {BUDGET} --bounds 0 1"
ROWS = np.random.default_rng(0).integers(0, 100, (3000, 4)) / 200 + [0, 0.1, 0.3, 0.5]
ROWS = ROWS.round(3)
TEXT = "a,b,c,d\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def expected(rows=ROWS, **arguments):
    arguments = arguments or {"bounds": (0, 1)}
    return private_mean(rows, epsilon=1, delta=1e-6, seed=7, **{"k": 2} | arguments)


@pytest.fixture(autouse=True)
def _rows(tmp_path):
    (tmp_path / "rows.csv").write_text(TEXT)


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--bounds 0 1", {"bounds": (0, 1)}),
        ("--bounds -1 1 --m 3 --t 5", {"bounds": (-1, 1), "m": 3, "t": 5}),
        ("--clipping-norm 2 --t auto --max-t 40", {"clipping_norm": 2, "t": "auto", "max_t": 40}),
        ("--clipping-norm 2 --quantizer peak", {"clipping_norm": 2, "quantizer": "peak"}),
        (
            "--clipping-norm 2 --k 1 --spread 9 --t 9",
            {"clipping_norm": 2, "k": 1, "spread": 9, "t": 9},
        ),
    ],
)
def test_a_seeded_run_is_private_mean(run, flags, arguments):
    printed = run(f"mean rows.csv {BUDGET} {flags} --seed 7 --json").json
    result = expected(**arguments)
    assert printed["mean"] == result.mean.tolist()
    for key in ["clients", "epsilon", "delta", "gamma", "t", "predicted_mse"]:
        assert printed[key] == getattr(result, key)
    plan = [printed[key] for key in ["quantizer", "spread", "min_cohort"]]
    assert plan == [arguments.get("quantizer", "round"), arguments.get("spread", 1), 3000]
    assert printed["private"] is False
    assert "not private" in printed["notes"][-1]


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.encode()),
        TEXT.replace(",", "\t").encode("utf-16"),
        ("Données\n\n" + TEXT.replace(",", ";").replace(".", ",")).encode("cp1252"),
    ],
    ids=["gzip", "utf-16", "title and decimal commas"],
)
def test_standard_input_in_other_forms(run, monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    printed = run(f"mean - {BUDGET} --bounds 0 1 --seed 7 --json").json
    assert (printed["mean"], printed["columns"]) == (expected().mean.tolist(), list("abcd"))


def test_reader_options_and_notes(run):
    Path("rows.csv").write_text("1 2 3\nЖ;ю\n" + "0,250;0,750\n" * 50 + "\n" * 2, "cp1251")
    flags = "--skip-lines 1 --header --delimiter semicolon --decimal comma --encoding cp1251"
    printed = run(f"{MEAN} {flags} --columns ю --seed 7 --json").json
    assert printed["mean"] == expected(np.full((50, 1), 0.75)).mean.tolist()
    assert printed["columns"] == ["ю"]
    assert any("2 blank" in note for note in printed["notes"])


def test_long_input_keeps_memory_flat_and_the_seeded_result(run):
    peaks = []
    for rows in (50_000, 200_000):
        table = np.random.default_rng(0).integers(0, 2, (rows, 100), np.uint8)
        np.save("long.npy", table)
        result = expected(table, bounds=(0, 1), t=3)
        tracemalloc.start()
        printed = run(f"mean long.npy {BUDGET} --bounds 0 1 --t 3 --seed 7 --json").json
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert printed["mean"] == result.mean.tolist()
    assert peaks[1] < peaks[0] + 20e6  # the added rows are 120 MB as floats


def test_only_the_mean_depends_on_the_values(run):
    first, again = (run(f"{MEAN} --json").json for _ in range(2))
    Path("rows.csv").write_text("a,b,c,d\n" + "9.5,-3.5,0.5,1e300\n" * len(ROWS))
    other = run(f"{MEAN} --json").json
    assert first["mean"] != again["mean"]
    assert first["private"] is True
    assert {**first, "mean": None} == {**other, "mean": None}


def test_text_says_whom_the_guarantee_binds_unless_seeded(run):
    assert "against whoever sees this mean" in run(MEAN).words
    seeded = run(f"{MEAN} --seed 0").words
    assert "not private" in seeded
    assert "Epsilon" not in seeded


def test_outputs_hold_the_mean(run):
    mean = expected(ROWS[:, [3, 1]]).mean.tolist()
    for name in ["m.csv", "m.tsv", "m.npy", "m.json"]:
        assert run(f"{MEAN} --columns 4,2 --seed 7 --output {name}").status == 0
    assert Path("m.csv").read_text() == f'column,mean\n"d",{mean[0]}\n"b",{mean[1]}\n'
    assert Path("m.tsv").read_text() == Path("m.csv").read_text().replace(",", "\t")
    assert np.load("m.npy").tolist() == json.loads(Path("m.json").read_text())["mean"] == mean


def test_nameless_columns_keep_their_numbers(run):
    np.save("rows.npy", ROWS)
    assert run(f"mean rows.npy {BUDGET} --bounds 0 1 --columns 3- --json").json["columns"] == [3, 4]


def test_names_stay_text(run):
    risky = ["=1+1", "+a", "-b", "@c", "001", "1e5", "TRUE", "MARCH1", "[red]x[/]", r"$\bad{$"]
    plain = ["größe", "心拍", "a;=1", "b\x1b[2J", "market"]
    with Path("rows.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([risky + plain, *[[0.5] * 15] * 20])
    shown = run(f"{MEAN} --header").out
    assert all(name in shown for name in [*risky, "größe", "心拍", r"b\x1b[2J"])
    assert run(f"{MEAN} --header --output m.csv --plot m.svg").status == 0
    text = Path("m.csv").read_text(encoding="utf-8")
    assert text.startswith("\ufeff")
    written = [row[0] for row in csv.reader(text.splitlines()[1:])]
    assert written == [f"'{name}" for name in risky] + plain
    assert r"$\bad{$" in Path("m.svg").read_text(encoding="utf-8")


def test_wide_means_are_plotted(run):
    np.save("wide.npy", np.zeros((20, 40)))
    assert run(f"mean wide.npy {BUDGET} --bounds 0 1 --plot m.png").status == 0
    assert Path("m.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("source", ["rows.csv", "-"])
@pytest.mark.parametrize("target", ["--output ./rows.csv", "--output link.csv", "--plot hard.png"])
def test_the_input_is_never_overwritten(run, monkeypatch, source, target):
    Path("link.csv").symlink_to("rows.csv")
    Path("hard.png").hardlink_to("rows.csv")
    with Path("rows.csv").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "is the input" in run(f"mean {source} {BUDGET} --bounds 0 1 {target}").cause
    assert Path("rows.csv").read_text() == TEXT


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "never taken from the data"),
        ("--bounds 0 1 --clipping-norm 1", "either --bounds"),
        ("--bounds 1 0", "low below high"),
        ("--bounds 0 inf", "finite"),
        ("--bounds 0 1 --m 5", "m must be at most"),
        ("--bounds 0 1 --output no/m.csv", "folder that does not exist"),
        ("--bounds 0 1 --output m.xlsx", "must end in"),
        ("--bounds 0 1 --output m.csv", "line 3002, column 2"),
    ],
)
def test_arguments_are_refused_before_a_late_fault_and_nothing_is_written(run, flags, cause):
    Path("rows.csv").write_text(TEXT + "1,,3,4\n")
    assert cause in run(f"mean rows.csv {BUDGET} {flags}").cause
    assert [path.name for path in Path().iterdir()] == ["rows.csv"]


def test_a_missing_file_is_named(run):
    assert "absent.csv" in run(f"mean absent.csv {BUDGET} --bounds 0 1").cause


def test_many_gives_what_private_mean_does(run):
    rows = np.random.default_rng(0).random((200, 3))
    np.save("rows.npy", rows)
    line = "mean rows.npy --bounds 0 1 --epsilon 1 --delta 1e-6 --t many"
    printed = run(f"{line} --seed 0 --json").json
    expected = private_mean(rows, bounds=(0, 1), epsilon=1, delta=1e-6, t="many", seed=0)
    assert printed["mean"] == expected.mean.tolist()
    assert printed["noise_multiplier"] == expected.noise_multiplier
    assert "for replacing one row, against whoever sees this mean" in run(line).words
    assert "--t many takes no --k" in run(f"{line} --k 3").cause
