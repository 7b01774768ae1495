"""Give each beat one role: a client's, public, validation or test."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .beats import Beats, InputError

FEWEST_BEATS = 300
MOST_PUBLIC_BEATS = 2_000


@dataclass(frozen=True)
class Roles:
    """Disjoint indices of beats, each in random order."""

    clients: NDArray[np.int64]
    public: NDArray[np.int64]
    validation: NDArray[np.int64]
    test: NDArray[np.int64]


def assign_roles(beats: Beats, *, split: str) -> Roles:
    """Test on a fifth of the beats (`split="beat"`) or on every third person (`"patient"`).

    No run's seed moves a beat, and both splits have the same validation beats, so a beat that
    was tuned on is never tested on.
    """
    count = len(beats.labels)
    if count < FEWEST_BEATS:
        raise InputError(f"data: found {count} beats, and at least {FEWEST_BEATS} are needed")
    validation, rest = np.split(np.random.default_rng(0).permutation(count), [count // 10])
    if split == "beat":
        tested = np.arange(len(rest)) < count // 5
    elif beats.people is None or beats.people.max() < 2:
        raise InputError("a split by patient needs WFDB records of at least three people")
    else:
        tested = beats.people[rest] % 3 == 2
    public, clients = np.split(rest[~tested], [min(MOST_PUBLIC_BEATS, len(rest[~tested]) // 10)])
    return Roles(clients=clients, public=public, validation=validation, test=rest[tested])
