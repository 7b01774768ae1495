"""The sampler's chances, against mpmath's."""

import math
from bisect import bisect_left

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from shuffle_fl._core import poisson
from shuffle_fl._core.coins import SeededCoins, SystemCoins
from shuffle_fl._core.poisson import MAX_MEAN, MIN_MEAN, Hat

LARGEST = MAX_MEAN - 0.37


def exact_log(count, mean):
    with mpmath.workdps(50):
        return count * mpmath.log(mean) - mpmath.mpf(mean) - mpmath.loggamma(count + 1)


def our_log(count, mean):
    with np.errstate(all="ignore"):
        return poisson.log_chance(np.array([float(count)]), np.array([mean]))[0]


@given(st.floats(math.log(MIN_MEAN), math.log(LARGEST)), st.floats(-12, 12))
def test_log_chances_at_any_mean(log_mean, deviations):
    mean = math.exp(log_mean)
    count = max(0, round(mean + deviations * math.sqrt(mean)))
    assert abs(our_log(count, mean) - exact_log(count, mean)) < 1e-10


@pytest.mark.parametrize("mean", [MIN_MEAN, 37.5, 2.5e5, LARGEST])
def test_log_chances_where_the_formulas_meet(mean):
    spread = np.linspace(-12, 12, 49) * math.sqrt(mean)
    for count in {max(0, round(mean + each)) for each in spread}:
        assert abs(our_log(count, mean) - exact_log(count, mean)) < 1e-10
    assert our_log(-1, mean) == -math.inf


def test_the_usual_formula_would_not_do():
    counts = [round(LARGEST) + step for step in range(20)]
    usual = [k * math.log(LARGEST) - LARGEST - math.lgamma(k + 1) for k in counts]
    assert max(abs(u - exact_log(k, LARGEST)) for u, k in zip(usual, counts, strict=True)) > 1e-5


def trial(mean, word, level):
    """The shipped code's candidate for these two random words, and whether it is taken."""
    count = np.empty(1, np.int64)
    with np.errstate(all="ignore"):
        refused = poisson._try_each(np.array([mean]), count, lambda _: np.array([word, level]))
    return int(count[0]), not len(refused)


def first_where(is_true):
    return 1 + bisect_left(range(1, 2**63 - 1), True, key=is_true)


@pytest.mark.parametrize("deviations", [-5, -3, -1.3, -0.2, 0.01, 0.7, 2, 4, 5])
def test_the_share_of_all_random_words_that_gives_a_count_at_the_largest_mean(deviations):
    count, sign = round(LARGEST + deviations * math.sqrt(LARGEST)), 1 if deviations > 0 else -1
    ends = [
        first_where(lambda word, to=to: sign * trial(LARGEST, sign * word, 0)[0] <= to)
        for to in (sign * count, sign * count - 1)
    ]
    taken = first_where(lambda level: not trial(LARGEST, sign * sum(ends) // 2, level)[1])
    one_trial = mpmath.mpf(ends[1] - ends[0]) / 2**64 * taken / 2**63
    # Every count has the same factor, the chance that a trial succeeds at all.
    success = 1 / (poisson._ROOM * (1.1239 + 1.1328 / (0.931 + 2.53 * math.sqrt(LARGEST) - 3.4)))
    assert abs(one_trial / success / mpmath.exp(exact_log(count, LARGEST)) - 1) < 1e-9


def hat_and_squeeze_margins():
    edge, sign = np.tile(np.linspace(1e-4, 0.5, 3000), 2), np.repeat([1.0, -1.0], 3000)
    most, least = 0, math.inf
    for mean in [*np.linspace(MIN_MEAN, 60, 400), *np.geomspace(60, MAX_MEAN, 100)]:
        means = np.full(len(edge), mean)
        hat = Hat.over(means)
        with np.errstate(all="ignore"):
            counts = np.floor(mean + hat.offset(edge, sign))
            taken = np.exp(poisson.log_chance(counts, means)) * hat.stretch(edge)
        squeeze = hat.squeeze(edge)
        most, least = (
            max(most, taken.max()),
            min(least, (taken / (squeeze + 1e-300))[squeeze > 0].min()),
        )
    return most, least


def test_the_hat_is_above_and_the_squeeze_below_at_every_mean(monkeypatch):
    most, least = hat_and_squeeze_margins()
    assert most < 0.998 and least > 1.002
    monkeypatch.setattr(poisson, "_ROOM", 1.0)
    most, least = hat_and_squeeze_margins()
    assert most > 1 > least


@pytest.mark.parametrize("coins", [SeededCoins(0), SystemCoins()], ids=["seeded", "system"])
@pytest.mark.parametrize("mean", [MIN_MEAN, 123.45, 1e7 + 0.5, LARGEST])
def test_draws_follow_the_distribution(coins, mean):
    draws = coins.poisson(np.full(300_000, mean))
    cuts = np.unique(np.round(mean + np.linspace(-3, 3, 25) * math.sqrt(mean)))
    chances = np.diff(stats.poisson.cdf(cuts, mean), prepend=0, append=1)
    seen = np.bincount(np.searchsorted(cuts, draws), minlength=len(chances))
    assert stats.chisquare(seen, chances * len(draws)).pvalue > 1e-7


def test_each_draw_has_its_own_mean():
    means = np.tile([20.0, 1e10], 40_000)
    assert (np.abs(SeededCoins(1).poisson(means) - means) < 7 * np.sqrt(means)).all()


@pytest.mark.parametrize("mean", [MIN_MEAN / 2, 2 * MAX_MEAN, math.nan, -1.0])
def test_a_mean_that_it_cannot_serve_is_refused(mean):
    with pytest.raises(ValueError, match="Poisson means"):
        SystemCoins().poisson(np.array([100.0, mean]))
