"""Give each person one role, and each patient one site. The draws are the same in every run."""

from dataclasses import dataclass

import numpy as np

from .recording import CLASSES, Indices, InputError

# Of the challenge's 8,528 people, and in proportion for other data. The rest are for testing.
EVERYONE, AT_SITES, PUBLIC = 8_528, 6_000, 1_000
FEWEST = 40
LARGEST_OVER_SMALLEST = 4


@dataclass(frozen=True)
class Roles:
    """Row numbers. The public people are for scaling and tuning."""

    patients: Indices
    public: Indices
    test: Indices


def assign_roles(count: int) -> Roles:
    """Split `count` people, without looking at their data."""
    if count < FEWEST:
        raise InputError(f"data: {count} recordings are too few to split; it takes {FEWEST}")
    ends = [count * share // EVERYONE for share in (AT_SITES, AT_SITES + PUBLIC)]
    return Roles(*np.split(np.random.default_rng(0).permutation(count), ends))


def assign_sites(labels: Indices, *, sites: int, uneven: bool) -> list[Indices]:
    """Return each site's rows. Uneven sites differ in size, and in their share of each class."""
    if sites > len(labels):
        raise InputError(f"sites must be at most {len(labels):,}, the number of patients")
    left = np.arange(len(labels))
    if not uneven:
        return np.array_split(left, sites)
    shares = np.cumsum(np.geomspace(1, LARGEST_OVER_SMALLEST, sites))
    sizes = 1 + np.diff(np.rint(shares / shares[-1] * (len(labels) - sites)), prepend=0)
    random, members = np.random.default_rng(0), []
    for size in sizes.astype(int):
        appeal = random.lognormal(0, 0.8, len(CLASSES))[labels[left]]
        members.append(random.choice(left, size, replace=False, p=appeal / appeal.sum()))
        left = np.setdiff1d(left, members[-1])
    return members
