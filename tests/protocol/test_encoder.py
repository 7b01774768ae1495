import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from shuffle_fl._core.coins import SeededCoins
from shuffle_fl._protocol.analyzer import decode, predicted_mse
from shuffle_fl._protocol.encoder import encode
from shuffle_fl._protocol.wire import Unpacker, pack, upload_bytes
from tests.flower import plan_for


def round_trip(rows, plan, coins):
    return decode(encode([rows], plan, 1, coins), plan, 1)


def bounded(row, dtype=np.float64, **geometry):
    plan = plan_for((("w", (len(row),)),), geometry=geometry, t=10**7, rounds=1, gamma=0.01)
    return round_trip(np.array([row], dtype), plan, SeededCoins(0))


@pytest.mark.parametrize(
    ("row", "geometry", "expected"),
    [
        ([3, -4], {}, [0.6, -0.8]),
        ([0.3, -0.4], {}, [0.3, -0.4]),
        ([0.3, -0.4], {"normalize": True}, [0.6, -0.8]),
        ([3, -1], {"norm": "l1"}, [0.75, -0.25]),
        ([0.3, -0.1], {"norm": "l1", "normalize": True}, [0.75, -0.25]),
        ([3, -0.5], {"norm": "linf"}, [1, -0.5]),
        ([0.2, -0.1], {"norm": "linf", "normalize": True}, [1, -0.5]),
        ([0, 0], {"normalize": True}, [0, 0]),
        ([3e300, -4e300], {}, [0.6, -0.8]),
        ([3e-300, -4e-300], {"normalize": True}, [0.6, -0.8]),
        ([np.nan, 1e6], {}, [0, 0]),
        ([np.inf, 0.5], {"norm": "linf"}, [0, 0]),
        ([1.7e308, 1.7e308], {"norm": "linf"}, [1, 1]),
        # Clipping before truncating would leave almost nothing of the mean.
        ([100.4, -99.6, 100.4, -99.6], {"m": 1}, [0.4] * 4),
        ([1e308] * 4, {"m": 1}, [0.5] * 4),
    ],
)
def test_bounding(row, geometry, expected):
    np.testing.assert_allclose(bounded(row, **geometry), expected, atol=0.004)


def test_float32_norms_do_not_overflow():
    np.testing.assert_allclose(bounded([3e38, 3e38], np.float32), [0.5**0.5] * 2, atol=0.004)


def test_a_large_block_of_one_coordinate_reports_gives_the_clipped_mean():
    rows = np.zeros((900_000, 7), np.float32)
    rows[0::3, :2], rows[1::3, 5], rows[2::3, 0] = [3, -4], 0.6, np.nan
    plan = plan_for((("w", (7,)),), geometry={"coordinate_clip": 3}, t=1, k=9, gamma=0.01)
    expected = np.array([0.6, -0.8, 0, 0, 0, 0.6, 0]) / 3
    np.testing.assert_allclose(round_trip(rows, plan, SeededCoins(0)), expected, atol=0.005)


@pytest.mark.parametrize(
    ("clients", "t", "k"), [(3, 1, 1), (10, 3, 3), (1000, 1, 5), (4, 400, 2)], ids=str
)
def test_unbiased_and_within_the_predicted_error_with_few_or_many_reports(clients, t, k):
    plan = plan_for((("w", (8,)),), geometry={"norm": "linf"}, k=k, t=t, gamma=0.3)
    coins, trials = SeededCoins(clients), 2500
    lopsided = np.tile([1.0, -1, 0.9, 0.3, 0, -0.5, 1, 1], (clients, 1))
    mse = predicted_mse(plan, clients)
    estimates = np.array([round_trip(lopsided, plan, coins) for _ in range(trials)])
    assert np.abs(estimates.mean(axis=0) - lopsided[0]).max() < 4 * np.sqrt(mse / 8 / trials)

    # At the corners of the box the prediction is exact, but for a share of at most 1 / d.
    corners = np.where(np.arange(clients) % 2, 1.0, -1.0)[:, None] * np.ones(8)
    errors = [round_trip(corners, plan, coins) - corners.mean(axis=0) for _ in range(trials)]
    assert 0.86 < np.square(errors).sum(axis=1).mean() / mse < 1.03


@given(
    arrays(np.float32, (3, 7), elements=st.floats(width=32)),
    st.sampled_from(["l2", "l1", "linf"]),
    st.booleans(),
    st.sampled_from([None, 3]),
    st.sampled_from([1, 5, 1000]),
    st.integers(1, 15),
)
def test_any_input_gives_valid_reports_of_one_length(rows, norm, normalize, m, t, k):
    geometry = {"norm": norm, "normalize": normalize, "m": m}
    plan = plan_for((("w", (7,)),), geometry=geometry, t=t, k=k)
    before = rows.copy()
    with np.errstate(all="raise"):
        payload = pack(encode([rows], plan, 1, SeededCoins(0)), plan, 1)
    assert len(payload) == upload_bytes(plan, 3)
    assert np.isfinite(decode(Unpacker(plan, 1, max_clients=3)(payload), plan, 1)).all()
    np.testing.assert_array_equal(rows, before)
