"""How well predictions match the labels."""

import numpy as np
from numpy.typing import NDArray

from .beats import CLASSES


def scores(*, labels: NDArray[np.int64], predictions: NDArray[np.int64]) -> dict[str, float]:
    """Return `accuracy`, `macro_f1`, and `recall_N` and so on for the classes that occur.

    Macro-F1 is the mean over the classes that occur or are predicted.
    """
    right = np.bincount(labels[labels == predictions], minlength=len(CLASSES))
    actual = np.bincount(labels, minlength=len(CLASSES))
    both = actual + np.bincount(predictions, minlength=len(CLASSES))
    return {
        "accuracy": float(right.sum() / len(labels)),
        "macro_f1": float(np.mean(2 * right[both > 0] / both[both > 0])),
        **{f"recall_{CLASSES[i]}": float(right[i] / actual[i]) for i in np.flatnonzero(actual)},
    }
