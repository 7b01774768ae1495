"""Where a client's coins come from."""

import math
import os
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

from .._util import checks as check
from .._util.arrays import Floats, Ints
from . import poisson


class Coins(Protocol):
    """The draws that the randomizer makes."""

    def uniform(self, size: int) -> Floats:
        """Multiples of 2^-53 in [0, 1), so that `uniform < p` has a chance of at least p."""

    def below(self, bound: int, size: int) -> Ints:
        """Uniform integers in [0, bound)."""

    def binomial(self, trials: Ints, chance: Floats | float) -> Ints:
        """One binomial draw for each entry of `trials`."""

    def scatter(self, number: int, bins: int) -> Ints:
        """The counts of `number` uniform draws from `bins` bins."""

    def poisson(self, means: Floats) -> Ints:
        """One Poisson draw for each mean."""


class SystemCoins:
    """Every draw comes from the operating system. There is no state to seed, copy or fork."""

    def uniform(self, size: int) -> Floats:
        return (np.frombuffer(os.urandom(8 * size), np.uint64) >> np.uint64(11)) * 2.0**-53

    def below(self, bound: int, size: int) -> Ints:
        word = np.dtype(np.min_scalar_type(min(16 * bound, 2**63)))
        span = 2 ** (8 * word.itemsize)
        draws = np.frombuffer(os.urandom(word.itemsize * size), word)
        values = draws.astype(np.uint64) % np.uint64(bound)
        # Words past the last whole multiple of `bound` would favour small values.
        biased = np.flatnonzero(draws > word.type(span - span % bound - 1))
        if len(biased):
            values[biased] = self.below(bound, len(biased))
        return values.astype(np.int64)

    def binomial(self, trials: Ints, chance: Floats | float) -> Ints:
        from scipy.stats import binom  # slow to import, and only needed when t is large

        quantiles = 1 - self.uniform(trials.size).reshape(trials.shape)
        draws = binom.ppf(np.minimum(quantiles, 1 - 2.0**-53), trials, chance)
        return np.asarray(draws).astype(np.int64)

    def scatter(self, number: int, bins: int) -> Ints:
        """Given their sum, Poisson counts are those of that many uniform draws. So draw counts
        that fall a little short, and add the rest one by one."""
        mean = max(number - 2 * math.sqrt(number), 0) / bins
        reach = 10 * math.sqrt(mean) + 30  # the tails past it are far below 2^-53
        values = np.arange(max(0, int(mean - reach)), int(mean + reach), dtype=np.int64)
        chances = np.cumprod(np.append(1.0, mean / values[1:]))
        steps = np.cumsum(chances)[:-1] / chances.sum()
        while True:
            counts = values[np.searchsorted(steps, self.uniform(bins), side="right")]
            if (rest := number - int(counts.sum())) >= 0:
                return counts + np.bincount(self.below(bins, rest), minlength=bins)

    def poisson(self, means: Floats) -> Ints:
        """From a cipher with a fresh key of the system's, which is several times faster."""
        stream = Cipher(algorithms.ChaCha20(os.urandom(32), bytes(16)), None).encryptor()
        return poisson.draw(
            means, lambda size: np.frombuffer(stream.update(bytes(8 * size)), "<i8")
        )


class SeededCoins:
    """Repeatable draws for simulations. Whoever knows the seed can undo the noise."""

    def __init__(self, *entropy: int) -> None:
        self._generator = np.random.default_rng(entropy)

    def uniform(self, size: int) -> Floats:
        return self._generator.random(size)

    def below(self, bound: int, size: int) -> Ints:
        return self._generator.integers(bound, size=size)

    def binomial(self, trials: Ints, chance: Floats | float) -> Ints:
        return np.asarray(self._generator.binomial(trials, chance))

    def scatter(self, number: int, bins: int) -> Ints:
        return self._generator.multinomial(number, np.full(bins, 1 / bins))

    def poisson(self, means: Floats) -> Ints:
        raw = self._generator.bit_generator.random_raw
        return poisson.draw(means, lambda size: raw(size).view(np.int64))


def coins_for(seed: int | None, stream: Sequence[int] = ()) -> Coins:
    """Return the system's coins, or with a seed an independent repeatable stream."""
    if seed is None:
        return SystemCoins()
    return SeededCoins(check.whole("seed", seed, least=0), *stream)


def spread_evenly(totals: Ints, bins: int, coins: Coins) -> Ints:
    """Throw each total into `bins` equal bins: a multinomial draw, by halving the bins."""
    counts = totals.reshape(-1, 1)
    widths = np.array([bins])
    while len(widths) < bins:
        wide = widths > 1
        left_widths = widths[wide] // 2
        left = coins.binomial(counts[:, wide], left_widths / widths[wide])
        # All bins are alike, so their order does not matter.
        counts = np.hstack([counts[:, ~wide], left, counts[:, wide] - left])
        widths = np.concatenate([widths[~wide], left_widths, widths[wide] - left_widths])
    return counts
