"""Run Flower's own loop over the rounds that a run has left."""

from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp.strategy import Result, Strategy

Evaluate = Callable[[int, ArrayRecord], MetricRecord | None]


def run_rounds(
    strategy: Strategy,
    *,
    earlier: int,
    on_model: Callable[[ArrayRecord], None],
    evaluate_fn: Evaluate | None,
    **arguments: Any,
) -> Result:
    """Flower counts from 1 at each start. Hooks and results count on from the `earlier` rounds."""

    class Continued(Strategy):
        def summary(self) -> None:
            strategy.summary()

        def configure_train(self, server_round: int, *rest: Any, **_: Any) -> Iterable[Message]:
            return strategy.configure_train(earlier + server_round, *rest)

        def aggregate_train(
            self, server_round: int, replies: Iterable[Message]
        ) -> tuple[ArrayRecord | None, MetricRecord | None]:
            arrays, metrics = strategy.aggregate_train(earlier + server_round, replies)
            if arrays is not None:
                on_model(arrays)
            return arrays, metrics

        def configure_evaluate(self, server_round: int, *rest: Any, **_: Any) -> Iterable[Message]:
            return strategy.configure_evaluate(earlier + server_round, *rest)

        def aggregate_evaluate(
            self, server_round: int, replies: Iterable[Message]
        ) -> MetricRecord | None:
            return strategy.aggregate_evaluate(earlier + server_round, replies)

    Continued.__name__ = type(strategy).__name__  # Flower logs it
    result = Continued().start(
        evaluate_fn=evaluate_fn and (lambda number, arrays: evaluate_fn(earlier + number, arrays)),
        **arguments,
    )
    for name, history in list(vars(result).items()):
        if isinstance(history, dict):
            setattr(result, name, {earlier + number: each for number, each in history.items()})
    return result
