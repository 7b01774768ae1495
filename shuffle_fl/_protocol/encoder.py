"""From updates to reports, and from shuffled reports to the mean update. One client is a block of
one."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .._core import randomizer
from .._core.coins import Coins
from .._core.shuffle import Reports, Shuffle
from .._util.arrays import Floats, Ints
from . import bounding, fourier, rotation
from .geometry import Geometry
from .plan import Plan

_CHUNK_NUMBERS = 2**19  # keeps a chunk's passes in the processor's cache
_CHUNK_ROWS = 2**14


def encode(
    blocks: Iterable[Floats],
    plan: Plan,
    server_round: int,
    coins: Coins,
    *,
    on_broken: Callable[[Ints], None] | None = None,
) -> Reports:
    """Return the reports of clients whose flat updates are the rows of `blocks`.

    Rows that are not finite are reported as the zero update, and `on_broken` gets their numbers.
    """
    geometry = plan.geometry
    flips = _flips(plan, server_round)
    per_row = min(plan.t, 8 * geometry.coordinates) + (0 if _is_box(geometry) else geometry.d)
    step = min(max(1, _CHUNK_NUMBERS // per_row), _CHUNK_ROWS)
    merged = Shuffle(plan.cells)
    chunks = (block[i : i + step] for block in blocks for i in range(0, len(block), step))
    for rows in chunks:
        # Under an app's np.seterr, extreme data would raise, and the server would see that.
        with np.errstate(all="ignore"):
            values, broken = _unit_values(rows, geometry, flips, plan.t)
            if on_broken and len(broken):
                on_broken(merged.clients + broken)
            reports = randomizer.randomize(
                values,
                clients=len(rows),
                coordinates=geometry.coordinates,
                k=plan.k,
                t=plan.t,
                gamma=plan.gamma,
                coins=coins,
            )
        merged.add(reports)
    return merged.histogram()


def decode(reports: Reports, plan: Plan, server_round: int) -> Floats:
    """Return the estimate of the mean flat update."""
    geometry = plan.geometry
    vector = randomizer.debias(
        reports, coordinates=geometry.coordinates, k=plan.k, t=plan.t, gamma=plan.gamma
    )
    vector *= 2 * geometry.limit
    flips = _flips(plan, server_round)
    if flips is not None:
        vector = rotation.unrotate(vector, flips)
    if geometry.bands is not None:
        vector = fourier.restore(vector, geometry.bands)
    vector += geometry.center
    return vector


def predicted_mse(geometry: Geometry, *, clients: int, k: int, t: int, gamma: float) -> float:
    """Bound the expected squared l2 error of `decode`, clipping and truncation aside."""
    width = 2 * geometry.limit
    variance = randomizer.variance_bound(
        clients=clients,
        coordinates=geometry.coordinates,
        k=k,
        t=t,
        gamma=gamma,
        mean_square=(geometry.radius / width) ** 2 / geometry.coordinates,
    )
    return geometry.kept * width * width * variance


def _flips(plan: Plan, server_round: int) -> Ints | None:
    if not plan.geometry.rotates:
        return None
    return rotation.signs(plan.rotation_seed, server_round, plan.geometry.kept)


def _is_box(geometry: Geometry) -> bool:
    """Whether a reported value depends on its own entry alone."""
    return geometry.norm == "linf" and not geometry.normalize and geometry.bands is None


def _unit_values(
    rows: Floats, geometry: Geometry, flips: Ints | None, t: int
) -> tuple[randomizer.UnitValues, Ints]:
    """Truncate, bound and rotate, and find the rows that are not finite.

    Scaling is left for the few entries that get sampled.
    """
    center = geometry.center
    if _is_box(geometry):
        factors: Floats = bounding.finite_rows(rows).astype(float)
        broken = np.flatnonzero(factors == 0)
    else:
        rows, magnitudes, lengths = bounding.tame(rows - center if center else rows)
        center, broken = 0.0, np.flatnonzero(magnitudes == 0)
        if geometry.bands is not None:
            rows = fourier.truncate(rows, geometry.bands)
        factors = _factors(rows, magnitudes, lengths, geometry)
    pick = _picker(rows, flips, t)

    def values(clients: Ints, coordinates: Ints) -> Floats:
        units: Floats = np.subtract(pick(clients, coordinates), center, dtype=np.float64)
        units *= factors.take(clients)
        units /= 2 * geometry.limit
        units += 0.5
        units[np.isnan(units)] = 0.5
        return units

    return values, broken


def _picker(rows: Floats, flips: Ints | None, t: int) -> Callable[[Ints, Ints], Floats]:
    """Return a function from (client, coordinate) indices to those entries of the rotated rows."""
    if flips is not None:
        if rotation.entries_are_cheaper(rows=len(rows), length=len(flips), t=t):
            return partial(rotation.rotated_entries, rows, flips)
        rows = rotation.rotate(rows, flips)
    if rows.flags.c_contiguous:  # one index is several times faster than two
        return lambda clients, coordinates: rows.take(clients * rows.shape[1] + coordinates)
    return lambda clients, coordinates: rows[clients, coordinates]


def _factors(rows: Floats, magnitudes: Floats, lengths: Floats, geometry: Geometry) -> Floats:
    """What to multiply tame rows by to bound them. `lengths` are from before any truncation."""
    if geometry.norm == "linf" and not geometry.normalize:
        return magnitudes  # the randomizer clamps each coordinate to the box
    reusable = geometry.norm == "l2" and geometry.bands is None
    sizes = lengths if reusable else bounding.norms(rows, geometry.norm)
    return bounding.scales(
        sizes, magnitudes, bound=geometry.clipping_norm, normalize=geometry.normalize
    )
