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


def site_sizes(people: int, *, sites: int, uneven: bool) -> list[int]:
    """Share `people` out, with at least one at each site."""
    if sites > people:
        raise InputError(f"sites must be at most {people:,}, the number of patients")
    if not uneven:
        return [len(range(site, people, sites)) for site in range(sites)]
    shares = np.cumsum(np.geomspace(1, LARGEST_OVER_SMALLEST, sites))
    ends = np.rint(shares / shares[-1] * (people - sites))
    return [1 + int(size) for size in np.diff(ends, prepend=0)]


def assign_sites(labels: Indices, *, sites: int, uneven: bool) -> list[Indices]:
    """Return each site's rows. Uneven sites differ in size, and in their share of each class."""
    left, sizes = np.arange(len(labels)), site_sizes(len(labels), sites=sites, uneven=uneven)
    if not uneven:
        return np.split(left, np.cumsum(sizes)[:-1])
    random, members = np.random.default_rng(0), []
    for size in sizes:
        appeal = random.lognormal(0, 0.8, len(CLASSES))[labels[left]]
        members.append(random.choice(left, size, replace=False, p=appeal / appeal.sum()))
        left = np.setdiff1d(left, members[-1])
    return members
