"""A lower bound on epsilon, from scores of a mechanism's outputs on two neighbouring inputs.

If the mechanism is (epsilon, delta)-private, every event has P <= e^epsilon Q + delta. Scores have
the shape (2 sides, trials, kinds of score), and a NaN score is in no event.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from .._util.arrays import Floats, Ints

_MAX_THRESHOLDS = 400


@dataclass(frozen=True)
class Event:
    """`sign` x score number `kind` is at most `threshold`, and that is likelier on `side`."""

    kind: int
    sign: int
    threshold: float
    side: int

    def hits(self, scores: Floats) -> tuple[int, int]:
        """How often it happened on `side`, and on the other side."""
        counts = (self.sign * scores[:, :, self.kind] <= self.threshold).sum(axis=1)
        return int(counts[self.side]), int(counts[1 - self.side])


def epsilon_lower_bound(
    likely: ArrayLike, unlikely: ArrayLike, *, trials: int, delta: float, confidence: float
) -> Floats:
    """Bound epsilon from an event's hits on each side. The event must not depend on those trials.

    Each side gets a one-sided Clopper-Pearson bound with half of the risk, so the two sides need
    not be independent of each other.
    """
    risk = (1 - confidence) / 2
    least = _least_chance(np.asarray(likely), trials, risk)
    most = 1 - _least_chance(trials - np.asarray(unlikely), trials, risk)
    bound: Floats = np.log(np.maximum((least - delta) / most, 1))
    return bound


def best_event(scores: Floats, *, delta: float, confidence: float) -> Event:
    """Return the event that separates these trials best. Judge it on other trials."""
    _, trials, kinds = scores.shape
    best, best_bound = Event(0, 1, np.inf, 0), -1.0
    for kind in range(kinds):
        for sign in (1, -1):
            ordered = np.sort(sign * scores[:, :, kind], axis=1)
            thresholds = _thresholds(ordered)
            hits = [np.searchsorted(side, thresholds, side="right") for side in ordered]
            for side in (0, 1) if len(thresholds) else ():
                bounds = epsilon_lower_bound(
                    hits[side], hits[1 - side], trials=trials, delta=delta, confidence=confidence
                )
                if bounds.max() > best_bound:
                    best_bound = float(bounds.max())
                    best = Event(kind, sign, float(thresholds[bounds.argmax()]), side)
    return best


def _thresholds(ordered: Floats) -> Floats:
    """Scores at ranks that are dense in the tail, where the two sides differ most."""
    ranks = np.geomspace(1, ordered.shape[1], _MAX_THRESHOLDS // 2).astype(int) - 1
    values: Floats = np.unique(ordered[:, ranks])
    return values[~np.isnan(values)]


def _least_chance(hits: Ints, trials: int, risk: float) -> Floats:
    return np.where(hits > 0, betaincinv(np.maximum(hits, 1), trials - hits + 1, risk), 0.0)
