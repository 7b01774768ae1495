"""Turn beats into the model's inputs, with scaling learnt from public beats alone."""

import numpy as np
from numpy.typing import NDArray

from .beats import Beats, InputError

COMPONENTS = 16
INPUT_SCALE = 0.5  # keeps the tanh units out of saturation at the start
TINY = 1e-6


def features(beats: Beats, *, public: NDArray[np.int64], kind: str = "beat") -> NDArray[np.float32]:
    """Return the wave's principal components and the rhythm, or the context (`kind="record"`).

    A row depends on its own row of `beats` and on the `public` ones, and on no label. Statistics of
    the clients' beats would reach the model without passing through the mechanism.
    """
    if kind == "beat":
        columns = [_components(beats.waves, public), _standardized(beats.rhythm, public)]
    elif beats.context is None:
        raise InputError("features that compare a beat with its record need WFDB records")
    else:
        columns = [_standardized(beats.context, public)]
    return np.asarray(INPUT_SCALE * np.column_stack(columns), dtype=np.float32)


def _components(waves: NDArray[np.float64], public: NDArray[np.int64]) -> NDArray[np.float64]:
    waves = waves - np.median(waves, axis=1, keepdims=True)
    waves /= waves.std(axis=1, keepdims=True) + TINY
    waves -= waves[public].mean(axis=0)
    _, strengths, axes = np.linalg.svd(waves[public], full_matrices=False)
    # Half-way whitening: full whitening lets the faint components use up the clipping norm.
    shape = waves @ axes[:COMPONENTS].T / np.sqrt(strengths[:COMPONENTS] + TINY)
    return np.asarray(shape / (shape[public].std() + TINY))


def _standardized(values: NDArray[np.float64], public: NDArray[np.int64]) -> NDArray[np.float64]:
    values = values.clip(-1, 1)  # a gap in the labels makes an interval of many seconds
    return np.asarray((values - values[public].mean(axis=0)) / (values[public].std(axis=0) + TINY))
