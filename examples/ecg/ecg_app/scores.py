"""How well predictions match the labels."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .beats import CLASSES


def scores(*, labels: NDArray[np.int64], predictions: NDArray[np.int64]) -> dict[str, float]:
    """Return `accuracy`, `macro_f1`, and each class's `recall_N`, `precision_N`, `f1_N` and so on.

    A class has a recall if it occurs, a precision if it is predicted, and an F1 if either holds.
    Macro-F1 is the mean of those F1s.
    """
    right = np.bincount(labels[labels == predictions], minlength=len(CLASSES))
    actual = np.bincount(labels, minlength=len(CLASSES))
    predicted = np.bincount(predictions, minlength=len(CLASSES))
    totals = {"recall": actual, "precision": predicted, "f1": (actual + predicted) / 2}
    result = {
        f"{score}_{CLASSES[i]}": float(right[i] / total[i])
        for score, total in totals.items()
        for i in np.flatnonzero(total)
    }
    macro_f1 = float(np.mean(list(by_class(result, "f1").values())))
    return {"accuracy": float(right.sum() / len(labels)), "macro_f1": macro_f1, **result}


def by_class(scored: Mapping[str, float], score: str) -> dict[str, float]:
    """Pick `recall`, `precision` or `f1` out of `scores`."""
    return {name: scored[key] for name in CLASSES if (key := f"{score}_{name}") in scored}
