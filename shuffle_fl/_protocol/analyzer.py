"""From shuffled reports to the mean update and the means of the side coordinates."""

import math

import numpy as np

from .._core import profile
from .._core.shuffle import Reports
from .._util.arrays import Floats
from . import fourier, many, rounding
from .many_plan import ManyPlan
from .plan import Plan
from .quantizers import quantizer_of
from .side import Estimate, Ranges


def decode(
    reports: Reports, plan: Plan, server_round: int, *, clipping_norm: float | None = None
) -> Floats:
    """Return the estimate of the mean flat update."""
    geometry = plan.geometry.with_norm(clipping_norm)
    if isinstance(plan, ManyPlan):
        vector = many.estimate(reports, plan, geometry)
    else:
        main, _ = _split(reports, plan, server_round)
        vector = quantizer_of(plan).estimate(main, plan, geometry, server_round)
    if geometry.bands is not None:
        vector = fourier.restore(vector, geometry.bands)
    vector += geometry.center
    return vector


def predicted_mse(plan: Plan, clients: int, *, clipping_norm: float | None = None) -> float:
    """Bound the expected squared l2 error of `decode`, clipping and truncation aside."""
    geometry = plan.geometry.with_norm(clipping_norm)
    if isinstance(plan, ManyPlan):
        return many.predicted_mse(plan, geometry, clients)
    return quantizer_of(plan).predicted_mse(plan, geometry, clients)


def decode_side(reports: Reports, plan: Plan, server_round: int) -> dict[str, Estimate]:
    """Unbiased, and so not clamped to their ranges."""
    if isinstance(plan, ManyPlan):
        return many.side_estimates(reports, plan, server_round)
    columns, expected, scale = _side_terms(plan, server_round, reports.clients)
    if not columns:
        return {}
    _, side = _split(reports, plan, server_round)
    k, gamma = plan.k, plan.gamma
    means = rounding.debias(side, coordinates=len(columns), k=k, gamma=gamma, expected=expected)
    # One more report at each end, so that levels that never came leave no error of zero.
    table = side.counts(len(columns) * (k + 1)).reshape(-1, k + 1).astype(float)
    table[:, ::k] += 1
    counts, centred = table.sum(axis=1), np.arange(k + 1) / k - 0.5
    squares = table @ centred**2 / counts
    if expected >= rounding.OWN_COUNT_FROM:
        variances = (squares - (table @ centred / counts) ** 2) / np.maximum(counts - 2, 1)
    else:  # `debias` then divides by the expected count, so the count's own noise is in the mean
        variances = squares / expected
    errors = np.sqrt(variances) / (1 - gamma)
    return {
        name: Estimate(
            float(low + (0.5 + mean / scale) * (high - low)), float(error / scale * (high - low))
        )
        for (name, low, high), mean, error in zip(columns, means, errors, strict=True)
    }


def predicted_side_errors(plan: Plan, server_round: int, clients: int) -> dict[str, float]:
    """Each side coordinate's standard error, for the worst data."""
    if isinstance(plan, ManyPlan):
        return many.predicted_side_errors(plan, server_round, clients)
    columns, expected, scale = _side_terms(plan, server_round, clients)
    if not columns:
        return {}
    variance = rounding.variance_bound(
        expected=expected, k=plan.k, gamma=plan.gamma, mean_square=0.25
    )
    return {name: (high - low) * math.sqrt(variance) / scale for name, low, high in columns}


def _side_terms(plan: Plan, server_round: int, clients: int) -> tuple[Ranges, float, float]:
    """The side coordinates, the reports that each expects, and what its values were scaled by."""
    if plan.side is None:
        return (), 0.0, 1.0
    evaluates = plan.evaluates(server_round)
    columns = plan.side.columns(evaluates=evaluates)
    reports = clients * plan.reports_in(server_round) * (1 if evaluates else plan.side.share)
    scale = profile.mean_magnitude(plan.spread) if plan.spread > 1 else 1.0
    return columns, reports / len(columns), scale


def _split(reports: Reports, plan: Plan, server_round: int) -> tuple[Reports, Reports]:
    """The reports on the update's coordinates, and those on side coordinates."""
    first = 0 if plan.evaluates(server_round) else plan.coordinates * (plan.k + 1)
    values = reports.values
    if reports.counted:
        main, side = values[:first], values[first:]
    else:
        values = values.astype(np.int64, copy=False)
        main, side = values[values < first], values[values >= first] - first
    return (
        Reports(reports.clients, main, reports.counted),
        Reports(reports.clients, side, reports.counted),
    )
