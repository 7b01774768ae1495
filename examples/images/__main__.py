"""Sites train a convolutional network on Fashion-MNIST by each method, and compare them."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from examples.ecg.simulate import prepare_process

from . import download
from .display import plot_curves, table
from .images_app import data
from .images_app.run import Run
from .images_app.server import as_json
from .images_app.settings import Settings
from .simulate import METHODS, simulate

# The synthetic images are few and easy, so that the demo is short.
ON_SYNTHETIC = Settings(people=data.SYNTHETIC["train"], rounds=24, sample_rate=0.125)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(prog="python -m examples.images", description=__doc__)
    add, source = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    source("--data", metavar="DIR", help="the four IDX files, gzipped or not (default: synthetic)")
    source("--download", action="store_true", help="fetch Fashion-MNIST, once")
    add("--method", action="append", choices=METHODS, help="repeatable (default: all)")
    add("--sites", type=int, help=f"(default: {Settings.sites})")
    add("--epsilon", type=float, help=f"for the whole run (default: {Settings.epsilon:g})")
    add("--people", type=int, help=f"declared by all sites together (default: {Settings.people})")
    add("--rounds", type=int, help=f"(default: {Settings.rounds})")
    add("--seed", type=int, help="repeats the first model and the baselines, but never the shuffle")
    add("--json", action="store_true", help="print JSON in place of the bars, table and plot")
    add("--output", type=Path, default="results", metavar="DIR", help="for the plot (%(default)s)")
    try:
        _compare(parser.parse_args(argv))
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


def _compare(arguments: argparse.Namespace) -> None:
    methods = dict.fromkeys(arguments.method or METHODS)
    if methods.keys() != {"shuffle"} and not find_spec("opacus"):
        raise ValueError("the methods central and alone need Opacus: install shuffle-fl[hospitals]")
    if not 0 <= (arguments.seed or 0) < 2**63:
        raise ValueError(f"seed must be a whole number from 0 up, not {arguments.seed}")
    if not arguments.json:
        arguments.output.mkdir(parents=True, exist_ok=True)
    settings = _settings(arguments)

    prepare_process()
    data.test_set(settings)  # so that a damaged file is named before any training
    if (held := len(data.training_set(settings))) < settings.people:
        note = f"the sites declare {settings.people:,} people and hold {held:,}"
        print(f"warning: {note}, which shrinks each step; see --people", file=sys.stderr)
    with Progress(console=Console(stderr=True), disable=arguments.json) as progress:
        runs = [_train(settings, method, arguments.seed, progress) for method in methods]
    if arguments.json:
        print(as_json(settings, runs))
        return
    title = f"{held:,} people at {settings.sites} sites, on {data.source(settings)}"
    plot = arguments.output / "images-curves.png"
    Console(highlight=False).print(table(runs, title=title))
    plot_curves(runs, title=title, path=plot)
    print(f"Learning curves: {plot}")


def _settings(arguments: argparse.Namespace) -> Settings:
    if arguments.data == "":
        raise ValueError("data must be a path, not an empty string")
    given = {
        name: getattr(arguments, name) for name in ("data", "sites", "epsilon", "people", "rounds")
    }
    defaults = Settings() if arguments.data or arguments.download else ON_SYNTHETIC
    settings = replace(defaults, **{name: v for name, v in given.items() if v is not None})
    return replace(settings, data=str(download.download())) if arguments.download else settings


def _train(settings: Settings, method: str, seed: int | None, progress: Progress) -> Run:
    bar = progress.add_task(method, total=settings.rounds)
    return simulate(
        settings, method=method, seed=seed, on_round=lambda n: progress.update(bar, completed=n)
    )


if __name__ == "__main__":
    main()
