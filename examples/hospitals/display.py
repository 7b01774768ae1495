"""Show runs to a person: a table with its caveats, and learning curves."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich import box
from rich.markup import escape
from rich.table import Table

from examples.ecg.display import epsilon_text

from .hospitals_app.run import Run
from .hospitals_app.settings import DELTA


def title(run: Run, source: str) -> str:
    """Say what was trained on."""
    return f"{run.people:,} people at {run.sites} sites, {run.rounds} rounds, on {source}"


def table(runs: Sequence[Run], *, source: str) -> Table:
    """One row a run."""
    result = Table("Method", title=escape(title(runs[0], source)), box=box.SIMPLE_HEAD)
    for name in ("F1", "Accuracy", "Epsilon,\nmodel", "Epsilon,\nserver", "Site's\nupload", "Time"):
        result.add_column(name, justify="right")
    for run in runs:
        epsilons = map(epsilon_text, (run.epsilon, run.local_epsilon))
        costs = f"{run.upload_bytes:,} B", f"{run.seconds:.0f} s"
        result.add_row(run.method, f"{run.f1:.3f}", f"{run.accuracy:.1%}", *epsilons, *costs)
    return result


def caveats(runs: Sequence[Run]) -> list[str]:
    """What a reader must know to compare the rows."""
    methods = {run.method for run in runs}
    notes = [
        f"Epsilon is one person's for the whole run, at delta {DELTA:g}, against whoever sees the "
        "model and against the server. 'none' means no guarantee. A recording stands for a person."
    ]
    if "opacus" in methods:
        notes.append(
            "Opacus's epsilon is for adding or removing a record, which is weaker than the others' "
            "replacing a person. It holds against the server, which shuffle's does only with a "
            "separate shuffler."
        )
    if "shuffle" in methods and (sites := runs[0].sites) > 1:
        notes.append(
            "Secure aggregation with shared Gaussian noise, which is not run here, would reach "
            f"{sites / (sites - 1):.2f} times a trusted server's variance with {sites} sites."
        )
    return notes


def plot_curves(runs: Sequence[Run], *, source: str, path: Path) -> None:
    """Save each run's held-out F1 by round, and the private loss if a run released it."""
    with_loss = [run for run in runs if run.loss_by_round]
    figure = Figure(figsize=(7.5 + 3.5 * bool(with_loss), 4.5), layout="constrained")
    figure.suptitle(title(runs[0], source), parse_math=False, fontsize="medium", wrap=True)
    (panels,) = figure.subplots(1, 1 + bool(with_loss), squeeze=False)
    for run in runs:
        privacy = "no privacy" if run.epsilon is None else f"ε = {epsilon_text(run.epsilon)}"
        weaker = " (add or remove)" if run.method == "opacus" else ""
        (line,) = panels[0].plot(run.f1_by_round, label=f"{run.method}, {privacy}{weaker}")
        if run in with_loss:
            loss, error = np.array(run.loss_by_round), np.array(run.loss_stderr_by_round)
            panels[1].errorbar(range(len(loss)), loss, error, color=line.get_color(), fmt=".")
            panels[1].set(ylabel="Patients' loss, released within ε, ± standard error")
    panels[0].set(ylabel="Held-out F1, mean over N, A and O")
    panels[0].legend(title="ε holds against whoever sees the model", loc="lower right")
    for panel in panels:
        panel.set(xlabel="Round")
        panel.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
