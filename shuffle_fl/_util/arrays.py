"""Type names for arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
"""Name the dtype where a value may pass 2^31: on Windows, numpy 1 defaults to 32 bits."""
AnyArray = NDArray[Any]
