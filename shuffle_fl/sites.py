"""A node that answers for many people, each of whom is a client of the protocol.

The unit of privacy is one person at one site, with all their records. See docs/sites.md.
"""

from collections.abc import Sized
from typing import TYPE_CHECKING

from flwr.app import Context, Message, RecordDict

from ._client import handover
from ._client.generators import fresh_generators
from ._client.isolating import ForPeople
from ._client.site_rows import SiteLog, site_blocks
from ._client.streams import People, replying
from ._core.coins import SystemCoins
from ._protocol.encoder import Block, encode
from ._util import checks as check
from ._util.log import logger

if TYPE_CHECKING:
    from ._torch.people import torch_updates as torch_updates

__all__ = ["site_reply"]  # and torch_updates, which a star import should not need torch for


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

    The guarantee assumes that a row depends on its own person alone, to the last bit, and that the
    app's code outside `updates` and `metrics` does not fail on data. `torch_updates` sees to the
    first, and docs/sites.md shows how other functions can. Generators are seeded afresh meanwhile.
    Finding a failing person takes more calls, which shows in the reply's time.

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
    chosen: People = range(min(people, declared))
    padding = Block.blank(request.plan, request.server_round, declared - len(chosen), padding=True)
    log = SiteLog(request)
    with fresh_generators((updates, metrics)), replying() as reply:
        site_round.reports = encode(
            log.watching(site_blocks(request, reply, updates, metrics, chosen), padding),
            request.plan,
            request.server_round,
            SystemCoins(),
            clipping_norm=request.clipping_norm,
            on_broken=log.broken.append,
        )
    log.write()
    return Message(RecordDict(), reply_to=message)


def __getattr__(name: str) -> object:
    if name != "torch_updates":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._torch.people import torch_updates

    return torch_updates
