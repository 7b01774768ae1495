"""The ServerApp: train by one method, and score each round's model on held-out beats."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Result

from .beats import InputError
from .run import PROTECTED_FROM, Run
from .scores import by_class, scores
from .settings import DELTA, LOSS, Settings
from .sources import describe
from .strategies import make_strategy
from .task import task_of

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Under `flwr run`, print the result as one line of JSON."""
    settings = Settings.from_run_config(context.run_config)
    print(as_json(settings.data, [train(grid, settings)]), flush=True)


def as_json(data: str | None, runs: list[Run]) -> str:
    """The output of `--json` and of `flwr run`."""
    return json.dumps({"data": describe(data), "runs": [asdict(run) for run in runs]})


def check_fits_data(settings: Settings) -> None:
    """Raise `InputError` if the data cannot serve these settings."""
    task = task_of(settings)
    if settings.clients > (most := len(task.clients.labels)):
        raise InputError(
            f"clients must be at most {most:,}, the number of beats that are not held out, "
            f"not {settings.clients:,}"
        )
    if settings.m and settings.m > (most := task.parameters):
        raise InputError(f"m must be at most {most}, the model's size, not {settings.m}")


def train(grid: Grid, settings: Settings, *, on_round: Callable[[int], None] | None = None) -> Run:
    """Run `settings.method` on the nodes of `grid`."""
    check_fits_data(settings)
    task = task_of(settings)
    held_out = task.test if settings.scored_on == "test" else task.validation
    if settings.seed is not None:
        torch.manual_seed(settings.seed)
    model = task.new_model()

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        model.load_state_dict(arrays.to_torch_state_dict())
        with torch.no_grad():
            predictions = model(held_out.inputs).argmax(dim=1)
        if on_round:
            on_round(server_round)
        return MetricRecord(
            {**scores(labels=held_out.labels.numpy(), predictions=predictions.numpy())}
        )

    started = time.perf_counter()
    result = make_strategy(settings).start(
        grid=grid,
        initial_arrays=ArrayRecord(model.state_dict()),
        num_rounds=settings.rounds,
        evaluate_fn=evaluate,
    )
    seconds = time.perf_counter() - started
    return _summarize(result, settings, parameters=task.parameters, seconds=seconds)


def _summarize(result: Result, settings: Settings, *, parameters: int, seconds: float) -> Run:
    # Flower goes on after a node fails, and such a run's scores would mislead.
    rounds: dict[int, Any] = result.train_metrics_clientapp
    for number in range(1, settings.rounds + 1):
        if (cohort := rounds.get(number, {}).get("cohort", 0)) != settings.clients:
            raise RuntimeError(
                f"{cohort} of {settings.clients} clients replied in round {number}; see the log"
            )
    curve: list[Any] = list(result.evaluate_metrics_serverapp.values())
    last = curve[-1]
    method = settings.method
    if method == "shuffle":
        spent = rounds[settings.rounds]
    else:
        spent = {
            "epsilon": None if method == "fedavg" else settings.epsilon,
            "local_epsilon": settings.epsilon if method == "local" else None,
            "upload_bytes": parameters * torch.float32.itemsize,
        }
    return Run(
        method=method,
        accuracy=last["accuracy"],
        macro_f1=last["macro_f1"],
        recall=by_class(last, "recall"),
        precision=by_class(last, "precision"),
        f1=by_class(last, "f1"),
        epsilon=spent["epsilon"],
        epsilon_against=PROTECTED_FROM[method],
        local_epsilon=spent["local_epsilon"],
        delta=None if method == "fedavg" else DELTA,
        clients=settings.clients,
        rounds=settings.rounds,
        parameters=parameters,
        t=spent.get("t"),
        k=spent.get("k"),
        m=settings.m if method == "shuffle" else None,
        upload_bytes=spent["upload_bytes"],
        seconds=seconds,
        accuracy_by_round=[metrics["accuracy"] for metrics in curve],
        spread=spent.get("spread"),
        noise_multiplier=spent.get("noise_multiplier"),
        loss_by_round=_by_round(rounds, LOSS),
        loss_stderr_by_round=_by_round(rounds, f"{LOSS}_stderr"),
        clipping_norm_by_round=_by_round(rounds, "clipping_norm"),
    )


def _by_round(rounds: dict[int, Any], name: str) -> list[float] | None:
    return [metrics[name] for metrics in rounds.values()] if name in rounds[1] else None
