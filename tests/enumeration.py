"""The exact distribution of shipped code's output, found by following every fall of its coins."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import stats

from shuffle_fl._core.coins import spread_evenly

DELTAS = (0.1, 0.01, 1e-3, 1e-6)


class _Uniform(np.ndarray):
    """Uniform draws are only ever compared with a chance, which is when they fall."""

    def __array_finalize__(self, source):
        self.coins = getattr(source, "coins", None)

    def __lt__(self, chance):
        chances = np.clip(np.nan_to_num(np.broadcast_to(chance, self.shape)), 0, 1)
        falls = [self.coins.choose([1 - p, p]) for p in chances.ravel().tolist()]
        return np.array(falls, bool).reshape(self.shape)


class _ScriptedCoins:
    def __init__(self, script):
        self.script, self.taken, self.forks, self.chance = script, [], [], 1.0

    def choose(self, chances):
        if len(self.taken) < len(self.script):
            choice = self.script[len(self.taken)]
        else:
            choice, *others = np.flatnonzero(chances).tolist()
            self.forks += [[*self.taken, other] for other in others]
        self.taken.append(choice)
        self.chance *= chances[choice]
        return choice

    def uniform(self, size):
        draws = np.full(size, np.nan).view(_Uniform)
        draws.coins = self
        return draws

    def below(self, bound, size):
        return np.array([self.choose([1 / bound] * bound) for _ in range(size)], np.int64)

    def binomial(self, trials, chance):
        pairs = np.broadcast(trials, chance)
        draws = [self.choose(stats.binom.pmf(np.arange(n + 1), n, p)) for n, p in pairs]
        return np.array(draws, np.int64).reshape(pairs.shape)

    def scatter(self, number, bins):
        return spread_evenly(np.array([number]), bins, self)[0]


def distribution(run):
    """The chance of each multiset of cells, when `run(coins)` returns reports or None."""
    chances, scripts = defaultdict(float), [[]]
    while scripts:
        coins = _ScriptedCoins(scripts.pop())
        reports = run(coins)
        chances[() if reports is None else tuple(sorted(reports.listed().tolist()))] += coins.chance
        scripts += coins.forks
    assert abs(sum(chances.values()) - 1) < 1e-9
    return chances


def shuffled(*senders):
    """The distribution of independent senders' reports, merged."""
    return _product(senders, lambda parts: tuple(sorted(itertools.chain(*parts))))


def side_by_side(*releases):
    """The distribution of independent releases that are all seen."""
    return _product(releases, tuple)


def _product(distributions, join):
    chances = defaultdict(float)
    for parts in itertools.product(*(each.items() for each in distributions)):
        outcomes, weights = zip(*parts, strict=True)
        chances[join(outcomes)] += float(np.prod(weights))
    return chances


def distance(first, second):
    return sum(abs(first.get(key, 0) - second.get(key, 0)) for key in {*first, *second})


def delta_between(first, second, epsilon):
    factor = np.exp(epsilon)
    return sum(max(0, chance - factor * second.get(key, 0)) for key, chance in first.items())


def worst_excess(views, epsilon_at):
    """The largest ratio of a true delta to the claimed one, between any two of the `views`."""
    claims = {delta: epsilon_at(delta) for delta in DELTAS}
    return max(
        delta_between(first, second, claim) / delta
        for first, second in itertools.permutations(views, 2)
        for delta, claim in claims.items()
    )
