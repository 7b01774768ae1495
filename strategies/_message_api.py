"""A private run as a strategy of Flower's Message API."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from shuffle_fl import _flower
from shuffle_fl._util.arrays import AnyArray
from shuffle_fl._util.log import logger
from shuffle_fl.simulation import LocalGrid

from ._arguments import PrivateStrategy
from ._checkpoint import Groups
from ._loop import Evaluate, run_rounds
from ._nodes import wait_for_nodes
from ._replies import Reply
from ._summary import log_summary, warn_about_evaluation


class PrivateRounds(PrivateStrategy, Strategy):
    """Subclasses say how nodes are sampled, and what becomes of the private average."""

    @property
    @abstractmethod
    def _sampler(self) -> FedAvg:
        """The strategy whose settings decide how many nodes are needed."""

    @abstractmethod
    def _train_messages(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """The messages that an ordinary strategy would send."""

    def _step(
        self, server_round: int, average: dict[str, AnyArray]
    ) -> tuple[dict[str, AnyArray], MetricRecord]:
        """The aggregated arrays' next values, and further metrics."""
        return average, MetricRecord()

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
        earlier = run.budget.rounds_spent
        if earlier:
            logger.info("Resuming after round %d of %d.", earlier, run.rounds)
        result = run_rounds(
            self,
            earlier=earlier,
            on_model=self._keep_if_changed,
            grid=grid,
            initial_arrays=run.model,
            num_rounds=run.rounds - earlier,
            timeout=timeout,
            train_config=ConfigRecord(dict(train_config or {})),  # strategies write into it
            evaluate_config=evaluate_config,
            evaluate_fn=evaluate_fn,
        )
        result.arrays = run.model
        return result

    def _keep_if_changed(self, arrays: ArrayRecord) -> None:
        """A subclass's `aggregate_train` may return another model than ours did."""
        if arrays is not self._run.model:
            self._run.keep(arrays, self._optimizer_state())

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample nodes, record the round as spent, and add the plan to each message."""
        if not self._run.rounds:
            raise RuntimeError(
                "rounds must run through start(), or super().start() in a subclass: "
                "it spreads the budget over num_rounds"
            )
        if self._run.budget.exhausted:
            return []
        messages = self._train_messages(server_round, arrays, config, grid)
        nodes = [message.metadata.dst_node_id for message in messages]
        request = self._run.open_round(arrays, nodes)
        request = dataclasses.replace(request, record_name=self._sampler.arrayrecord_key)
        record = ConfigRecord(dict(request.as_config()))
        for message in messages:
            message.content[_flower.RECORD] = record
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Shuffle the valid reports, and apply their mean if the cohort is large enough."""
        replies = list(replies)
        if not replies and not self._run.has_open_round:  # the budget is spent, so none were asked
            return None, None
        outcome = self._run.close_round(_read(replies))
        if outcome.average is None:
            return None, MetricRecord(dict(outcome.metrics))
        values, metrics = self._step(server_round, outcome.average)
        model = self._run.advance(values, self._optimizer_state())
        return model, MetricRecord({**metrics, **outcome.metrics})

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
            yield Reply(node, *_flower.read_reply(reply.content))
