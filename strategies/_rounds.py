"""A private run as a strategy of Flower's Message API."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from shuffle_fl import _records
from shuffle_fl._arrays import AnyArray
from shuffle_fl._log import logger
from shuffle_fl.simulation import LocalGrid

from ._base import PrivateStrategy
from ._checkpoint import Groups
from ._model import with_values
from ._nodes import wait_for_nodes
from ._replies import Reply
from ._summary import log_summary, warn_about_evaluation

Evaluate = Callable[[int, ArrayRecord], MetricRecord | None]


class PrivateRounds(PrivateStrategy, Strategy):
    """Subclasses say how nodes are sampled, and what becomes of the private average."""

    _earlier_rounds = 0  # Flower counts from 1 at each `start`; a run's rounds go on

    @property
    @abstractmethod
    def _sampler(self) -> FedAvg:
        """The strategy whose settings decide how many nodes are needed."""

    @abstractmethod
    def _train_messages(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """The messages that an ordinary strategy would send."""

    def _step(self, server_round: int, average: dict[str, AnyArray]) -> dict[str, AnyArray]:
        """The aggregated arrays' next values."""
        return average

    def _optimizer_state(self) -> Groups:
        return {}

    def _load_optimizer_state(self, state: Groups) -> None:
        """Plain averaging has none."""

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Evaluate | None = None,
    ) -> Result:
        """Run Flower's loop, with the budget spread over `num_rounds`.

        `num_rounds` is the run's total. A run that has begun, here or in the checkpoint, goes on
        from its latest model for the rounds it has left. The result always holds a model.
        """
        run = self._run
        self._load_optimizer_state(run.begin(initial_arrays, num_rounds))
        if run.budget.exhausted:
            logger.warning("The privacy budget is spent, so the last model is returned as it is.")
            return Result(arrays=run.model)
        self._wait_for_nodes(grid, timeout)
        earlier = self._earlier_rounds = run.budget.rounds_spent
        if earlier:
            logger.info("Resuming after round %d of %d.", earlier, run.rounds)
        result = super().start(
            grid,
            run.model,
            run.rounds - earlier,
            timeout,
            train_config,
            evaluate_config,
            evaluate_fn and (lambda number, arrays: evaluate_fn(earlier + number, arrays)),
        )
        histories = {
            name: {earlier + number: metrics for number, metrics in history.items()}
            for name, history in vars(result).items()
            if name != "arrays"
        }
        return dataclasses.replace(result, arrays=run.model, **histories)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample nodes, record the round as spent, and add the plan to each message."""
        if not self._run.rounds:
            raise RuntimeError("call start(), which spreads the budget over its num_rounds")
        if self._run.budget.exhausted:
            return []
        number = self._earlier_rounds + server_round
        messages = self._train_messages(number, arrays, ConfigRecord(dict(config)), grid)
        nodes = [message.metadata.dst_node_id for message in messages]
        request = ConfigRecord(dict(self._run.open_round(arrays, nodes).as_config()))
        for message in messages:
            if message.content.get(_records.RECORD) is not request:  # messages may share a content
                message.content[_records.RECORD] = request
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Shuffle the valid reports, and apply their mean if the cohort is large enough."""
        replies = list(replies)
        if not replies and not self._run.has_open_round:  # the budget is spent, so none were asked
            return None, None
        outcome = self._run.close_round(_read(replies))
        metrics = MetricRecord(dict(outcome.metrics))
        if outcome.average is None:
            return None, metrics
        values = self._step(self._earlier_rounds + server_round, outcome.average)
        self._run.keep(with_values(self._run.model, values), self._optimizer_state())
        return self._run.model, metrics

    def _log_privacy(self, *, evaluates: bool) -> None:
        log_summary(self._run.settings, self._run.budget.plan)
        if evaluates:
            warn_about_evaluation()

    def _wait_for_nodes(self, grid: Grid, timeout: float | None) -> None:
        sampler, run = self._sampler, self._run
        if not 0 < sampler.fraction_train <= 1:
            raise ValueError(f"fraction_train must be in (0, 1], not {sampler.fraction_train!r}")
        cohort = run.budget.cohort_needed(sampled=0)
        wait_for_nodes(
            lambda: len(list(grid.get_node_ids())),
            required=max(sampler.min_available_nodes, sampler.min_train_nodes),
            wanted=math.ceil(cohort / run.settings.block_size),
            timeout=0 if isinstance(grid, LocalGrid) else timeout or math.inf,
        )


def _read(replies: Iterable[Message]) -> Iterator[Reply]:
    for reply in replies:
        node = reply.metadata.src_node_id
        if reply.has_error():
            yield Reply(node, error=str(reply.error.reason))
        else:
            yield Reply(node, *_records.read_reply(reply.content))
