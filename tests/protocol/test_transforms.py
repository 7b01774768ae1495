import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from shuffle_fl._protocol import fourier, rotation

RANDOM = np.random.default_rng(0)


def real_dft_basis(d):
    angles = 2 * np.pi * np.arange(d) / d
    rows = [np.ones(d)]
    for frequency in range(1, d // 2 + 1):
        rows += [np.cos(frequency * angles), -np.sin(frequency * angles)]
    basis = np.array(rows[:d])
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


@given(st.integers(2, 40), st.data())
def test_truncation_projects_on_the_lowest_frequencies(d, data):
    m = data.draw(st.integers(1, d - 1))
    rows, basis = RANDOM.normal(size=(3, d)), real_dft_basis(d)[:m]
    bands = fourier.bands_for((("w", (d,)),), m, "flat")
    kept = fourier.truncate(rows, bands)
    np.testing.assert_allclose(kept, rows @ basis.T, atol=1e-12)
    np.testing.assert_allclose(fourier.restore(kept[0], bands), kept[0] @ basis, atol=1e-12)


def test_per_tensor_keeps_small_tensors_whole_and_smooths_each_row():
    layout = (("weight", (10, 50)), ("bias", (10,)), ("scalar", ()))
    bands = fourier.bands_for(layout, 11 + 10 * 7 + 3, "per-tensor")
    row = RANDOM.normal(size=511)
    kept = fourier.truncate(row[None], bands)[0]
    restored, basis = fourier.restore(kept, bands), real_dft_basis(50)[:7]
    assert len(kept) == 81
    np.testing.assert_array_equal(restored[500:], row[500:])
    np.testing.assert_allclose(
        restored[:500].reshape(10, 50), row[:500].reshape(10, 50) @ basis.T @ basis, atol=1e-12
    )
    with pytest.raises(ValueError, match="m must be at least 21"):
        fourier.bands_for(layout, 20, "per-tensor")


def test_a_long_signal_of_prime_length_keeps_its_smooth_part():
    d = 100_003
    signal = np.sin(np.linspace(0, np.pi, d)) ** 2
    bands = fourier.bands_for((("w", (d,)),), 200, "flat")
    restored = fourier.restore(fourier.truncate(signal[None], bands)[0], bands)
    np.testing.assert_allclose(restored, signal, atol=1e-3)


@given(st.integers(1, 10**8))
def test_the_padded_length_is_the_next_five_smooth_number(length):
    assert rotation.padded_length(length) == fft.next_fast_len(length, real=True)


@given(st.integers(1, 300) | st.integers(65_000, 99_000))
def test_rotation_keeps_lengths_and_is_undone(d):
    rows, flips = RANDOM.normal(size=(2, d)), rotation.signs("seed", 1, d)
    rotated = rotation.rotate(rows, flips)
    np.testing.assert_allclose(np.linalg.norm(rotated, axis=1), np.linalg.norm(rows, axis=1))
    np.testing.assert_allclose(rotation.unrotate(rotated[1], flips), rows[1], atol=1e-12)


@given(st.integers(1, 300), st.sampled_from([np.float32, np.float64]), st.integers(0, 20))
def test_single_entries_equal_those_of_the_whole_rotation(d, dtype, picks):
    rows, flips = RANDOM.normal(size=(5, d)).astype(dtype), rotation.signs("seed", 1, d)
    where = RANDOM.integers(5, size=picks), RANDOM.integers(rotation.padded_length(d), size=picks)
    np.testing.assert_allclose(
        rotation.rotated_entries(rows, flips, *where),
        rotation.rotate(rows, flips)[where],
        atol=100 * np.finfo(dtype).eps,
    )


@pytest.mark.parametrize(
    "vector", [np.ones(4096), np.eye(1, 4096, 5)[0], np.ones(10**5), np.eye(1, 10**5, 5)[0]]
)
def test_rotation_spreads_flat_and_peaked_vectors(vector):
    flips = rotation.signs("s", 1, len(vector))
    rotated = rotation.rotate(vector[None] / np.linalg.norm(vector), flips)
    assert np.abs(rotated).max() < 5 / np.sqrt(len(vector))


def test_signs_are_the_bits_of_shake_and_change_each_round():
    bits = f"{int(hashlib.shake_128(b'shuffle-fl signs/abc/2').hexdigest(8), 16):064b}"
    assert rotation.signs("abc", 2, 61).tolist() == [1 - 2 * int(bit) for bit in bits[:61]]
    assert rotation.signs("abc", 3, 61).tolist() != rotation.signs("abc", 2, 61).tolist()
