import math

import numpy as np
import pytest
from scipy.stats import binom, binomtest

from shuffle_fl._tools.distinguish import best_event, epsilon_lower_bound


def test_bound_is_clopper_pearson_less_delta():
    low = binomtest(300, 1000).proportion_ci(0.9).low
    high = binomtest(20, 1000).proportion_ci(0.9).high
    bound = epsilon_lower_bound(300, 20, trials=1000, delta=0.1, confidence=0.9)
    assert bound == pytest.approx(math.log((low - 0.1) / high))


@pytest.mark.parametrize(("likely", "unlikely"), [(0, 0), (100, 100), (0, 100)])
def test_no_evidence_gives_zero(likely, unlikely):
    assert epsilon_lower_bound(likely, unlikely, trials=100, delta=1e-6, confidence=0.95) == 0


@pytest.mark.parametrize(("q", "delta"), [(0.01, 1e-6), (0.2, 1e-6), (0.01, 0.2)])
def test_a_tight_mechanism_is_rarely_accused(q, delta):
    hits = np.arange(301)
    bounds = epsilon_lower_bound(hits[:, None], hits, trials=300, delta=delta, confidence=0.8)
    chances = np.outer(binom.pmf(hits, 300, math.e * q + delta), binom.pmf(hits, 300, q))
    assert 0 < chances[bounds > 1].sum() <= 0.2


def test_finds_the_one_telling_tail():
    scores = np.random.default_rng(0).normal(size=(2, 2000, 3))
    scores[:, :, 0] = np.nan
    scores[1, :100, 2] = 10
    event = best_event(scores, delta=1e-6, confidence=0.95)
    assert (event.kind, event.side) == (2, 1)
    assert event.hits(scores) == pytest.approx((100, 0), abs=2)
