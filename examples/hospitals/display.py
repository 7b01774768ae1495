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
    parties = (f"ε,\n{party}" for party in ("model", "a site", "server"))
    for name in ("F1", "Accuracy", *parties, "Site's\nupload", "Time"):
        result.add_column(name, justify="right")
    for run in runs:
        epsilons = map(epsilon_text, (run.epsilon, run.site_epsilon, run.local_epsilon))
        costs = f"{run.upload_bytes:,} B", f"{run.seconds:.0f} s"
        result.add_row(run.method, f"{run.f1:.3f}", f"{run.accuracy:.1%}", *epsilons, *costs)
    return result


def caveats(runs: Sequence[Run]) -> list[str]:
    """What a reader must know to compare the rows."""
    methods = {run.method for run in runs}
    notes = ["A recording stands for a person. 'none' means no guarantee."]
    if neighbours := next((run.neighbours for run in runs if run.neighbours), None):
        notes.append(
            f"Epsilon is one person's for the whole run, at delta {DELTA:g}, against whoever sees "
            f"the model, another site, and the server. Its neighbours: {neighbours}."
        )
    if "opacus" in methods and runs[0].sites > 1:
        notes.append(
            "For opacus the first two are upper bounds: only a round's last step can be credited "
            "with the other sites' noise."
        )
    if "shuffle" in methods and runs[0].sites > 1:
        notes.append(
            "Under shuffle the sites mask their replies, so that its epsilon holds against the "
            "server even together with any one site."
        )
    return notes


def plot_curves(runs: Sequence[Run], *, source: str, path: Path) -> None:
    """Save each run's held-out F1 by round, and the private loss if a run released it."""
    with_loss = [run for run in runs if run.loss_by_round]
    figure = Figure(figsize=(7.5 + 3.5 * bool(with_loss), 4.5), layout="constrained")
    figure.suptitle(title(runs[0], source), parse_math=False, fontsize="medium", wrap=True)
    (panels,) = figure.subplots(1, 1 + bool(with_loss), squeeze=False)
    for run in runs:
        privacy = f"{epsilon_text(run.epsilon)} / {epsilon_text(run.local_epsilon)}"
        (line,) = panels[0].plot(run.f1_by_round, label=f"{run.method}: {privacy}")
        if run in with_loss:
            loss, error = np.array(run.loss_by_round), np.array(run.loss_stderr_by_round)
            panels[1].errorbar(range(len(loss)), loss, error, color=line.get_color(), fmt=".")
            panels[1].set(ylabel="Patients' loss, released within ε, ± standard error")
    panels[0].set(ylabel="Held-out F1, mean over N, A and O")
    panels[0].legend(title="ε against the model's readers / the server", loc="lower right")
    for panel in panels:
        panel.set(xlabel="Round")
        panel.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
