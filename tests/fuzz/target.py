"""A parser as a function of bytes, with valid inputs to start from.

It may raise ValueError and nothing else, and asserts what must hold of whatever it accepts.
"""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    run: Callable[[bytes], None]
    seeds: list[bytes]

    def __call__(self, data):
        """Returns whether the input was accepted."""
        try:
            self.run(data)
        except ValueError:
            return False
        return True


def by_first_byte(run, seed, plans):
    def choosing(data):
        run(plans[(data or b"\0")[0] % len(plans)], data[1:])

    return Target(choosing, [bytes([n]) + seed(plan) for n, plan in enumerate(plans)])
