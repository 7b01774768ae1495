"""Read Flower's arrays in place."""

import io
import math

import numpy as np
from flwr.app import Array, ArrayRecord
from numpy.lib import format as npy

from .._util.arrays import AnyArray


def view(array: Array) -> AnyArray:
    """Read an array without copying it. Its bytes are immutable, so the view cannot change."""
    stream = io.BytesIO(array.data)
    if array.stype != "numpy.ndarray" or npy.read_magic(stream) != (1, 0):
        return array.numpy()
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    flat = np.frombuffer(array.data, dtype, math.prod(shape), stream.tell())
    return flat.reshape(shape, order="F" if fortran else "C")


def views(record: ArrayRecord) -> dict[str, AnyArray]:
    return {key: view(array) for key, array in record.items()}
