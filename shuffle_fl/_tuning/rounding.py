"""Choose t and k for the paper's rounding."""

import dataclasses
import math
from bisect import bisect_left
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._protocol.geometry import Geometry
from .._protocol.many_plan import ManyPlan
from .._protocol.plan import Plan
from .._protocol.wire import reports_bytes
from .problem import Problem, error_of

AUTO_MAX_REPORTS = 10**6
AUTO_MAX_UPLOAD = 64 * 1024 - 1024  # leaves room for a seal and for Flower's records
AUTO_MAX_K = 15
UNBIASED_CLIPS = np.arange(3, 6.01, 0.25).tolist()
_T_SLACK = 1.15
_K_SLACK = 1.01


def best_rounding(problem: Problem) -> Plan:
    t, k, largest_k = problem.options.t, problem.options.k, AUTO_MAX_K
    if isinstance(t, str):
        # k = 1 has the least error at large t, and the smallest upload.
        t = auto_t(problem, 1 if k == "auto" else k)
        while largest_k > 1 and not fits_upload(problem.draft(t=t, k=largest_k)):
            largest_k -= 1
    plan = _auto_k(problem, t, largest_k) if k == "auto" else _tuned(problem, t, k)
    if not (problem.unbiased and plan.geometry.rotates):
        return plan
    geometries = (dataclasses.replace(plan.geometry, coordinate_clip=c) for c in UNBIASED_CLIPS)
    return min((dataclasses.replace(plan, geometry=g) for g in geometries), key=error_with_clipping)


def error_with_clipping(plan: Plan) -> float:
    clips = not plan.peak and plan.spread == 1 and not isinstance(plan, ManyPlan)
    return error_of(plan) + (clipping_bias(plan.geometry) if clips else 0)


def clipping_bias(geometry: Geometry) -> float:
    """The squared error of clipping a full update's coordinates, which are nearly Gaussian."""
    c, radius = geometry.coordinate_clip, geometry.radius
    excess = (1 + c * c) * ndtr(-c) - c * math.exp(-c * c / 2) / math.sqrt(2 * math.pi)
    return float(2 * excess * radius * radius)


def fits_upload(plan: Plan) -> bool:
    """A site has no such limit: its counts are at most a few times the size of the model."""
    return plan.sites or reports_bytes(plan) <= AUTO_MAX_UPLOAD


def largest_t(problem: Problem, **shape: Any) -> int:
    """The most that "auto" may choose for a plan of this shape."""
    allowed = int(AUTO_MAX_REPORTS / problem.reports_for_each_t)
    most = max(1, min(allowed, problem.options.max_t or allowed))
    fitting = bisect_left(
        range(1, most + 1), True, key=lambda t: not fits_upload(problem.draft(t=t, **shape))
    )
    return max(1, fitting)


def auto_t(problem: Problem, k: int, *, roughly: bool = False) -> int:
    """The smallest t whose error is within 15% of the limit, or the largest t allowed."""
    most, target = largest_t(problem, k=k), _T_SLACK * limit_mse(problem, k)

    def good(t: int) -> bool:
        return error_of(problem.calibrated(problem.draft(t=t, k=k), roughly=roughly)) <= target

    if not good(most):
        return most
    return 1 + bisect_left(range(1, most), True, key=good)


def limit_mse(problem: Problem, k: int) -> float:
    """The error as t grows without end, when the loss is Gaussian and gamma tends to 1."""
    geometry = problem.geometry
    one_entry = (2 * geometry.limit * problem.sigma / problem.clients) ** 2 * geometry.coordinates
    releases = problem.reports_for_each_t / problem.draft(t=1, k=k).update_share
    return geometry.kept * releases * one_entry * (k + 1) * (k + 2) / (6 * k)


def _tuned(problem: Problem, t: int, k: int) -> Plan:
    return problem.calibrated(problem.draft(t=t, k=k))


def _auto_k(problem: Problem, t: int, largest: int) -> Plan:
    """The largest k whose error is within 1% of the best."""
    tried = [_tuned(problem, t, 1)]
    for k in range(2, largest + 1):
        tried.append(_tuned(problem, t, k))
        # The error falls and then rises with k.
        if k > 2 and error_of(tried[-1]) > 1.05 * min(map(error_of, tried)):
            break
    best = min(map(error_of, tried))
    return next(plan for plan in reversed(tried) if error_of(plan) <= _K_SLACK * best)
