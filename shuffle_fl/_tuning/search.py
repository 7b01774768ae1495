"""Turn a privacy budget into a plan: choose t and k, and calibrate gamma."""

import hashlib
import secrets
from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache

from .._core.accountant import calibrate
from .._core.gaussian import noise_multiplier
from .._protocol.encoder import predicted_mse
from .._protocol.geometry import Geometry
from .._protocol.plan import Plan
from .._protocol.wire import wire_form
from .._util import checks as check

AUTO_MAX_REPORTS = 10**6
AUTO_MAX_UPLOAD = 64 * 1024 - 1024  # leaves room for a seal and for Flower's records
AUTO_MAX_K = 15
_T_SLACK = 1.15
_K_SLACK = 1.01


@dataclass(frozen=True)
class Tuning:
    k: int
    t: int
    gamma: float
    mse: float


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What is fixed before t, k and gamma are chosen."""

    geometry: Geometry
    clients: int
    rounds: int
    epsilon: float
    delta: float

    def tuned(self, *, t: int, k: int) -> Tuning:
        reports = check.whole("t x rounds", t * self.rounds, most=check.MAX_REPORTS)
        gamma = calibrate(
            clients=self.clients, epsilon=self.epsilon, k=k, reports=reports, delta=self.delta
        )
        mse = predicted_mse(self.geometry, clients=self.clients, k=k, t=t, gamma=gamma)
        return Tuning(k, t, gamma, mse)

    def limit_mse(self, k: int) -> float:
        """The error as t grows without end, when the loss is Gaussian and gamma tends to 1."""
        geometry = self.geometry
        sigma = noise_multiplier(epsilon=min(self.epsilon, 1e4), delta=self.delta)
        one_entry = (2 * geometry.limit * sigma / self.clients) ** 2 * geometry.coordinates
        return geometry.kept * self.rounds * one_entry * (k + 1) * (k + 2) / (6 * k)

    def fits_upload(self, *, t: int, k: int) -> bool:
        cells = self.geometry.coordinates * (k + 1)
        return wire_form(cells=cells, reports=t)[2] <= AUTO_MAX_UPLOAD


@lru_cache(maxsize=256)
def tune(problem: Problem, *, t: int | None, k: int | None, max_t: int | None = None) -> Tuning:
    """Choose whichever of t and k is None, and calibrate gamma."""
    largest_k = AUTO_MAX_K
    if t is None:
        # k = 1 has the least error at large t, and the smallest upload.
        t = _auto_t(problem, k or 1, max_t)
        while largest_k > 1 and not problem.fits_upload(t=t, k=largest_k):
            largest_k -= 1
    return problem.tuned(t=t, k=k) if k else _auto_k(problem, t, largest_k)


def _auto_t(problem: Problem, k: int, max_t: int | None) -> int:
    """The smallest t whose error is within 15% of the limit, or the largest t allowed."""
    most = max(1, min(AUTO_MAX_REPORTS // problem.rounds, max_t or AUTO_MAX_REPORTS))
    too_large = bisect_left(
        range(1, most + 1), True, key=lambda t: not problem.fits_upload(t=t, k=k)
    )
    most = max(1, too_large)
    target = _T_SLACK * problem.limit_mse(k)

    def good(t: int) -> bool:
        return problem.tuned(t=t, k=k).mse <= target

    if not good(most):
        return most
    return 1 + bisect_left(range(1, most), True, key=good)


def _auto_k(problem: Problem, t: int, largest: int) -> Tuning:
    """The largest k whose error is within 1% of the best."""
    tried = [problem.tuned(t=t, k=1)]
    for k in range(2, largest + 1):
        tried.append(problem.tuned(t=t, k=k))
        # The error falls and then rises with k.
        if k > 2 and tried[-1].mse > 1.05 * min(tuning.mse for tuning in tried):
            break
    best = min(tuning.mse for tuning in tried)
    return next(tuning for tuning in reversed(tried) if tuning.mse <= _K_SLACK * best)


def make_plan(
    problem: Problem, tuning: Tuning, *, seed: int | None = None, sealed: bool = False
) -> Plan:
    """A seed fixes only the public rotation. The id is always new, so no two runs share one."""
    if seed is None:
        rotation_seed = secrets.token_hex(16)
    else:
        rotation_seed = hashlib.sha256(f"shuffle-fl rotation/{seed}".encode()).hexdigest()[:32]
    return Plan(
        id=secrets.token_hex(16),
        rotation_seed=rotation_seed,
        geometry=problem.geometry,
        k=tuning.k,
        t=tuning.t,
        gamma=tuning.gamma,
        rounds=problem.rounds,
        min_cohort=problem.clients,
        delta=problem.delta,
        sealed=sealed,
    )
