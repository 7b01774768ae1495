import subprocess
import sys

import numpy as np
import pytest
from dp_accounting import get_sigma_gaussian

from shuffle_fl import epsilon, private_mean

ROWS = np.random.default_rng(0).beta(1, 3, (4000, 10))
BUDGET = {"epsilon": 1.0, "delta": 1e-6}


def mean(rows=ROWS, **arguments):
    return private_mean(rows, **{**BUDGET, "bounds": (0, 1), **arguments})


def measured_mse(rows, truth, runs, **arguments):
    return np.mean(
        [np.sum((mean(rows, seed=s, **arguments).mean - truth) ** 2) for s in range(runs)]
    )


def test_the_result_states_the_accountants_epsilon():
    result = mean(t=7, k=3)
    spent = epsilon(clients=4000, gamma=result.gamma, k=3, reports=7, delta=1e-6)
    assert 0.99 < result.epsilon == spent <= 1
    assert (result.t, result.k, result.clients, result.delta) == (7, 3, 4000, 1e-6)


def test_the_prediction_is_exact_for_the_worst_data_and_ignores_the_data():
    worst = np.random.default_rng(1).choice([-3.0, 5.0], (4000, 60))
    predicted = mean(worst, bounds=(-3, 5)).predicted_mse
    assert predicted == mean(0 * worst, bounds=(-3, 5)).predicted_mse
    assert measured_mse(worst, worst.mean(0), 300, bounds=(-3, 5)) == pytest.approx(predicted, 0.05)


@pytest.mark.parametrize("t", [1, 2000])
def test_the_prediction_bounds_the_error_under_a_norm(t):
    rows = np.tile(np.random.default_rng(2).normal(size=64), (2000, 1))
    arguments = {"bounds": None, "clipping_norm": 2.0, "t": t, "k": 3}
    error = measured_mse(rows, 2 * rows[0] / np.linalg.norm(rows[0]), 100, **arguments)
    assert 0.3 < error / mean(rows, **arguments).predicted_mse < 1.1


def test_auto_t_is_the_least_within_15_percent_of_a_trusted_server():
    trusted = 10 * 10 * (get_sigma_gaussian(1.0, 1e-6) / 4000) ** 2
    auto = mean(t="auto", seed=0)
    assert auto.predicted_mse <= 1.15 * trusted < mean(t=auto.t - 1, k=1, seed=0).predicted_mse
    assert measured_mse(ROWS, ROWS.mean(0), 150, t="auto") < 1.3 * trusted
    assert mean(t="auto", max_t=50).t == 50


@pytest.mark.parametrize("t", [1, 100])
def test_auto_k_is_the_largest_within_1_percent_of_the_best(t):
    errors = {k: mean(k=k, t=t).predicted_mse for k in range(1, 16)}
    assert mean(t=t).k == max(k for k in errors if errors[k] <= 1.01 * min(errors.values()))


def test_fourier_truncation_helps_smooth_rows():
    rows = np.tile(0.5 + 0.3 * np.sin(2 * np.pi * np.arange(200) / 200), (4000, 1))
    assert measured_mse(rows, rows[0], 10, m=3) < measured_mse(rows, rows[0], 10) / 5


@pytest.mark.parametrize("m", [None, 1])
def test_entries_are_clamped_to_the_bounds(m):
    rows = np.tile([[9.0, 9.0], [0.0, 0.0]], (2000, 1))
    np.testing.assert_allclose(mean(rows, t=100, m=m, seed=0).mean, 0.5, atol=0.02)


def test_only_a_seed_repeats_a_run():
    np.testing.assert_array_equal(mean(m=4, seed=3).mean, mean(m=4, seed=3).mean)
    np.random.seed(0)  # noqa: NPY002
    first = mean().mean
    np.random.seed(0)  # noqa: NPY002
    assert not np.array_equal(first, mean().mean)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"rows": [[1, np.nan]]}, "row 0"),
        ({"rows": np.vstack([ROWS, np.full(10, np.inf)])}, "row 4000"),
        ({"rows": [[1, 1], [1, np.inf]], "m": 1}, "row 1"),
        ({"rows": [[1, 2], [3]]}, "rows"),
        ({"rows": np.zeros((0, 3))}, "rows"),
        ({"rows": [["1"]]}, "rows"),
        ({"rows": np.ma.masked_equal([[1, 2]], 2)}, "masked"),
        ({"bounds": None}, "bounds or clipping_norm"),
        ({"clipping_norm": 1}, "bounds or clipping_norm"),
        ({"bounds": (1, 1)}, "bounds"),
        ({"bounds": (0, np.inf)}, "bounds"),
        ({"bounds": None, "clipping_norm": np.nan}, "clipping_norm"),
        ({"m": 11}, "^m "),
        ({"t": "lots"}, "^t "),
        ({"t": "many", "k": 3}, "takes no k"),
        ({"t": "many", "spread": "auto"}, "takes no spread"),
        ({"t": "many", "accountant": "paper"}, "accountant"),
        ({"t": "many", "rows": [[1, 1], [1, np.nan]]}, "row 1"),
        ({"k": 0}, "^k "),
        ({"seed": -1}, "seed"),
        ({"accountant": "rdp"}, "accountant"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        mean(**arguments)


def test_the_top_level_names_need_neither_flower_nor_torch():
    code = (
        "from shuffle_fl import *; import sys; sys.exit(bool({'flwr', 'torch'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
