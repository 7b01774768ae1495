"""Show runs to a person: a table, and learning curves."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from rich import box
from rich.markup import escape
from rich.table import Table

from examples.ecg.display import epsilon_text

from .images_app.run import Run


def table(runs: Sequence[Run], *, title: str) -> Table:
    """One row a run."""
    caption = (
        f"Epsilon is for adding or removing one image, for the whole run, at delta "
        f"{runs[0].delta:g}, against whoever sees the model and against the server."
    )
    result = Table("Method", title=escape(title), caption=caption, box=box.SIMPLE_HEAD)
    for name in ("Accuracy", "Epsilon, model", "Epsilon, server", "Site's upload", "Time"):
        result.add_column(name, justify="right")
    for run in runs:
        epsilons = map(epsilon_text, (run.epsilon, run.local_epsilon))
        costs = f"{run.upload_bytes:,} B", f"{run.seconds:.0f} s"
        result.add_row(run.method, f"{run.accuracy:.1%}", *epsilons, *costs)
    return result


def plot_curves(runs: Sequence[Run], *, title: str, path: Path) -> None:
    """Save each run's test accuracy by round."""
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    figure.suptitle(title, parse_math=False, fontsize="medium", wrap=True)
    panel = figure.subplots()
    for run in runs:
        label = f"{run.method}, ε = {epsilon_text(run.local_epsilon)}"
        panel.plot(*zip(*run.accuracy_by_round.items(), strict=True), label=label)
    panel.set(xlabel="Round", ylabel="Test accuracy")
    panel.legend(title="ε against the server", loc="lower right")
    panel.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
