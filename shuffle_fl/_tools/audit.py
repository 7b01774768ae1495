"""Attack the shipped encoder and shuffle, and bound from below the epsilon that they spend."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.coins import Coins, coins_for
from .._core.shuffle import Reports, Shuffle
from .._protocol import fourier, rotation
from .._protocol.encoder import encode
from .._protocol.plan import Plan
from .._tuning.options import Options
from .._tuning.problem import Problem, geometry_for
from .._tuning.search import issued, tune
from .._util import checks as check
from .._util.arrays import Floats, Ints
from .distinguish import best_event, epsilon_lower_bound

MAX_TRIALS = 10**7
MAX_PARAMETERS = 2**16
_ROUND = 1
# Above 1, no update in the l2 ball reaches the ends on every coordinate at once. Privacy must not
# depend on this number, and a small one also puts the clamping to the test.
_COORDINATE_CLIP = 0.25
# Lenient, since the real trials are five times as many and can afford a rarer event.
_PRACTICE_CONFIDENCE = 0.85
_REPORTS_TO_SEE_ALL = 50  # a coordinate, at which none stays empty (e^-50)


@dataclass(frozen=True, kw_only=True)
class Audit:
    passed: bool
    epsilon_lower_bound: float
    confidence: float
    largest_provable: float
    """The bound if the sides were told apart every time. A claim above it cannot fail."""
    epsilon: float
    """The claim, against whoever sees only the shuffled reports."""
    delta: float
    trials: int
    hits: tuple[int, int]
    """How often the chosen event happened on each side."""
    clients: int
    parameters: int
    m: int | None
    gamma: float
    k: int
    t: int


def audit_plan(
    *,
    clients: int,
    epsilon: float,
    delta: float,
    parameters: int,
    t: int | str,
    k: int | str,
    m: int | None,
    seed: int | None,
) -> Plan:
    """A plan of one round, with the gamma, k and t that a strategy would choose."""
    options = Options.checked({**locals(), "clipping_norm": 1.0, "quantizer": "round"})
    size = check.whole("parameters", parameters, most=MAX_PARAMETERS)
    problem = Problem(
        options=options,
        geometry=geometry_for(options, (("update", (size,)),)),
        clients=check.whole("clients", clients, most=check.MAX_CLIENTS),
        rounds=1,
    )
    geometry = dataclasses.replace(problem.geometry, coordinate_clip=_COORDINATE_CLIP)
    return issued(dataclasses.replace(tune(problem), geometry=geometry), seed=seed)


def practice_trials(trials: int) -> int:
    """The further trials that choose the event. They never count towards the bound."""
    return -(-trials // 5)


def audit(
    plan: Plan,
    *,
    trials: int,
    confidence: float,
    seed: int | None = None,
    on_trial: Callable[[], None] = lambda: None,
) -> Audit:
    """A correct mechanism fails with a chance of at most 1 - `confidence`."""
    trials = check.whole("trials", trials, most=MAX_TRIALS)
    if not 0.5 <= check.finite("confidence", confidence) < 1:
        raise ValueError(f"confidence must be at least 0.5 and below 1, not {confidence!r}")
    coins = coins_for(seed)
    ends = neighbours(plan, coins)
    practice = _scores(plan, ends, practice_trials(trials), coins, on_trial)
    event = best_event(practice, delta=plan.delta, confidence=_PRACTICE_CONFIDENCE)
    hits = event.hits(_scores(plan, ends, trials, coins, on_trial))
    bound, ceiling = (
        float(epsilon_lower_bound(*each, trials=trials, delta=plan.delta, confidence=confidence))
        for each in (hits, (trials, 0))
    )
    return Audit(
        passed=bound <= plan.epsilon(),
        epsilon_lower_bound=bound,
        confidence=confidence,
        largest_provable=ceiling,
        epsilon=plan.epsilon(),
        delta=plan.delta,
        trials=trials,
        hits=hits,
        clients=plan.min_cohort,
        parameters=plan.geometry.d,
        m=plan.geometry.m,
        gamma=plan.gamma,
        k=plan.k,
        t=plan.t,
    )


def neighbours(plan: Plan, coins: Coins) -> tuple[Floats, Floats]:
    """Return one-row updates that the encoder takes to level 0, and to level k, everywhere."""
    geometry = plan.geometry
    flips = rotation.signs(plan.rotation_seed, _ROUND, geometry.kept)
    top = rotation.unrotate(np.full(geometry.coordinates, geometry.clipping_norm), flips)
    if geometry.bands is not None:
        top = fourier.restore(top, geometry.bands)
    ends = -top[np.newaxis], top[np.newaxis]
    truthful = dataclasses.replace(plan, gamma=0.0, t=_REPORTS_TO_SEE_ALL * geometry.coordinates)
    for level, update in zip((0, plan.k), ends, strict=True):
        counts = _cell_counts(encode([update], truthful, _ROUND, coins), plan)
        if not counts[:, level].all() or counts[:, level].sum() != counts.sum():
            raise ValueError(
                f"the audit's input does not reach level {level} on every coordinate, so a pass "
                "would mean nothing"
            )
    return ends


def _scores(
    plan: Plan, ends: tuple[Floats, Floats], trials: int, coins: Coins, on_trial: Callable[[], None]
) -> Floats:
    """Run the round `trials` times a side, and score each histogram.

    The other clients keep away from the levels that give the target away, so that only their random
    answers hide it: they hold a middle level or, if k = 1, the target's level on side 0. That is
    the bottom or the top by a public coin, which a guarantee for both cases covers.
    """
    # Not quite zero, which the encoder handles on a slower path.
    others = ends if plan.k == 1 else (1e-9 * ends[1],) * 2
    crowds = [np.broadcast_to(row, (plan.min_cohort - 1, plan.geometry.d)) for row in others]
    mirrored = coins.below(2, trials)
    counts = np.empty((2, trials, 2))
    for trial, mirror in enumerate(mirrored.tolist()):
        crowd = encode([crowds[mirror]], plan, _ROUND, coins)  # the slow part, shared by the sides
        for side in (0, 1):
            shuffle = Shuffle(plan.cells)
            shuffle.add(crowd)
            shuffle.add(encode([ends[side ^ mirror]], plan, _ROUND, coins))
            counts[side, trial] = _cell_counts(shuffle.histogram(), plan)[:, :: plan.k].sum(axis=0)
        on_trial()
    return _scored(counts, mirrored.astype(bool))


def _scored(counts: Floats, mirrored: NDArray[np.bool_]) -> Floats:
    """Score the counts at the bottom and top levels.

    Their ratio is close to the likelihood ratio. Each count alone, for each fall of the coin, shows
    a fault that touches only one end.
    """
    ratio = np.log((counts[..., 1] + 0.5) / (counts[..., 0] + 0.5)) * np.where(mirrored, -1, 1)
    alone = [np.where(fall[:, np.newaxis], counts, np.nan) for fall in (mirrored, ~mirrored)]
    return np.concatenate([ratio[..., np.newaxis], *alone], axis=-1)


def _cell_counts(reports: Reports, plan: Plan) -> Ints:
    """Coordinates by levels."""
    cells = reports.values if reports.counted else np.bincount(reports.values, minlength=plan.cells)
    return cells.reshape(-1, plan.k + 1)
