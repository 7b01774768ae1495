"""Turn a privacy budget into a plan: choose the quantizer, and give the plan its id."""

import dataclasses
import hashlib
import secrets
from functools import lru_cache

from .._protocol.plan import Plan
from .peak import LEAST_KEPT, best_peak
from .problem import Problem, error_of
from .rounding import AUTO_MAX_K, best_rounding, clipping_bias, error_with_clipping, limit_mse
from .spread import best_spread


@lru_cache(maxsize=256)
def tune(problem: Problem) -> Plan:
    """Return the calibrated draft with the least predicted error that the options allow."""
    options, geometry = problem.options, problem.geometry
    spread = options.wanted_spread
    if not geometry.rotates and (options.quantizer == "peak" or spread not in (1, "auto")):
        name = 'quantizer="peak"' if options.quantizer == "peak" else f"spread={spread}"
        raise ValueError(f'{name} needs an l2 or l1 clipping_norm, not bounds or norm="linf"')
    if options.quantizer == "peak":
        return best_peak(problem)
    if spread not in (1, "auto"):
        return best_spread(problem)
    if problem.newest_version < 2 or not geometry.rotates:
        return best_rounding(problem)
    within_profile = best_spread(problem) if spread == "auto" and options.k in (1, "auto") else None
    if within_profile and error_of(within_profile) < _least_error_without_spread(problem):
        return within_profile
    plans = []
    free = options.quantizer == "auto" and options.k == "auto"
    if free and geometry.norm == "l2" and geometry.kept >= LEAST_KEPT:
        plans.append(best_peak(problem))
    if not plans or error_of(plans[0]) >= _least_rounding_error(problem):
        plans.append(best_rounding(problem))
    # Its error counts the projection, so the others' must count their clipping.
    if within_profile and error_of(within_profile) < min(map(error_with_clipping, plans)):
        return within_profile
    return min(plans, key=error_of)


def _least_error_without_spread(problem: Problem) -> float:
    """A floor that spares the other searches. However large t is, rounding has its clipping, and
    the peak quantizer has pi / 2 times a trusted server's variance."""
    geometry = problem.geometry
    rounding = limit_mse(problem, 1)
    trusted = rounding * (geometry.radius / geometry.limit) ** 2 / geometry.coordinates
    return min(rounding + (0 if problem.unbiased else clipping_bias(geometry)), 1.5 * trusted)


def _least_rounding_error(problem: Problem) -> float:
    """A floor that spares the slow search for k: the finest rounding, and no random answers."""
    t = problem.options.t
    return 0.0 if t == "auto" else error_of(problem.draft(t=t, k=AUTO_MAX_K, gamma=0.0))


def issued(draft: Plan, *, seed: int | None = None) -> Plan:
    """A seed fixes only the public rotation. The id is always new, so no two runs share one."""
    if seed is None:
        rotation_seed = secrets.token_hex(16)
    else:
        rotation_seed = hashlib.sha256(f"shuffle-fl rotation/{seed}".encode()).hexdigest()[:32]
    return dataclasses.replace(draft, id=secrets.token_hex(16), rotation_seed=rotation_seed)
