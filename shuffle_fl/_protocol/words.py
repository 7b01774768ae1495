"""Signed numbers modulo a word of 1 to 8 bytes, as t="many" sends and masks its differences.

In memory a word is the low end of a wider unsigned number. Whatever lies above it is ignored, so
sums may wrap freely.
"""

import math

import numpy as np

from .._core.shuffle import Reports
from .._util.arrays import Ints
from .many_plan import ManyPlan


class WrongTotal(ValueError):
    """An unmasked sum that honest nodes would not have sent."""


def carrier(word: int) -> np.dtype[np.integer]:
    return np.dtype(f"<u{next(size for size in (1, 2, 4, 8) if size >= word)}")


def to_bytes(numbers: Ints, word: int) -> bytes:
    """Little-endian, and wrapped: no value raises."""
    wide = np.ascontiguousarray(numbers.astype(carrier(word), copy=False))
    return np.ndarray((len(wide),), f"V{word}", wide, 0, (wide.itemsize,)).tobytes()


def from_bytes(raw: bytes, word: int, count: int, offset: int = 0) -> Ints:
    """A read-only view of `count` words."""
    dtype = carrier(word)
    if len(raw) < offset + (count - 1) * word + dtype.itemsize:
        raw += bytes(dtype.itemsize - word)
    return np.ndarray((count,), dtype, raw, offset, (word,))


def signed(words: Ints, word: int) -> Ints:
    numbers, spare = words.astype(np.uint64), 64 - 8 * word
    numbers <<= np.uint64(spare)
    result = numbers.view(np.int64)
    result >>= spare
    return result


def is_too_long(differences: Ints, longest: float) -> bool:
    values = differences.astype(np.float64)
    return math.sqrt(values @ values) > longest


def to_mask(reports: Reports, plan: ManyPlan) -> Ints:
    """The differences and then a zero, which shows whether the masks cancelled."""
    words = np.zeros(len(reports.values) + 1, carrier(plan.word))
    words[:-1] = reports.values
    return words


def unmasked(total: Ints, plan: ManyPlan, server_round: int, people: int) -> Reports:
    numbers = signed(total, plan.word)
    if numbers[-1] or is_too_long(numbers[:-1], plan.longest(people, server_round)):
        raise WrongTotal(f"the unmasked sum is not one that {people:,} clients could have sent")
    return Reports(people, numbers[:-1], counted=True)
