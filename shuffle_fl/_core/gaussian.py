"""The Gaussian mechanism, which many shuffled reports approach."""

from functools import lru_cache

import numpy as np
from dp_accounting import get_sigma_gaussian


@lru_cache(maxsize=256)
def noise_multiplier(*, epsilon: float, delta: float) -> float:
    """Return the standard deviation that makes one release of sensitivity 1 private."""
    with np.errstate(all="ignore"):
        return float(get_sigma_gaussian(epsilon, delta))
