"""From updates and metrics to reports. One client is a block of one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._core import randomizer
from .._core.coins import Coins
from .._core.shuffle import Reports, Shuffle
from .._util.arrays import Floats, Ints
from . import bounding, many
from .geometry import Geometry
from .many import Clients
from .many_plan import ManyPlan
from .plan import Plan
from .quantizers import quantizer_of

_CHUNK_NUMBERS = 2**19  # keeps a chunk's passes in the processor's cache
_CHUNK_ROWS = 2**14


@dataclass(frozen=True)
class Block:
    """Some clients, one row each."""

    updates: Floats
    """Flat. In training, a row that is not finite, or has no columns, is a failure."""
    metrics: Floats | None = None
    """A column for each of the plan's metrics, with NaN where one is missing."""
    padding: bool = False
    """Whether the rows stand for nobody."""

    @classmethod
    def blank(cls, plan: Plan, server_round: int, clients: int, *, padding: bool) -> "Block":
        """Clients that send the zero update: as padding, or because they failed."""
        needs_rows = not plan.evaluates(server_round) and not isinstance(plan, ManyPlan)
        shape = (clients, plan.geometry.d if needs_rows else 0)
        return cls(np.broadcast_to(np.float32(0 if padding else np.nan), shape), None, padding)


def encode(
    blocks: Iterable[Block | Floats],
    plan: Plan,
    server_round: int,
    coins: Coins,
    *,
    clipping_norm: float | None = None,
    declared: int | None = None,
    on_broken: Callable[[Ints], None] | None = None,
) -> Reports:
    """Return the reports of the clients in `blocks`. `clipping_norm` replaces the plan's.

    Rows that are not finite are reported as the zero update, and `on_broken` gets their numbers.
    Under t="many" a site's reports are those of its `declared` people, however many rows it has.
    """
    geometry = plan.geometry.with_norm(clipping_norm)
    step = _rows_at_once(plan, server_round)
    clients = _bounded(_chunks(blocks, step), plan, geometry, server_round, on_broken)
    if isinstance(plan, ManyPlan):
        return many.randomized(clients, plan, geometry, server_round, coins, declared=declared)
    merged = Shuffle(plan.cells_in(server_round))
    for chunk in clients:
        merged.add(_fixed_reports(chunk, plan, geometry, server_round, coins))
    return merged.histogram()


def _bounded(
    chunks: Iterable[Block],
    plan: Plan,
    geometry: Geometry,
    server_round: int,
    on_broken: Callable[[Ints], None] | None,
) -> Iterator[Clients]:
    done = 0
    for chunk in chunks:
        first, done = done, done + len(chunk.updates)
        if chunk.padding and isinstance(plan, ManyPlan):  # all zeros, so it adds nothing
            continue
        bounded = clipped = side = None
        # Under an app's np.seterr, extreme data would raise, and the server would see that.
        with np.errstate(all="ignore"):
            if plan.evaluates(server_round):
                failed = np.full(len(chunk.updates), not chunk.padding)
                if chunk.metrics is not None:
                    failed &= np.isnan(chunk.metrics).all(axis=1)
            elif not chunk.updates.shape[1]:
                failed = clipped = np.ones(len(chunk.updates), bool)
            else:
                bounded = bounding.bound(
                    chunk.updates, geometry, find_clipped=plan.adapts_norm, apart=plan.sites
                )
                failed = bounded.broken
                clipped = np.zeros_like(failed) if bounded.clipped is None else bounded.clipped
            if plan.side:
                side = plan.side.units(
                    chunk.metrics, failed=failed, clipped=clipped, padding=chunk.padding
                )
        if on_broken and failed.any():
            on_broken(first + np.flatnonzero(failed))
        yield Clients(len(failed), bounded, side)


def _fixed_reports(
    clients: Clients, plan: Plan, geometry: Geometry, server_round: int, coins: Coins
) -> Reports:
    values: randomizer.UnitValues | Floats = np.empty((clients.number, 0))
    with np.errstate(all="ignore"):
        if clients.bounded is not None:
            values = quantizer_of(plan).values(clients.bounded, plan, geometry, server_round, coins)
        return randomizer.randomize(
            values,
            clients=clients.number,
            coordinates=0 if clients.bounded is None else plan.coordinates,
            k=plan.k,
            t=plan.reports_in(server_round),
            gamma=plan.gamma,
            coins=coins,
            spread=plan.spread,
            side=clients.side,
            side_share=plan.side.share if plan.side else 0.0,
            afresh=plan.peak is not None,
        )


def _rows_at_once(plan: Plan, server_round: int) -> int:
    t, geometry = plan.reports_in(server_round), plan.geometry
    if isinstance(plan, ManyPlan):
        per_row = 1 if plan.evaluates(server_round) else geometry.d
    elif plan.evaluates(server_round):
        per_row = min(t, 8 * plan.cells_in(server_round))
    elif plan.peak:
        per_row = t * plan.k // 2 + plan.peak.width
    else:
        listed = t if plan.spread == 1 else int(t * (1 - plan.gamma)) + 1
        whole_rows = plan.adapts_norm or not bounding.is_box(geometry)
        per_row = min(listed, 8 * plan.coordinates) + (geometry.d if whole_rows else 0)
    return min(max(1, _CHUNK_NUMBERS // per_row), _CHUNK_ROWS)


def _chunks(blocks: Iterable[Block | Floats], step: int) -> Iterator[Block]:
    for given in blocks:
        block = given if isinstance(given, Block) else Block(given)
        for start in range(0, len(block.updates), step):
            rows = slice(start, start + step)
            metrics = None if block.metrics is None else block.metrics[rows]
            yield Block(block.updates[rows], metrics, block.padding)
