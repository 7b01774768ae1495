"""Give each beat one role: a client's, public, validation or test."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .beats import Beats, InputError

FEWEST_BEATS = 300
MOST_PUBLIC_BEATS = 2_000
SPLITS = ("beat", "patient", "ds2")
# MIT-BIH's records, as de Chazal, O'Dwyer and Reilly (2004) divide them. Paced ones are left out.
DS1 = (101, 106, 108, 109, 112, 114, 115, 116, 118, 119, 122, 124,
       201, 203, 205, 207, 208, 209, 215, 220, 223, 230)  # fmt: skip
DS2 = (100, 103, 105, 111, 113, 117, 121, 123, 200, 202,
       210, 212, 213, 214, 219, 221, 222, 228, 231, 232, 233, 234)  # fmt: skip
DS1_VALIDATION = DS1[::4]


@dataclass(frozen=True)
class Roles:
    """Disjoint indices of beats, each in random order."""

    clients: NDArray[np.int64]
    public: NDArray[np.int64]
    validation: NDArray[np.int64]
    test: NDArray[np.int64]


def assign_roles(beats: Beats, *, split: str, scored_on: str = "test") -> Roles:
    """Test on a fifth of the beats (`"beat"`), on every third person (`"patient"`) or on DS2.

    No run's seed moves a beat, and the first two splits have the same validation beats, so a beat
    that was tuned on is never tested on. Only `"ds2"` depends on `scored_on`.
    """
    if split == "ds2":
        return _ds2_roles(beats, tuning=scored_on == "validation")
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
    return _roles(training=rest[~tested], validation=validation, test=rest[tested])


def has_ds2(beats: Beats) -> bool:
    """Whether the beats include all the records of DS1 and DS2."""
    return not _lacking(beats)


def _lacking(beats: Beats) -> list[int]:
    present = set() if beats.records is None else set(np.unique(beats.records))
    return sorted(record for record in DS1 + DS2 if str(record) not in present)


def _ds2_roles(beats: Beats, *, tuning: bool) -> Roles:
    """Tuning holds out some of DS1's people. A test trains on all of DS1, as the papers do."""
    if lacking := _lacking(beats):
        raise InputError(
            f"split ds2 needs MIT-BIH's {len(DS1 + DS2)} records without pacing, and the data "
            f"lacks {len(lacking)}, such as {lacking[0]}"
        )
    records = np.asarray(beats.records)

    def beats_of(names: Iterable[int]) -> NDArray[np.int64]:
        rows = np.flatnonzero(np.isin(records, [str(name) for name in names]))
        return np.random.default_rng(0).permutation(rows)

    held_out = DS1_VALIDATION if tuning else ()
    training = beats_of(set(DS1) - set(held_out))
    return _roles(training=training, validation=beats_of(held_out), test=beats_of(DS2))


def _roles(
    *, training: NDArray[np.int64], validation: NDArray[np.int64], test: NDArray[np.int64]
) -> Roles:
    public, clients = np.split(training, [min(MOST_PUBLIC_BEATS, len(training) // 10)])
    return Roles(clients=clients, public=public, validation=validation, test=test)
