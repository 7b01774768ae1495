"""Type names for arrays, and the lengths of rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
"""Name the dtype where a value may pass 2^31: on Windows, numpy 1 defaults to 32 bits."""
AnyArray = NDArray[Any]

_TILE = 2**12


def squared_lengths(rows: Floats) -> Floats:
    """Long rows go in tiles. Whole, they would round more, and by how many rows there are."""
    whole = rows.shape[1] - rows.shape[1] % _TILE
    rest = rows[:, whole:]
    squares: Floats = np.einsum("ij,ij->i", rest, rest)
    if whole:
        tiles = rows[:, :whole].reshape(len(rows), whole // _TILE, _TILE)
        squares += np.einsum("ijk,ijk->ij", tiles, tiles).sum(axis=1)
    return squares
