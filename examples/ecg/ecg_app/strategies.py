"""Each method's strategy. All share one server optimizer, and differ in the mean that it gets."""

import math
from collections.abc import Iterable
from typing import Any, cast

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAdam, Strategy
from shuffle_fl.strategies import ShuffleAggregation

from .gaussian import noise_like, noise_scale
from .settings import DELTA, LOSS, LOSS_RANGE, LOSS_SUM, Settings


def make_strategy(settings: Settings) -> Strategy:
    """Return the strategy for `settings.method`."""
    if settings.method == "central":
        return TrustedServerAdam(settings)
    if settings.method != "shuffle":
        return CosineAdam(settings)
    adaptive: dict[str, Any] = {"clipping_quantile": settings.clipping_quantile}
    return ShuffleAggregation(
        CosineAdam(settings),
        epsilon=settings.epsilon,
        delta=DELTA,
        clipping_norm=settings.clipping_norm,
        t=settings.t,
        quantizer=cast(Any, settings.quantizer),
        k=settings.k,
        spread=settings.spread or ("auto" if settings.t == "auto" else 1),
        metrics={LOSS: LOSS_RANGE} if settings.loss_curve else None,
        m=settings.m,
        min_cohort=settings.clients,  # no simulated client drops out
        block_size=math.ceil(settings.clients / settings.nodes),
        seed=settings.seed,
        **(adaptive if settings.clipping_norm == "auto" else {}),
    )


class CosineAdam(FedAdam):
    """Adam at the server, with a learning rate that decays to zero and so averages out noise."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(
            min_train_nodes=settings.nodes,
            min_available_nodes=settings.nodes,
            train_metrics_aggr_fn=lambda replies, _: _round_metrics(replies),
            eta=settings.learning_rate,
            beta_2=0.9,
            tau=1e-8,  # Flower's default is as large as a mean gradient here
        )
        self.settings = settings
        self.fraction_evaluate = 0.0  # set late, or Flower warns about it

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Set this round's learning rate."""
        progress = (server_round - 1) / self.settings.rounds
        self.eta = self.settings.learning_rate * (1 + math.cos(math.pi * progress)) / 2
        messages = super().configure_train(server_round, arrays, config, grid)
        # Flower samples in random order, which would change how a seeded run's sums round.
        return sorted(messages, key=lambda message: message.metadata.dst_node_id)


class TrustedServerAdam(CosineAdam):
    """Add Gaussian noise to the mean of clipped updates, before the optimizer sees it."""

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Shift every reply by the same draw, which shifts their mean by it."""
        replies = list(replies)
        if contents := [reply.content for reply in replies if reply.has_content()]:
            noise = noise_like(
                self.current_arrays or {},
                scale=noise_scale(self.settings) / _cohort(contents),
                seed=self.settings.seed,
                stream=[server_round],
            )
            for content in contents:
                arrays = content.array_records["arrays"]
                for key, draw in noise.items():
                    arrays[key] = Array(arrays[key].numpy() + draw)
        return super().aggregate_train(server_round, replies)


def _round_metrics(replies: list[RecordDict]) -> MetricRecord:
    metrics = MetricRecord({"cohort": _cohort(replies)})
    if all(LOSS_SUM in reply["metrics"] for reply in replies):
        total = sum(cast(float, reply["metrics"][LOSS_SUM]) for reply in replies)
        metrics[LOSS] = total / _cohort(replies)
    return metrics


def _cohort(replies: list[RecordDict]) -> int:
    return sum(cast(int, reply["metrics"]["num-examples"]) for reply in replies)
