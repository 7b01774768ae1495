"""Show runs to a person: labels, a table, and learning curves."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context
from pathlib import Path
from statistics import mean

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich import box
from rich.table import Table

from .ecg_app.beats import CLASSES
from .ecg_app.run import Run
from .ecg_app.settings import DELTA


def label(run: Run) -> str:
    """The method, with the t and m that it used."""
    t = "many" if run.noise_multiplier else run.t
    options = [f"{name}={value}" for name, value in (("t", t), ("m", run.m)) if value]
    return " ".join([run.method, *options])


def epsilon_text(epsilon: float | None) -> str:
    """Round up to three digits, so that the figure shown still holds."""
    if epsilon is None:
        return "none"
    rounded = Context(prec=3, rounding=ROUND_CEILING).create_decimal(repr(epsilon))
    return f"{rounded.normalize():,f}"


def table(runs: Sequence[Run], *, data: str) -> Table:
    """One row a run."""
    result = Table(
        "Method",
        title=f"{runs[0].clients:,} clients, {runs[0].rounds} rounds, on {data}",
        caption=f"Epsilon is the run's total, at delta {DELTA:g}, for replacing one client, "
        "against whoever sees the model and against the server. 'none' means no guarantee.",
        box=box.SIMPLE_HEAD,
    )
    for name in ("Accuracy", "Macro-F1", "Epsilon,\nmodel", "Epsilon,\nserver", "Upload", "Time"):
        result.add_column(name, justify="right")
    for run in runs:
        result.add_row(
            label(run),
            f"{run.accuracy:.1%}",
            f"{run.macro_f1:.2f}",
            epsilon_text(run.epsilon),
            epsilon_text(run.local_epsilon),
            f"{run.upload_bytes:,} B",
            f"{run.seconds:.0f} s",
        )
    return result


def class_table(runs: Sequence[Run]) -> Table:
    """Each run's recall and precision by class."""
    result = Table("Method", title="Recall / precision, %", box=box.SIMPLE_HEAD)
    for name in CLASSES:
        result.add_column(name, justify="right")
    for run in runs:
        result.add_row(label(run), *(recall_and_precision([run], name) for name in CLASSES))
    return result


def recall_and_precision(runs: Sequence[Run], name: str) -> str:
    """One class's two percentages, each the mean over the runs that have it."""
    scores = ([run.recall for run in runs], [run.precision for run in runs])
    known = [[by_class[name] for by_class in score if name in by_class] for score in scores]
    return " / ".join(f"{100 * mean(values):.0f}" if values else "-" for values in known)


def plot_curves(runs: Sequence[Run], *, data: str, path: Path) -> None:
    """Save each run's held-out accuracy by round, and below it any training losses."""
    with_losses = any(run.loss_by_round for run in runs)
    figure = Figure(figsize=(7.5, 7.5 if with_losses else 4.5), layout="constrained")
    panels = figure.subplots(1 + with_losses, sharex=True, squeeze=False)[:, 0]
    axes = panels[0]
    for number, run in enumerate(runs):
        privacy = "no privacy" if run.epsilon is None else f"ε = {epsilon_text(run.epsilon)}"
        percent = [100 * accuracy for accuracy in run.accuracy_by_round]
        axes.plot(percent, f"C{number}", label=f"{label(run)}, {privacy}")
        if run.loss_by_round:
            _plot_loss(panels[1], run, colour=f"C{number}")
    axes.set_title(f"{runs[0].clients:,} clients, on {data}", parse_math=False)
    axes.set_ylabel("Held-out accuracy (%)")
    # The first rounds' accuracy is near chance, and would squeeze the rest of the curves.
    axes.set_ylim(max(0, 100 * min(run.accuracy for run in runs) - 15), 100)
    axes.legend(title="ε for replacing, against whoever sees the model", loc="lower right")
    panels[-1].set_xlabel("Round")
    for panel in panels:
        panel.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def _plot_loss(axes: Axes, run: Run, *, colour: str) -> None:
    """A round's loss is that of the model before it, so the curve starts at round 0."""
    loss, error = np.array(run.loss_by_round), 2 * np.array(run.loss_stderr_by_round or 0)
    axes.plot(loss, colour)
    axes.fill_between(range(len(loss)), loss - error, loss + error, color=colour, alpha=0.2, lw=0)
    axes.set_ylabel("Training loss, ± 2 standard errors")
