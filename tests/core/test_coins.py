"""The system's coins cannot be seeded, so each check fails by chance once in 10^9 runs."""

import os

import numpy as np
import pytest
from scipy import stats

from shuffle_fl._core.coins import SeededCoins, SystemCoins, spread_evenly

CHANCE = 1e-9


def test_uniform():
    assert stats.kstest(SystemCoins().uniform(100_000), "uniform").pvalue > CHANCE


@pytest.mark.parametrize("bound", [2, 15, 16, 17, 1000])
def test_below_has_no_modulo_bias(bound):
    counts = np.bincount(SystemCoins().below(bound, 2_000_000), minlength=bound)
    assert len(counts) == bound
    assert stats.chisquare(counts).pvalue > CHANCE


def test_binomial():
    draws = SystemCoins().binomial(np.full(50_000, 6), 0.4)
    expected = 50_000 * stats.binom.pmf(np.arange(7), 6, 0.4)
    assert stats.chisquare(np.bincount(draws), expected).pvalue > CHANCE


@pytest.mark.parametrize("byte", [b"\x00", b"\xff"])
def test_binomial_stays_in_range_at_the_extremes(byte, monkeypatch):
    monkeypatch.setattr(os, "urandom", lambda size: byte * size)
    draws = SystemCoins().binomial(np.array([0, 0, 5, 5, 5]), np.array([0, 0.5, 0, 1, 0.5]))
    assert draws[:4].tolist() == [0, 0, 0, 5]
    assert 0 <= draws[4] <= 5


@pytest.mark.parametrize("bins", [1, 2, 7, 12])
def test_spread_evenly_is_multinomial(bins):
    counts = spread_evenly(np.full(40_000, 30), bins, SeededCoins(0))
    assert (counts.sum(axis=1) == 30).all()
    exact = stats.multinomial(30, np.full(bins, 1 / bins))
    np.testing.assert_allclose(counts.mean(axis=0), exact.mean(), atol=0.05)
    np.testing.assert_allclose(np.cov(counts.T), exact.cov(), atol=0.15)


@pytest.mark.parametrize(("number", "bins"), [(3, 2), (9, 2), (400, 3), (10**7, 2)])
@pytest.mark.parametrize("coins", [SystemCoins(), SeededCoins(0)], ids=["system", "seeded"])
def test_scatter_is_multinomial(coins, number, bins):
    counts = np.array([coins.scatter(number, bins) for _ in range(2000)])
    assert (counts.sum(axis=1) == number).all()
    exact = stats.binom(number, 1 / bins)
    edges = np.unique(exact.ppf([0.03, 0.15, 0.5, 0.85, 0.97]).clip(max=number - 1))
    expected = 2000 * np.diff([0, *exact.cdf(edges), 1])
    observed = np.bincount(np.searchsorted(edges, counts[:, 0]), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > CHANCE


def test_the_systems_scatter_over_many_bins():
    counts = SystemCoins().scatter(10**6, 50_000)
    assert CHANCE < stats.chisquare(counts).pvalue < 1 - CHANCE
