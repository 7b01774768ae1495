"""Named arrays to one flat vector, and back."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from .._util.arrays import AnyArray, Floats

Layout = tuple[tuple[str, tuple[int, ...]], ...]


def size_of(layout: Layout) -> int:
    return sum(math.prod(shape) for _, shape in layout)


def spans(layout: Layout) -> Iterator[tuple[str, tuple[int, ...], slice]]:
    """Yield each array's key, shape and place in the flat vector."""
    start = 0
    for key, shape in layout:
        stop = start + math.prod(shape)
        yield key, shape, slice(start, stop)
        start = stop


def working_dtype(arrays: Mapping[str, AnyArray], layout: Layout) -> np.dtype[np.floating]:
    """float32, which is twice as fast, unless an array holds more precision than that."""
    single = all(np.can_cast(arrays[key].dtype, np.float32) for key, _ in layout)
    return np.dtype(np.float32 if single else np.float64)


def flatten_block(updates: Mapping[str, AnyArray], layout: Layout) -> Floats:
    """Join arrays of shape (clients, *shape) into one row a client."""
    clients = len(updates[layout[0][0]])
    rows = np.empty((clients, size_of(layout)), working_dtype(updates, layout))
    for key, shape, span in spans(layout):
        # Reshaping the source would copy it first if it is transposed, as gradients often are.
        rows[:, span].reshape(clients, *shape)[...] = updates[key]
    return rows


def flat_update(
    received: Mapping[str, AnyArray], trained: Mapping[str, AnyArray], layout: Layout
) -> Floats | None:
    """Return trained minus received as one row, or None if that is not finite."""
    narrow = np.result_type(working_dtype(received, layout), working_dtype(trained, layout))
    # The difference of two finite float32 values can overflow float32.
    for dtype in dict.fromkeys([narrow, np.dtype(np.float64)]):
        row = np.empty(size_of(layout), dtype)
        with np.errstate(all="ignore"):
            for key, shape, span in spans(layout):
                np.subtract(trained[key], received[key], out=row[span].reshape(shape), dtype=dtype)
        if np.isfinite(row).all():
            return row[np.newaxis]
    return None


def unflatten(vector: Floats, layout: Layout) -> dict[str, Floats]:
    return {key: vector[span].reshape(shape) for key, shape, span in spans(layout)}
