"""Bring each row inside a norm ball, whatever its magnitude."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._util.arrays import Floats, squared_lengths
from .fourier import truncate
from .geometry import Geometry

# Magnitudes whose sums, squares and transforms neither overflow nor vanish in float32.
_TAME = (2.0**-40, 2.0**40)


def norms(rows: Floats, norm: str) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        if norm == "l2":
            sizes = np.sqrt(squared_lengths(rows))
        else:
            sizes = np.abs(rows).sum(axis=1) if norm == "l1" else np.abs(rows).max(axis=1)
    return np.asarray(sizes, dtype=np.float64)


def finite_rows(rows: Floats) -> NDArray[np.bool_]:
    with np.errstate(over="ignore", invalid="ignore"):
        finite: NDArray[np.bool_] = np.isfinite(np.einsum("ij->i", rows))
    finite[~finite] = np.isfinite(rows[~finite]).all(axis=1)  # the sum may only have overflowed
    return finite


def tame(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Split rows into tame rows and float64 magnitudes. Both are zero if a row is not finite.

    Also returns the tame rows' l2 norms, which finding the wild ones takes anyway.
    """
    magnitudes = np.ones(len(rows))
    lengths = norms(rows, "l2")
    wild = np.flatnonzero(~((lengths > _TAME[0]) & (lengths < _TAME[1])))
    if len(wild):
        rows = rows.copy()
        peaks = norms(rows[wild], "linf")
        usable = np.isfinite(peaks) & (peaks > 0)
        rows[wild[~usable]] = 0
        rows[wild[usable]] /= peaks[usable, np.newaxis]
        magnitudes[wild] = np.where(usable, peaks, np.isfinite(peaks))
        lengths[wild] = norms(rows[wild], "l2")
    return rows, magnitudes, lengths


@dataclass(frozen=True)
class Bounded:
    """Truncated rows that are in the ball once `center` is subtracted and they are multiplied by
    their `factors`. That is left for the few entries that get sampled."""

    rows: Floats
    factors: Floats
    broken: NDArray[np.bool_]
    center: float = 0.0
    lengths: Floats | None = None
    """The rows' l2 norms, if they are known already."""
    clipped: NDArray[np.bool_] | None = None


def is_box(geometry: Geometry) -> bool:
    """Whether a reported value depends on its own entry alone."""
    return geometry.norm == "linf" and not geometry.normalize and geometry.bands is None


def bound(
    rows: Floats, geometry: Geometry, *, find_clipped: bool = False, apart: bool = False
) -> Bounded:
    """Truncate and bound. A row that is not finite is `broken`, and has the factor 0.

    A transform of many rows may round each by its place, and a server can arrange that rounding is
    all that truncation keeps. Where places depend on who is there, rows must go `apart`.
    """
    if is_box(geometry) and not find_clipped:
        finite = finite_rows(rows)
        return Bounded(rows, finite.astype(float), ~finite, geometry.center)
    rows, magnitudes, whole_lengths = tame(rows - geometry.center if geometry.center else rows)
    lengths = whole_lengths if geometry.bands is None else None
    if geometry.bands is not None:
        parts = rows[:, np.newaxis] if apart else [rows]
        rows = np.concatenate([truncate(part, geometry.bands) for part in parts])
    sizes = lengths if geometry.norm == "l2" and lengths is not None else norms(rows, geometry.norm)
    if geometry.norm == "linf" and not geometry.normalize:
        factors = magnitudes  # the randomizer clamps each coordinate to the box
    else:
        factors = _scales(
            sizes, magnitudes, bound=geometry.clipping_norm, normalize=geometry.normalize
        )
    clipped = sizes * magnitudes > geometry.clipping_norm
    return Bounded(rows, factors, magnitudes == 0, lengths=lengths, clipped=clipped)


def _scales(sizes: Floats, magnitudes: Floats, *, bound: float, normalize: bool) -> Floats:
    """Return the factors that take tame rows, of norms `sizes`, into the ball of radius `bound`."""
    with np.errstate(over="ignore"):
        to_surface = np.divide(bound, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    factors: Floats = to_surface if normalize else np.minimum(magnitudes, to_surface)
    return factors
