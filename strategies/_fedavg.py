"""FedAvg with the shuffled vector sum in place of its mean."""

from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from ._message_api import PrivateRounds


class ShuffleFedAvg(PrivateRounds, FedAvg):
    """Flower's `FedAvg` for clients that use `ShuffleMod`. It takes FedAvg's arguments too.

    The whole run is (epsilon, delta)-private, for the replacement of one client's data, against
    whoever sees the models, provided that `min_cohort` clients in each round are honest. Without a
    `shuffler` the server sees each client's reports, and only the far larger local epsilon
    binds it.

    Clients weigh equally, and send no metrics. Client-side evaluation is off by default.

    Parameters
    ----------
    epsilon, delta : float
        The budget for all the rounds together.
    clipping_norm : float
        The bound on a client's update, trained minus received.
    t : int or "auto", default 1
        Reports from a client in a round. "auto" nears a trusted server's noise, with t at most
        `max_t` and an upload of at most 64 KiB.
    k : int or "auto", default "auto"
        Values are rounded at random to k + 1 levels.
    m : int, optional
        Keep m Fourier coefficients in all: of the flat update, or with ``fourier="per-tensor"``
        along each large tensor's last axis.
    norm : "l2", "l1" or "linf", default "l2"
    normalize : bool, default False
        Scale every update to `clipping_norm`, not only the larger ones.
    coordinate_clip : float, default 1.2
        Rotated coordinates are clipped at this many times ``clipping_norm / sqrt(d)``.
    trainable : str or list of str, optional
        Keys or shell-style patterns to aggregate. The other arrays never change. A pattern
        after "!" leaves keys out.
    min_cohort : int, optional
        The cohort that gamma is calibrated for; a smaller round releases nothing. By default 90%
        of the clients sampled in the first round.
    block_size : int, default 1
        In simulations, the most clients that one node may answer for.
    seed : int, optional
        Fixes the public rotation, to repeat a simulation. It has no effect on privacy.
    checkpoint_dir : path, optional
        Saves the spending and the model each round, and resumes from them.
    shuffler : str, optional
        The URL of a separate shuffler, to which clients seal their reports. Epsilon then holds
        against the server too, unless the two collude.
    shuffler_token : str, optional
        Its bearer token. By default, the variable ``SHUFFLE_FL_SHUFFLER_TOKEN``.
    shuffler_ca : path, optional
        Certificates to trust for it, in place of the system's.
    shuffler_timeout : float, default 30
        A round is skipped when retries make no progress for this many seconds.
    """

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float,
        clipping_norm: float,
        fraction_evaluate: float = 0.0,
        **arguments: Any,
    ) -> None:
        for kind in type(self).__mro__:
            if kind.__module__.startswith("flwr.") and kind not in FedAvg.__mro__:
                raise TypeError(
                    f"{kind.__name__} cannot be mixed in; give it to ShuffleAggregation"
                )
        super().__init__(epsilon=epsilon, delta=delta, clipping_norm=clipping_norm, **arguments)
        self.fraction_evaluate = fraction_evaluate  # set late, or FedAvg warns about our default

    def summary(self) -> None:
        """Log both epsilons and the predicted noise, then FedAvg's settings."""
        self._log_privacy(evaluates=self.fraction_evaluate > 0)
        FedAvg.summary(self)

    @property
    def _sampler(self) -> FedAvg:
        return self

    def _train_messages(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        return list(FedAvg.configure_train(self, server_round, arrays, config, grid))
