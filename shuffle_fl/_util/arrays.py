"""Type names for arrays, and the lengths of rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
"""Name the dtype where a value may pass 2^31: on Windows, numpy 1 defaults to 32 bits."""
AnyArray = NDArray[Any]

_TILE = 2**12


def squared_lengths(rows: Floats, *, repeatable: bool = True) -> Floats:
    """Long rows go in tiles. Whole, they would round more, and by how many rows there are.

    Unless `repeatable`, BLAS does it three times faster, and may round by a row's address.
    """

    def squares(parts: Floats) -> Floats:
        if repeatable:
            return np.asarray(np.einsum("...i,...i->...", parts, parts))
        return np.asarray(parts[..., np.newaxis, :] @ parts[..., np.newaxis])[..., 0, 0]

    whole = rows.shape[1] - rows.shape[1] % _TILE
    total = squares(rows[:, whole:])
    if whole:
        total += squares(rows[:, :whole].reshape(len(rows), whole // _TILE, _TILE)).sum(axis=1)
    return total
