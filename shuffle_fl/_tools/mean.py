"""The private mean of vectors, one row a client."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .._core.coins import coins_for
from .._protocol.encoder import decode, encode, predicted_mse
from .._protocol.geometry import Geometry
from .._tuning.paper import calibrate_as_paper
from .._tuning.search import Problem, Tuning, make_plan, tune
from .._util import checks as check
from .._util.arrays import AnyArray, Floats, Ints

_COORDINATE_CLIPS = np.arange(3, 6.01, 0.25)
CHUNK_NUMBERS = 2**21


@dataclass(frozen=True, kw_only=True)
class PrivateMean:
    """The result of `private_mean`."""

    mean: Floats
    epsilon: float
    """Holds against whoever sees `mean`, unless a seed was given."""
    delta: float
    clients: int
    gamma: float
    k: int
    t: int
    predicted_mse: float
    """The expected squared l2 error for the worst data, clipping and truncation aside. With
    ``accountant="paper"`` it is the paper's figure, which omits sampling and can be exceeded."""


def private_mean(
    rows: ArrayLike,
    *,
    epsilon: float,
    delta: float,
    bounds: tuple[float, float] | None = None,
    clipping_norm: float | None = None,
    norm: Literal["l2", "l1", "linf"] = "l2",
    normalize: bool = False,
    t: int | Literal["auto"] = 1,
    max_t: int | None = None,
    k: int | Literal["auto"] = "auto",
    m: int | None = None,
    accountant: Literal["exact", "paper"] = "exact",
    seed: int | None = None,
) -> PrivateMean:
    """Estimate the mean of `rows` by running every client, the shuffle and the analyzer.

    The result is (epsilon, delta)-private against whoever sees it, for the replacement of one
    row. The number of rows is public, and this process sees all the data.

    Parameters
    ----------
    rows : array of shape (clients, d)
        Finite numbers.
    bounds : (low, high)
        Every entry is clamped to this range, which must not be taken from the data.
    clipping_norm : float
        Instead of `bounds`: every row is clipped to this `norm`, or if `normalize` scaled to it.
    t : int or "auto"
        Reports from each client. "auto" nears a trusted server's error, with t at most `max_t`.
    k : int or "auto"
        Values are rounded at random to k + 1 levels.
    m : int, optional
        Keep only the m lowest Fourier coefficients. `clipping_norm` then applies to those.
    accountant : "exact" or "paper"
        "paper" takes gamma, k and the predicted error from the paper's closed forms.
    seed : int, optional
        Repeats a run. A seeded result is not private.

    Examples
    --------
    >>> rows = np.full((20_000, 3), 0.25)
    >>> result = private_mean(rows, epsilon=1.0, delta=1e-6, bounds=(0, 1), t=100, seed=0)
    >>> result.mean.round(2)
    array([0.25, 0.25, 0.25])
    """
    table = _as_table(rows)
    step = max(1, CHUNK_NUMBERS // table.shape[1])
    return mean_of_chunks(
        (table[start : start + step] for start in range(0, len(table), step)),
        clients=len(table),
        geometry=mean_geometry(
            table.shape[1],
            bounds=bounds,
            clipping_norm=clipping_norm,
            norm=norm,
            normalize=normalize,
            m=m,
        ),
        bounds=bounds,
        epsilon=epsilon,
        delta=delta,
        t=t,
        max_t=max_t,
        k=k,
        accountant=accountant,
        seed=seed,
    )


def mean_geometry(
    d: int,
    *,
    bounds: tuple[float, float] | None,
    clipping_norm: float | None,
    norm: str = "l2",
    normalize: bool = False,
    m: int | None,
) -> Geometry:
    if (bounds is None) == (clipping_norm is None):
        raise ValueError("give either bounds or clipping_norm; they are never taken from the data")
    m = check.optional_whole("m", m)
    center = 0.0
    if bounds is None:
        clipping_norm = check.positive("clipping_norm", clipping_norm)
    elif norm != "l2" or normalize:
        raise ValueError("norm and normalize go with clipping_norm, not with bounds")
    else:
        low, high = _checked_bounds(bounds)
        center, clipping_norm = low / 2 + high / 2, high / 2 - low / 2
        if m in (None, d):
            norm, m = "linf", None
        else:  # Fourier coefficients leave the box, but not the ball around it.
            clipping_norm *= math.sqrt(d)
    return Geometry(
        layout=(("row", (d,)),),
        clipping_norm=clipping_norm,
        norm=norm,
        normalize=normalize,
        coordinate_clip=float(_COORDINATE_CLIPS[0]),
        m=m,
        center=center,
    )


def mean_of_chunks(
    chunks: Iterable[AnyArray],
    *,
    clients: int,
    geometry: Geometry,
    bounds: tuple[float, float] | None,
    epsilon: float,
    delta: float,
    t: int | str = 1,
    max_t: int | None = None,
    k: int | str = "auto",
    accountant: str = "exact",
    seed: int | None = None,
) -> PrivateMean:
    """`private_mean` for rows that come in pieces. Gamma needs their number in advance."""
    problem = Problem(
        geometry=geometry,
        clients=check.whole("the number of rows", clients, most=check.MAX_CLIENTS),
        rounds=1,
        epsilon=check.positive("epsilon", epsilon),
        delta=check.delta("delta", delta),
    )
    fixed_t = check.whole_or_auto("t", t, most=check.MAX_REPORTS)
    fixed_k = check.whole_or_auto("k", k, most=check.MAX_K)
    max_t = check.optional_whole("max_t", max_t)
    coins = coins_for(seed)
    if check.choice("accountant", accountant, ("exact", "paper")) == "paper":
        tuning = paper_tuning(problem, t=fixed_t or 1, k=fixed_k)
    else:
        problem, tuning = _widen_clip(problem, tune(problem, t=fixed_t, k=fixed_k, max_t=max_t))
    plan = make_plan(problem, tuning, seed=seed)
    # Without truncation the encoder clamps to the bounds itself, and only the sampled entries.
    rows = _prepared(chunks, bounds if geometry.m else None)
    reports = encode(rows, plan, 1, coins, on_broken=_refuse_broken)
    if reports.clients != clients:
        raise ValueError(f"{clients:,} rows were announced, but {reports.clients:,} came")
    return PrivateMean(
        mean=decode(reports, plan, 1),
        epsilon=problem.epsilon if accountant == "paper" else plan.epsilon(),
        delta=plan.delta,
        clients=plan.min_cohort,
        gamma=plan.gamma,
        k=plan.k,
        t=plan.t,
        predicted_mse=tuning.mse,
    )


def paper_tuning(problem: Problem, *, t: int, k: int | None) -> Tuning:
    geometry = problem.geometry
    paper = calibrate_as_paper(
        clients=problem.clients,
        d=geometry.coordinates,
        t=t,
        k=k,
        epsilon=problem.epsilon,
        delta=problem.delta,
    )
    return Tuning(paper.k, t, paper.gamma, paper.mse * (2 * geometry.limit) ** 2)


def _widen_clip(problem: Problem, tuning: Tuning) -> tuple[Problem, Tuning]:
    """Balance the noise against the bias of clipping Gaussian coordinates, from the plan alone."""
    if not problem.geometry.rotates:
        return problem, tuning

    def noise(geometry: Geometry) -> float:
        return predicted_mse(
            geometry, clients=problem.clients, k=tuning.k, t=tuning.t, gamma=tuning.gamma
        )

    def total(geometry: Geometry) -> float:
        c = geometry.coordinate_clip
        excess = (1 + c * c) * ndtr(-c) - c * math.exp(-c * c / 2) / math.sqrt(2 * math.pi)
        return float(noise(geometry) + 2 * excess * geometry.radius * geometry.radius)

    clips = _COORDINATE_CLIPS.tolist()
    best = min((dataclasses.replace(problem.geometry, coordinate_clip=c) for c in clips), key=total)
    return dataclasses.replace(problem, geometry=best), dataclasses.replace(tuning, mse=noise(best))


def _checked_bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a pair (low, high), not {bounds!r}") from None
    low, high = check.finite("bounds", low), check.finite("bounds", high)
    if not 1e-40 <= high - low <= 1e90:
        raise ValueError(f"bounds must have low below high, by 1e-40 to 1e90, not {bounds!r}")
    return low, high


def _as_table(rows: ArrayLike) -> AnyArray:
    if np.ma.isMaskedArray(rows) and np.ma.getmaskarray(rows).any():
        raise ValueError("rows must not have masked entries")
    try:
        table = np.asarray(rows)
    except ValueError as error:
        raise ValueError("rows must all have the same length") from error
    if table.dtype.kind not in "fiub":
        raise ValueError(f"rows must hold real numbers, not {table.dtype}")
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"rows must have the shape (clients, d), not empty; not {table.shape}")
    return table


def _prepared(chunks: Iterable[AnyArray], clamp: tuple[float, float] | None) -> Iterator[Floats]:
    for chunk in chunks:
        rows = chunk.astype(np.float64, copy=False)
        yield rows if clamp is None else np.where(np.isinf(rows), rows, np.clip(rows, *clamp))


def _refuse_broken(rows: Ints) -> None:
    raise ValueError(f"rows must be finite, but row {rows[0]} is not")
