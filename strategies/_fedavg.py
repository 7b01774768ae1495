"""FedAvg with the shuffled vector sum in place of its mean."""

from collections.abc import Iterable
from typing import Any, Literal

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from ._base.message_api import MessageStrategy
from ._nodes.waiting import check_sampling


class ShuffleFedAvg(MessageStrategy, FedAvg):
    """Flower's `FedAvg` for clients that use `ShuffleMod`. It takes FedAvg's arguments too.

    The whole run is (epsilon, delta)-private, for the replacement of one client's data, against
    whoever sees the models, provided that `min_cohort` clients in each round are honest. Without a
    `shuffler` the server sees each client's reports, and only the far larger local epsilon
    binds it.

    Clients weigh equally, and send only the metrics that are named here. docs/options.md has every
    argument; these are the usual ones.

    Parameters
    ----------
    epsilon, delta : float
        The budget for all the rounds together.
    clipping_norm : float or "auto"
        The bound on a client's update, trained minus received. "auto" follows the updates' median.
    t : int, "many" or "auto", default 1
        Reports from a client in a round. With "many" the noise is nearly a trusted server's, and a
        reply is about as large as the model.
    sites : bool, default False
        Each node is a site that answers for many people, and the guarantee is for each person.
    neighbours : "replace" or "add-remove", default "replace"
        For sites with t="many": the weaker guarantee of DP-SGD, which each site must agree to.
    sample_rate : float, optional
        With "add-remove": each site takes each person with this chance in each round, in secret.
    metrics, evaluate_metrics : mapping from a name to (low, high), optional
        The app's metrics whose private means each round, or each evaluation, reports.
    min_cohort : int, optional
        The cohort that gamma is calibrated for; a smaller round releases nothing. By default 90%
        of the clients sampled in the first round.
    checkpoint_dir : path, optional
        Saves the spending and the model each round, and resumes from them.
    shuffler : str, optional
        The URL of a separate shuffler, to which clients seal their reports. Epsilon then holds
        against the server too, unless the two collude. Or "sites": sites with a `roster` mask their
        replies for each other, and epsilon holds against the server together with any one of them.
    """

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float,
        clipping_norm: float | Literal["auto"],
        fraction_evaluate: float = 0.0,
        **arguments: Any,
    ) -> None:
        for kind in type(self).__mro__:
            if kind.__module__.startswith("flwr.") and kind not in FedAvg.__mro__:
                raise TypeError(
                    f"{kind.__name__} cannot be mixed in; give it to ShuffleAggregation"
                )
        check_sampling({"fraction_evaluate": fraction_evaluate})
        super().__init__(epsilon=epsilon, delta=delta, clipping_norm=clipping_norm, **arguments)
        self.fraction_evaluate = fraction_evaluate  # set late, or FedAvg warns about our default

    def summary(self) -> None:
        """Log both epsilons and the predicted noise, then FedAvg's settings."""
        self._log_privacy()
        FedAvg.summary(self)

    @property
    def _sampler(self) -> FedAvg:
        return self

    def _train_messages(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return FedAvg.configure_train(self, server_round, arrays, config, grid)

    @property
    def _evaluates_plainly(self) -> bool:
        return self.fraction_evaluate > 0

    def _evaluate_messages(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return FedAvg.configure_evaluate(self, server_round, arrays, config, grid)

    def _plain_metrics(self, server_round: int, replies: list[Message]) -> MetricRecord | None:
        return FedAvg.aggregate_evaluate(self, server_round, replies)
