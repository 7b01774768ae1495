"""The challenge's score."""

import numpy as np

from .recording import CLASSES, Indices

SCORED = [CLASSES.index(name) for name in "NAO"]


def scores(*, labels: Indices, predictions: Indices) -> dict[str, float]:
    """Return `accuracy`, and `f1`, the mean over N, A and O. Noisy recordings count in both."""
    right, actual, predicted = (
        np.bincount(rows, minlength=len(CLASSES))
        for rows in (labels[labels == predictions], labels, predictions)
    )
    f1 = 2 * right / np.maximum(actual + predicted, 1)
    return {"f1": float(f1[SCORED].mean()), "accuracy": float(right.sum() / len(labels))}
