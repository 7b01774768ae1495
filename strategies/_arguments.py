"""The arguments and the budget methods that all the strategies share."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Literal

from flwr.serverapp import PrivacySpent

from shuffle_fl._protocol.choices import DEFAULT_COORDINATE_CLIP
from shuffle_fl._shuffler.client import ShufflerClient
from shuffle_fl._util.files import PathText

from ._checkpoint import Checkpoint
from ._coordinator import PrivateRun
from ._settings import Settings


class PrivateStrategy:
    """Takes the privacy arguments, and passes the others on to the Flower class beside it."""

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float,
        clipping_norm: float,
        t: int | Literal["auto"] = 1,
        max_t: int | None = None,
        k: int | Literal["auto"] = "auto",
        m: int | None = None,
        fourier: Literal["flat", "per-tensor"] = "flat",
        norm: Literal["l2", "l1", "linf"] = "l2",
        normalize: bool = False,
        coordinate_clip: float = DEFAULT_COORDINATE_CLIP,
        trainable: str | Collection[str] | None = None,
        min_cohort: int | None = None,
        block_size: int = 1,
        seed: int | None = None,
        checkpoint_dir: PathText | None = None,
        shuffler: str | None = None,
        shuffler_token: str | None = None,
        shuffler_ca: PathText | None = None,
        shuffler_timeout: float = 30.0,
        **flower_arguments: Any,
    ) -> None:
        settings = Settings(
            epsilon=epsilon,
            delta=delta,
            clipping_norm=clipping_norm,
            t=t,
            max_t=max_t,
            k=k,
            m=m,
            fourier=fourier,
            norm=norm,
            normalize=normalize,
            coordinate_clip=coordinate_clip,
            trainable=trainable,
            min_cohort=min_cohort,
            block_size=block_size,
            seed=seed,
            separate_shuffler=shuffler is not None,
        )
        folder = None if checkpoint_dir is None else Path(checkpoint_dir).expanduser().absolute()
        client = None
        if shuffler is not None:
            client = ShufflerClient(
                shuffler, token=shuffler_token, ca=shuffler_ca, timeout=shuffler_timeout
            )
        elif shuffler_token is not None or shuffler_ca is not None:
            raise ValueError("shuffler_token and shuffler_ca need shuffler")
        self._run = PrivateRun(settings, None if folder is None else Checkpoint(folder), client)
        super().__init__(**flower_arguments)

    def privacy_spent(self) -> PrivacySpent:
        """Return the shuffled epsilon so far, which holds against whoever sees the models.

        A server that does the shuffle itself is bound only by the ``local_epsilon`` in each
        round's metrics. Every round in which clients were asked counts, released or not.
        """
        budget = self._run.budget
        budget.restore()
        return PrivacySpent(
            epsilon=budget.plan.epsilon(rounds=budget.rounds_spent) if budget.plan else 0.0,
            delta=self._run.settings.delta,
            num_releases=budget.rounds_spent,
            accounting_method="shuffle-pld",
        )

    def state_dict(self) -> dict[str, Any]:
        """Return the plan and the rounds spent as versioned JSON data. It holds no model."""
        self._run.budget.restore()
        return self._run.budget.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue the run that `state_dict` described. The arguments must be the same."""
        self._run.budget.restore()
        self._run.budget.load_state_dict(state)
