"""The benchmark's results as a picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..ecg_app.settings import DELTA
from .measure import Outcome
from .plan import EPSILONS

SCORES = {"accuracy": ("Test accuracy (%)", 100), "macro_f1": ("Macro-F1", 1)}


def plot_cohorts(outcomes: Sequence[Outcome], *, data: str, path: Path) -> None:
    """Save each method's scores against the number of clients, one column for each epsilon."""
    by_beat = [outcome for outcome in outcomes if outcome.split == "beat"]
    names = list(dict.fromkeys(outcome.row.name for outcome in by_beat))
    cohorts = sorted({outcome.row.clients for outcome in by_beat})
    figure = Figure(figsize=(9, 7), layout="constrained")
    grid = figure.subplots(len(SCORES), len(EPSILONS), sharex=True, sharey="row", squeeze=False)
    for panels, (score, (title, scale)) in zip(grid, SCORES.items(), strict=True):
        panels[0].set_ylabel(title)
        for axes, epsilon in zip(panels, EPSILONS, strict=True):
            shown = [outcome for outcome in by_beat if outcome.row.epsilon in (epsilon, None)]
            for number, name in enumerate(names):
                line = {o.row.clients: o.results for o in shown if o.row.name == name}
                clients = sorted(line)
                seeds = [[scale * getattr(r.run, score) for r in line[n]] for n in clients]
                axes.errorbar(
                    clients,
                    [np.mean(values) for values in seeds],
                    [np.std(values, ddof=1) for values in seeds],
                    fmt=f"C{number}o" + ("-" if name.startswith("shuffle") else "--"),
                    capsize=3,
                    markersize=4,
                    label=name,
                )
            axes.set_xscale("log")
            axes.set_xticks(cohorts, [f"{clients:,}" for clients in cohorts])
            axes.grid(alpha=0.3)
    for column, epsilon in enumerate(EPSILONS):
        grid[0, column].set_title(f"ε = {epsilon:g}")
        grid[-1, column].set_xlabel("Clients")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(
        f"What privacy costs on {data}, split by beat\n"
        f"ε holds at δ = {DELTA:g} against whoever sees the model; fedavg has none",
        parse_math=False,
    )
    figure.savefig(path, dpi=110)
