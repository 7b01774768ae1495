"""A node that answers for many people, each of whom is a client of the protocol.

The unit of privacy is one person at one site, with all their records. See docs/sites.md.
"""

from collections.abc import Callable, Iterator, Mapping, Sized
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from flwr.app import Context, Message, RecordDict
from numpy.typing import ArrayLike

from ._client import handover
from ._client.failures import log_failure
from ._client.generators import fresh_generators
from ._client.update import block_rows, metric_rows
from ._core.coins import SystemCoins
from ._flower import Request
from ._protocol.encoder import Block, encode
from ._util import checks as check
from ._util.arrays import Floats, Ints
from ._util.log import logger

if TYPE_CHECKING:
    from ._torch.people import torch_updates as torch_updates

__all__ = ["site_reply"]  # and torch_updates, which a star import should not need torch for

ForPeople = Callable[[slice], Mapping[str, ArrayLike]]

_SLICE_NUMBERS = 2**21
_SLICE_PEOPLE = 1024


def site_reply(
    message: Message,
    context: Context,
    *,
    updates: ForPeople | None = None,
    metrics: ForPeople | None = None,
    people: int | None = None,
) -> Message:
    """Reply for a site whose app has ``ShuffleMod(people=...)``. Return this from the app.

    Each person gets their own clipping and their own reports, and only the pooled reports leave.
    A person for whom `updates` raises, or gives NaN, sends the zero update, and no one else's
    reports change.

    The guarantee assumes that a row depends on its own person alone (no batch statistics, and no
    seeded generator that people share), and that the app's code outside `updates` and `metrics`
    does not fail on data. Python's, NumPy's and torch's global generators are seeded afresh
    meanwhile. Finding a failing person takes more calls, which shows in the reply's time.

    Parameters
    ----------
    updates : function of a slice of the people
        For each of the model's keys, trained minus received, in the shape (people in the slice,
        *shape). `torch_updates` makes one. An evaluation needs none.
    metrics : function of a slice of the people, optional
        For each name in the strategy's `metrics` or `evaluate_metrics`, one value a person.
    people : int, optional
        How many people there are, which stays private. The site pads to its declared number, or
        leaves the last ones out. By default ``len(updates)``, or else the declared number.
    """
    site_round = handover.offered()
    if site_round is None:
        raise ValueError(
            "site_reply needs ClientApp(mods=[ShuffleMod(people=...)]) and a strategy with "
            "sites=True, and must run in the thread of the app's function"
        )
    request, declared = site_round.request, site_round.people
    if not callable(metrics if request.evaluates else updates):
        name = "metrics" if request.evaluates else "updates"
        raise TypeError(f"{name} must be a function of a slice of the people")
    if people is None:
        people = len(updates) if isinstance(updates, Sized) else declared
    people = check.whole("people", people, least=0)
    if people > declared:
        logger.warning(
            "This site has %d people but declared %d, so the last are left out.", people, declared
        )
    broken: list[Ints] = []
    with fresh_generators():
        site_round.reports = encode(
            _blocks(request, updates, metrics, present=min(people, declared), declared=declared),
            request.plan,
            request.server_round,
            SystemCoins(),
            clipping_norm=request.clipping_norm,
            on_broken=broken.append,
        )
    if broken:
        failed = np.concatenate(broken)
        logger.error(
            "%d people failed or gave NaN, and send the ZERO UPDATE. The first are %s.",
            len(failed),
            failed[:10].tolist(),
        )
    return Message(RecordDict(), reply_to=message)


def _blocks(
    request: Request,
    updates: ForPeople | None,
    metrics: ForPeople | None,
    *,
    present: int,
    declared: int,
) -> Iterator[Block]:
    """The slices depend on the plan and on the number of people, never on their records."""
    plan, names = request.plan, request.metric_names
    step = min(max(1, _SLICE_NUMBERS // plan.geometry.d), _SLICE_PEOPLE)
    each_update, each_metric = _Isolating("updates"), _Isolating("metrics")
    for start in range(0, present, step):
        part = slice(start, min(start + step, present))
        rows: Floats = np.empty((part.stop - start, 0))
        table = None
        if updates is not None and not request.evaluates:
            rows = each_update(partial(_updates_of, updates, request), part, plan.geometry.d)
        if metrics is not None and names:
            table = each_metric(partial(_metrics_of, metrics, names), part, len(names))
        yield Block(rows, table)
    yield Block.blank(plan, request.server_round, declared - present, padding=True)


def _updates_of(updates: ForPeople, request: Request, part: slice) -> Floats:
    return block_rows(updates(part), request.plan.geometry.layout, clients=part.stop - part.start)


def _metrics_of(metrics: ForPeople, names: list[str], part: slice) -> Floats:
    return metric_rows(metrics(part), names, part.stop - part.start)


class _Isolating:
    """Halves a slice that fails until the person is found, in at most 2n - 1 calls. Giving up on
    a slice would let one person's record change the others' reports."""

    def __init__(self, name: str) -> None:
        self._name, self._logged = name, False

    def __call__(self, rows_of: Callable[[slice], Floats], part: slice, width: int) -> Floats:
        try:
            return rows_of(part)
        except BaseException as error:
            if part.stop - part.start == 1:
                if not self._logged:
                    log_failure(f"{self._name} first failed for person {part.start}", error)
                self._logged = True
                return np.full((1, width), np.nan, np.float32)
        middle = (part.start + part.stop) // 2
        halves = slice(part.start, middle), slice(middle, part.stop)
        return np.concatenate([self(rows_of, half, width) for half in halves])


def __getattr__(name: str) -> object:
    if name != "torch_updates":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._torch.people import torch_updates

    return torch_updates
