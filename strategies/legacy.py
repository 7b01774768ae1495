"""The strategy for Flower's older API: `flwr.server.strategy` and `NumPyClient`."""

import math
from typing import Any

from flwr.app import ArrayRecord
from flwr.common import FitIns, FitRes, Parameters, Scalar
from flwr.compat.common.recorddict_compat import (
    arrayrecord_to_parameters,
    parameters_to_arrayrecord,
)
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from shuffle_fl._flower import REPORTS
from shuffle_fl._util import checks as check
from shuffle_fl._util.log import logger

from ._arguments import PrivateStrategy
from ._nodes import wait_for_nodes
from ._replies import Reply
from ._summary import log_summary, warn_about_evaluation

__all__ = ["ShuffleFedAvg"]

_WAIT_SECONDS = 86_400  # as long as Flower's own client manager waits


class ShuffleFedAvg(PrivateStrategy, FedAvg):
    """`flwr.server.strategy.FedAvg` for clients that use `ShuffleMod`. It takes its arguments too.

    The guarantee and the privacy arguments are those of `shuffle_fl.strategies.ShuffleFedAvg`.
    This API has no array names, so `trainable` takes positions as text: ``["0", "1"]``.

    Parameters
    ----------
    num_rounds : int
        The rounds that the budget is spread over, as in ``ServerConfig``, which a strategy cannot
        see. Later rounds ask no client.
    """

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float,
        clipping_norm: float,
        num_rounds: int,
        fraction_evaluate: float = 0.0,
        **arguments: Any,
    ) -> None:
        self._num_rounds = check.whole("num_rounds", num_rounds, most=check.MAX_REPORTS)
        self._begun = False
        super().__init__(
            epsilon=epsilon,
            delta=delta,
            clipping_norm=clipping_norm,
            fraction_evaluate=fraction_evaluate,
            **arguments,
        )

    def __repr__(self) -> str:
        return f"ShuffleFedAvg(epsilon={self._run.settings.epsilon}, rounds={self._num_rounds})"

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Return the run's latest model if it has begun, and otherwise `initial_parameters`."""
        initial = super().initialize_parameters(client_manager)
        model = self._run.saved_model() if initial is None else _record(initial)
        if model is None:
            logger.warning(
                "Pass initial_parameters: clients refuse to send theirs, unless they use "
                'ShuffleMod(allow="get_parameters").'
            )
            return None
        self._begin(model)
        return _parameters(self._run.model)

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Sample clients, record the round as spent, and add the plan to their config."""
        run, model = self._run, _record(parameters)
        if not self._begun:
            self._begin(model)
        if run.budget.exhausted:
            logger.warning("The privacy budget is spent, so no client is asked.")
            return []
        if server_round == 1:
            wait_for_nodes(
                client_manager.num_available,
                required=max(self.min_available_clients, self.min_fit_clients),
                wanted=math.ceil(run.budget.cohort_needed(sampled=0) / run.settings.block_size),
                timeout=_WAIT_SECONDS,
            )
        number = run.budget.rounds_spent + 1
        asked = super().configure_fit(number, _parameters(model), client_manager)
        if not asked:
            return []
        request = run.open_round(model, [client.cid for client, _ in asked]).as_config()
        return [
            (client, FitIns(ins.parameters, {**ins.config, **request})) for client, ins in asked
        ]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Shuffle the valid reports, and apply their mean if the cohort is large enough."""
        if failures and not self.accept_failures:
            results = []
        replies = [
            Reply(client.cid, result.metrics.get(REPORTS), bool(result.parameters.tensors))
            for client, result in results
        ]
        for failure in failures:
            if isinstance(failure, BaseException):
                replies.append(Reply(None, error=str(failure)))
            else:
                replies.append(Reply(failure[0].cid, error=failure[1].status.message))
        outcome = self._run.close_round(replies)
        if outcome.average is not None:
            return _parameters(self._run.advance(outcome.average, {})), dict(outcome.metrics)
        return None, dict(outcome.metrics)

    def _begin(self, initial: ArrayRecord) -> None:
        self._run.begin(initial, self._num_rounds)
        self._begun = True
        log_summary(self._run.settings, self._run.budget.plan)
        if self.fraction_evaluate > 0:
            warn_about_evaluation()


def _record(parameters: Parameters) -> ArrayRecord:
    if not parameters.tensors:
        raise ValueError("initial_parameters gives an empty model")
    return parameters_to_arrayrecord(parameters, keep_input=True)


def _parameters(model: ArrayRecord) -> Parameters:
    return arrayrecord_to_parameters(model, keep_input=True)
