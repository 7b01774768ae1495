"""One private run, round by round. Every strategy drives this, whichever API it serves."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass

from flwr.app import Array, ArrayRecord

from shuffle_fl._flower import Request, views
from shuffle_fl._protocol.analyzer import decode
from shuffle_fl._protocol.geometry import Geometry
from shuffle_fl._shuffler.client import ShufflerClient, ShufflerError
from shuffle_fl._util import checks as check
from shuffle_fl._util.arrays import AnyArray
from shuffle_fl._util.log import logger

from ._budget import Budget
from ._checkpoint import Checkpoint, Groups
from ._model import layout_of, moved, with_values
from ._pools import LocalPool, SealedPool
from ._replies import KINDS, Reply, screen
from ._settings import Settings
from ._summary import log_summary, predicted_noise
from ._variances import variance_keys

_MODEL = "model"
_OTHER_MODEL = "initial_arrays must have the keys and shapes that the run began with"


@dataclass(frozen=True)
class Outcome:
    average: dict[str, AnyArray] | None
    """The aggregated arrays plus the mean update, or None if the round released nothing."""
    metrics: dict[str, int | float]


class PrivateRun:
    """Call `begin`, then `open_round`, `close_round` and `advance` for each round."""

    model: ArrayRecord
    geometry: Geometry

    def __init__(
        self, settings: Settings, checkpoint: Checkpoint | None, shuffler: ShufflerClient | None
    ) -> None:
        self.settings = settings
        self.budget = Budget(settings, checkpoint)
        self.rounds = 0
        self._checkpoint, self._shuffler = checkpoint, shuffler
        self._latest: ArrayRecord | None = None
        self._open: tuple[Request, frozenset[Hashable]] | None = None
        self._first_round = True
        self._variances: frozenset[str] = frozenset()

    @property
    def has_open_round(self) -> bool:
        return self._open is not None

    def begin(self, initial: ArrayRecord, rounds: int) -> Groups:
        """Check the arguments, and set `model` to the latest. Returns the saved optimizer state."""
        rounds = check.whole("num_rounds", rounds, most=check.MAX_REPORTS)
        if not isinstance(initial, ArrayRecord):
            raise ValueError(f"initial_arrays must be an ArrayRecord, not {type(initial).__name__}")
        geometry = self.settings.geometry(layout_of(initial, self.settings.trainable))
        self.budget.restore()
        plan = self.budget.plan
        if plan is not None and plan.geometry != geometry:
            raise ValueError(_OTHER_MODEL)
        finished_here = self.budget.exhausted and not self.budget.resumed
        if plan is not None and plan.rounds != rounds and not finished_here:
            raise ValueError(
                f"num_rounds was {plan.rounds} and is now {rounds}; a resumed run keeps its total"
            )
        saved = self._saved()
        if _MODEL in saved:
            self._latest = _record(saved.pop(_MODEL))
        if self._latest is not None and _shapes(self._latest) != _shapes(initial):
            raise ValueError(_OTHER_MODEL)
        self._variances = variance_keys(views(initial))
        if self._variances:
            logger.info("Kept positive, as variances: %s", sorted(self._variances))
        self.model = initial if self._latest is None else self._latest
        self.geometry, self.rounds = geometry, plan.rounds if plan else rounds
        self._first_round = True
        if self._checkpoint and self._latest is None and self.budget.rounds_spent > 1:
            logger.warning("The checkpoint has no model, so the run goes on from initial_arrays.")
        if self._shuffler and not self.budget.exhausted:
            try:
                self._shuffler.greet()
            except ShufflerError as error:
                raise ValueError(f"the shuffler cannot be used: {error}") from error
        return saved

    def open_round(self, model: ArrayRecord, nodes: Collection[Hashable]) -> Request:
        """Spend a round, planning first if need be, and return what to ask of `nodes`."""
        if len(set(nodes)) < len(nodes):
            raise ValueError("a node was sampled twice in one round, which would cost it double")
        sampled = len(nodes) * self.settings.block_size
        needed = self.budget.cohort_needed(sampled)
        if self._first_round and sampled < needed:
            raise ValueError(
                f"min_cohort is {needed:,} but only {sampled:,} clients were sampled, so no round "
                "could release anything. Connect more nodes and wait for them with "
                "min_available_nodes, sample a larger fraction, or start a run with a lower "
                "min_cohort."
            )
        plan = self.budget.plan
        if plan is None:
            plan = self.budget.make_plan(self.geometry, rounds=self.rounds, sampled=sampled)
            log_summary(self.settings, plan)
        request = self.budget.spend_round(plan)
        if self._first_round and self._latest is None:
            self.keep(model, {})  # so that a run killed in its first round resumes from this model
        self.model, self._open, self._first_round = model, (request, frozenset(nodes)), False
        return request

    def close_round(self, replies: Iterable[Reply]) -> Outcome:
        """Release the open round, once: two releases could be subtracted from each other."""
        if self._open is None:
            raise RuntimeError("no round is open; each round is aggregated once")
        (request, asked), self._open = self._open, None
        plan, server_round = request.plan, request.server_round
        pool: LocalPool | SealedPool = (
            SealedPool(plan, server_round, self._shuffler, census=None)
            if self._shuffler
            else LocalPool(plan, server_round, block_size=self.settings.block_size, census=None)
        )
        screening = screen(replies, asked, pool.add)
        shuffled = pool.shuffle()
        for reason, count in shuffled.dropped.items():
            screening.drop("malformed", f"the shuffler found them {reason!r:.100}", count)
        screening.log()
        cohort, average = shuffled.cohort, None
        if shuffled.histogram is not None and cohort >= plan.min_cohort:
            update = decode(shuffled.histogram, plan, server_round)
            average = moved(self.model, update, plan.geometry.layout)
        else:
            cause = (
                shuffled.failure or f"{cohort} valid clients, and min_cohort is {plan.min_cohort}"
            )
            logger.warning(
                "Round %d releases nothing and keeps the model: %s.", server_round, cause
            )
        metrics = {
            "cohort": cohort,
            "released": int(average is not None),
            "epsilon": plan.epsilon(rounds=server_round),
            "local_epsilon": plan.epsilon(rounds=server_round, among=1),
            "delta": plan.delta,
            "predicted_noise": 0.0 if average is None else predicted_noise(plan, cohort),
            "upload_bytes": shuffled.upload_bytes,
            "gamma": plan.gamma,
            "k": plan.k,
            "t": plan.t,
            **{f"dropped_{kind}": screening.dropped[kind] for kind in KINDS},
        }
        return Outcome(average, metrics)

    def advance(self, values: dict[str, AnyArray], optimizer: Groups) -> ArrayRecord:
        """Give the aggregated arrays these values, and `keep` the model that results."""
        self.keep(with_values(self.model, values, self._variances), optimizer)
        return self.model

    def keep(self, model: ArrayRecord, optimizer: Groups) -> None:
        """Make `model` the one that a later `begin` continues from."""
        self.model = self._latest = model
        if self._checkpoint:
            groups = {_MODEL: views(model), **optimizer}
            self._checkpoint.write_arrays(groups, state=self.budget.state_dict())

    def saved_model(self) -> ArrayRecord | None:
        """The latest model, for a caller that has no initial one to `begin` with."""
        self.budget.restore()
        saved = self._saved()
        return _record(saved[_MODEL]) if _MODEL in saved else self._latest

    def _saved(self) -> dict[str, dict[str, AnyArray]]:
        plan = self.budget.plan
        return self._checkpoint.read_arrays(plan.id) if self._checkpoint and plan else {}


def _record(arrays: dict[str, AnyArray]) -> ArrayRecord:
    return ArrayRecord({key: Array(array) for key, array in arrays.items()})


def _shapes(model: ArrayRecord) -> dict[str, tuple[int, ...]]:
    return {key: array.shape for key, array in views(model).items()}
