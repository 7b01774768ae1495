"""Side coordinates: a few more numbers that share the reports, and so the budget, of a round."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util import checks as check
from .._util.arrays import Floats

FAILED, CLIPPED = "failed_share", "clipped_share"
_NORM_RATE = 0.3  # at the median, a factor of 100 takes 16 rounds
_LONGEST_STEP = 0.7
Ranges = tuple[tuple[str, float, float], ...]
"""Each metric's name, and the low and high ends of its range."""


class Estimate(NamedTuple):
    mean: float
    stderr: float


def next_clipping_norm(norm: float, *, clipped: float, stderr: float, quantile: float) -> float:
    """Move the norm geometrically toward the `quantile` of the updates' norms, after Andrew,
    Thakkar, McMahan and Ramaswamy (2021). A noisy estimate of the `clipped` share moves it less."""
    scale = math.sqrt(quantile * (1 - quantile))
    step = _NORM_RATE * (clipped - (1 - quantile)) / scale / (1 + (stderr / scale) ** 2)
    moved = norm * math.exp(min(max(step, -_LONGEST_STEP), _LONGEST_STEP))
    return min(max(moved, 1e-50), 1e100)


@dataclass(frozen=True, kw_only=True)
class Side:
    share: float
    """Of a training round's reports, or under t="many" of a client's squared norm."""
    metrics: Ranges = ()
    clipping_quantile: float | None = None
    """Set if the clipping norm adapts."""
    evaluate_metrics: Ranges = ()
    evaluations: int = 0
    evaluate_t: int = 0

    def __post_init__(self) -> None:
        check.share("side_share", self.share)
        for name in ("metrics", "evaluate_metrics"):
            given = getattr(self, name)
            if len(check.ranges(name, {key: ends for key, *ends in given})) != len(given):
                raise ValueError(f"{name} names a metric twice")
        if self.clipping_quantile is not None:
            check.share("clipping_quantile", self.clipping_quantile)
        counts = (self.evaluations, self.evaluate_t)
        if any(type(count) is not int or count < 0 for count in counts):
            raise ValueError("evaluations and evaluate_t must be whole numbers")
        if bool(self.evaluate_metrics) != bool(self.evaluations):
            raise ValueError("evaluate_metrics and evaluations go together")

    def named(self, *, evaluates: bool) -> Ranges:
        """The app's metrics in a round of this phase."""
        return self.evaluate_metrics if evaluates else self.metrics

    def columns(self, *, evaluates: bool) -> Ranges:
        """All the side coordinates in a round of this phase."""
        own = (FAILED,) if evaluates or self.clipping_quantile is None else (FAILED, CLIPPED)
        return (*((name, 0.0, 1.0) for name in own), *self.named(evaluates=evaluates))

    def units(
        self,
        metrics: Floats | None,
        *,
        failed: NDArray[np.bool_],
        clipped: NDArray[np.bool_] | None,
        padding: bool,
    ) -> Floats:
        """Each client's side values in [0, 1]. In an evaluation, `clipped` is None."""
        columns: list[Floats] = [failed.astype(float)]
        if clipped is not None and self.clipping_quantile is not None:
            # Whoever has no update votes for the norm to stay.
            columns.append(np.where(failed | padding, 1 - self.clipping_quantile, clipped))
        for index, (_, low, high) in enumerate(self.named(evaluates=clipped is None)):
            values = np.full(len(failed), np.nan) if metrics is None else metrics[:, index]
            units = (np.clip(values, low, high) - low) / (high - low)
            columns.append(np.where(np.isnan(units) | failed, 0.5, units))
        return np.stack(columns, axis=1)
