"""Sampled Gaussian rounds, against a closed form and at the ends of what a plan may say."""

import math

import mpmath
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shuffle_fl._core.gaussian import gaussian_epsilon


def delta_of_one_round(epsilon, noise, rate):
    """For removing a person, whose loss is a threshold on the output."""
    with mpmath.workdps(150):
        inner = mpmath.log1p(mpmath.expm1(epsilon) / rate)
        above, below = (mpmath.ncdf(sign / (2 * noise) - inner * noise) for sign in (1, -1))
        return rate * (above - mpmath.exp(inner) * below)


def one_round(noise, rate, delta):
    return gaussian_epsilon(noise=noise, rounds=1, sample_rate=rate, beside=0.0, delta=delta)


@given(st.floats(-5, 16), st.floats(-20, 0), st.floats(-230, -3))
def test_epsilon_is_never_too_low(log_noise, log_rate, log_delta):
    noise, rate, delta = map(math.exp, (log_noise, log_rate, log_delta))
    assert delta_of_one_round(one_round(noise, rate, delta), noise, rate) <= delta


@pytest.mark.parametrize(("noise", "rate"), [(0.7, 0.01), (2.0, 0.3), (30.0, 1.0)])
def test_it_is_tight_at_usual_settings(noise, rate):
    assert delta_of_one_round(0.995 * one_round(noise, rate, 1e-6), noise, rate) > 1e-6


def test_a_loss_below_the_rounding_is_not_taken_for_none():
    assert one_round(1e5, 1e-9, 1e-100) > 0
