"""Turn beats into the model's inputs, with scaling learnt from public beats alone."""

import numpy as np
from numpy.typing import NDArray

from .beats import Beats

COMPONENTS = 16
INPUT_SCALE = 0.5  # keeps the tanh units out of saturation at the start
TINY = 1e-6


def features(beats: Beats, *, public: NDArray[np.int64]) -> NDArray[np.float32]:
    """Return the wave's principal components, then the rhythm.

    A row depends on its own beat and on the `public` beats, and on no label. Statistics of
    the clients' beats would reach the model without passing through the mechanism.
    """
    waves = beats.waves - np.median(beats.waves, axis=1, keepdims=True)
    waves /= waves.std(axis=1, keepdims=True) + TINY
    waves -= waves[public].mean(axis=0)
    _, strengths, axes = np.linalg.svd(waves[public], full_matrices=False)
    # Half-way whitening: full whitening lets the faint components use up the clipping norm.
    shape = waves @ axes[:COMPONENTS].T / np.sqrt(strengths[:COMPONENTS] + TINY)
    shape /= shape[public].std() + TINY

    rhythm = beats.rhythm.clip(-1, 1)  # a gap in the labels makes an interval of many seconds
    rhythm = (rhythm - rhythm[public].mean(axis=0)) / (rhythm[public].std(axis=0) + TINY)
    return np.asarray(INPUT_SCALE * np.column_stack([shape, rhythm]), dtype=np.float32)
