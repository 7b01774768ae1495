"""Print the tables of docs/hospitals.md, as Markdown."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean, stdev

from examples.ecg.display import epsilon_text
from examples.ecg.simulate import prepare_process

from ..hospitals_app.people import load_population
from ..hospitals_app.settings import METHODS, Settings
from ..options import add_data_flags, data_path
from ..simulate import simulate
from .noise import NoiseMeter
from .tuning import tune

SITES, SEEDS = (10, 50), (0, 1, 2)
POOLED = ("fedavg", "central")  # how people are spread over sites changes nothing for these
TUNED_ONCE = (*POOLED, "shuffle")  # and the shuffle's noise hardly changes with it


def cases(base: Settings, methods: Sequence[str], *, once: Sequence[str]) -> Iterator[Settings]:
    """Each method with each number of sites that matters to it."""
    for sites in SITES:
        for method in methods:
            if method not in once or sites == SITES[0]:
                yield replace(base, method=method, sites=sites)


def score_row(settings: Settings) -> list[str]:
    """Train with each seed, and score on the test people."""
    runs, ratios = [], []
    for seed in SEEDS:
        meter = NoiseMeter(seeded := replace(settings, seed=seed))
        runs.append(simulate(seeded, on_round=meter.note))
        ratios += meter.ratios
    f1 = [run.f1 for run in runs]
    return [
        f"{fmean(f1):.3f} ± {stdev(f1):.3f}",
        f"{fmean(run.accuracy for run in runs):.1%}",
        epsilon_text(runs[0].epsilon),
        epsilon_text(runs[0].local_epsilon),
        f"{runs[0].upload_bytes:,} B",
        f"{fmean(ratios):.2f} ± {stdev(ratios) / len(ratios) ** 0.5:.2f}" if ratios else "",
    ]


def tuning_row(settings: Settings) -> list[str]:
    """Search, and show the choice beside all that was tried."""
    tried = tune(settings)
    rate, norm = max(tried, key=tried.__getitem__)
    trials = "; ".join(f"{pair[0]:g}, {pair[1]:g}: {f1:.3f}" for pair, f1 in tried.items())
    return [f"{rate:g}", f"{norm:g}", trials]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser("python -m examples.hospitals.benchmark", description=__doc__)
    add_data_flags(parser)
    parser.add_argument("--method", action="append", choices=METHODS, help="(default: all)")
    parser.add_argument("--uneven", action="store_true", help="sites differ in size and classes")
    parser.add_argument("--tune", action="store_true", help="search for the settings instead")
    arguments = parser.parse_args(argv)
    if arguments.tune:
        row, columns = tuning_row, ["Learning rate", "Clipping norm", "Each trial's F1"]
    else:
        row, columns = score_row, ["F1", "Accuracy", "Epsilon, model", "Epsilon, server"]
        columns += ["Site's upload", "Noise over a trusted server's"]
    prepare_process()
    try:
        base = Settings(data=data_path(arguments), uneven=arguments.uneven)
        print(f"On {load_population(base.data, base.people).source}:\n")
        print(f"| Method | Sites | {' | '.join(columns)} |\n|---|---|{'---|' * len(columns)}")
        once = TUNED_ONCE if arguments.tune else POOLED
        for case in cases(base, arguments.method or METHODS, once=once):
            sites = "any" if case.method in once else case.sites
            print(f"| `{case.method}` | {sites} | {' | '.join(row(case))} |", flush=True)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
