"""The benchmark's results as Markdown."""

from collections.abc import Sequence
from statistics import mean, stdev

from ..display import epsilon_text
from ..ecg_app.beats import CLASSES
from ..ecg_app.settings import DELTA
from .measure import Outcome


def report(outcomes: Sequence[Outcome], *, data: str) -> str:
    """One table for each split and cohort."""
    groups: dict[tuple[str, int], list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault((outcome.split, outcome.row.clients), []).append(outcome)
    parts = [
        f"Data: {data}. Mean ± standard deviation over seeds. ε is the run's total at δ = "
        f"{DELTA:g}, against whoever sees the model and against the server. Tuning is outside "
        "the budget."
    ]
    for (split, clients), group in sorted(groups.items(), key=lambda g: (g[0][0], -g[0][1])):
        parts += [f"### {clients:,} clients, split by {split}", _table(group)]
    return "\n\n".join(parts) + "\n"


def _table(outcomes: Sequence[Outcome]) -> str:
    rows = [_cells(outcome) for outcome in outcomes]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cells(outcome: Outcome) -> dict[str, str]:
    runs = [result.run for result in outcome.results]
    first, chosen = runs[0], outcome.chosen
    recalls = [
        f"{mean(100 * run.recall[name] for run in runs):.0f}" if name in first.recall else "-"
        for name in CLASSES
    ]
    norm = "-" if first.method == "fedavg" else f"{chosen.clipping_norm:g}"
    return {
        "Method": outcome.row.name + (f" ({first.t:,})" if chosen.t == "auto" else ""),
        "ε, model": epsilon_text(first.epsilon),
        "ε, server": epsilon_text(first.local_epsilon),
        "Accuracy, %": _spread([100 * run.accuracy for run in runs], digits=2),
        "Macro-F1": _spread([run.macro_f1 for run in runs], digits=3),
        f"Recall {'/'.join(CLASSES)}, %": "/".join(recalls),
        "Upload, B": f"{first.upload_bytes:,}",
        "CPU, s": f"{mean(result.cpu_seconds for result in outcome.results):.1f}",
        "Rounds, rate, norm": f"{chosen.rounds}, {chosen.learning_rate:g}, {norm}",
    }


def _spread(values: list[float], *, digits: int) -> str:
    return f"{mean(values):.{digits}f} ± {stdev(values):.{digits}f}"
