"""Bring each row inside a norm ball, whatever its magnitude."""

import numpy as np
from numpy.typing import NDArray

from .._util.arrays import Floats

NORMS = ("l2", "l1", "linf")
# Magnitudes whose sums, squares and transforms neither overflow nor vanish in float32.
_TAME = (2.0**-40, 2.0**40)


def norms(rows: Floats, norm: str) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        if norm == "l2":
            sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows))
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


def scales(sizes: Floats, magnitudes: Floats, *, bound: float, normalize: bool) -> Floats:
    """Return the factors that take tame rows, of norms `sizes`, into the ball of radius `bound`."""
    with np.errstate(over="ignore"):
        to_surface = np.divide(bound, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    factors: Floats = to_surface if normalize else np.minimum(magnitudes, to_surface)
    return factors
