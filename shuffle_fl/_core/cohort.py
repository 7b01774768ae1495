"""How many people a release hides a person among, when sites answer for them."""

from collections.abc import Collection


def cohort_of_sites(sizes: Collection[int]) -> int:
    """Everyone but the largest site, which knows its own coins and could subtract its reports.

    A single site counts itself, since no other site's reports are in the release.
    """
    return sum(sizes) - (max(sizes) if len(sizes) > 1 else 0)


def cohort_against_two(min_cohort: int, sizes: Collection[int]) -> int:
    """What is left of `min_cohort` when the two largest of three or more sites pool their coins.

    A person always has the others at their own site.
    """
    ordered = sorted(sizes)
    return max(min_cohort - ordered[-2], ordered[0])
