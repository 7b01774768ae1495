"""Keys that a user names, outright or by pattern."""

from collections.abc import Collection
from fnmatch import fnmatchcase


def named_and_left_out(
    argument: str, patterns: tuple[str, ...], keys: Collection[str]
) -> tuple[set[str], set[str]]:
    """The keys that plain patterns match, and those that patterns after "!" match."""
    named: set[str] = set()
    left_out: set[str] = set()
    for text in patterns:
        pattern = text.removeprefix("!")
        found = {key for key in keys if key == pattern or fnmatchcase(key, pattern)}
        if not found:
            raise ValueError(f"{argument} has {pattern!r}, which matches none of {list(keys)}")
        (named if pattern == text else left_out).update(found)
    return named, left_out
