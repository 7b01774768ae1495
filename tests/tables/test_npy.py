import gzip
import io

import numpy as np
import pytest

from shuffle_fl.tables import open_table, read_table


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", "i8", "u1", "?"])
def test_real_types(save, dtype):
    array = np.arange(6).reshape(2, 3).astype(dtype)
    table = read_table(save(npy(array)), columns="3,1")
    assert (table.names, table.values.dtype) == (None, np.float64)
    np.testing.assert_array_equal(table.values, array[:, [2, 0]])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("route", ["file", "gzip", "pipe"])
def test_many_blocks_in_either_order(save, pipe_in, order, route):
    array = np.asarray(np.arange(4_500_000).reshape(-1, 90) % 251, dtype="u1", order=order)
    content = gzip.compress(npy(array), 1) if route == "gzip" else npy(array)
    if route == "pipe":
        pipe_in(content)
    with open_table("-" if route == "pipe" else save(content)) as table:
        np.testing.assert_array_equal(np.concatenate(list(table)), array)
        assert table.bytes_read == len(content)


def test_vector_is_one_column(save):
    assert read_table(save(npy(np.arange(2)))).values.tolist() == [[0], [1]]


def test_objects_are_never_unpickled(refusal, tmp_path):
    marker = tmp_path / "unpickled"

    class Toucher:
        def __reduce__(self):
            return marker.touch, ()

    assert "holds object values" in refusal(npy(np.array([Toucher()])))
    assert not marker.exists()


FILES = {
    "nan": (npy([[1, 2], [3, np.nan]]), "row 2, column 2: nan"),
    "complex": (npy([1j]), "not real numbers"),
    "cube": (npy(np.ones((2, 2, 2))), "shape (2, 2, 2)"),
    "empty": (npy(np.ones((0, 2))), "shape (0, 2)"),
    "too wide": (npy(np.ones((1, 100_001), "u1")), "limit is 100,000"),
    "cut": (npy(np.ones((3, 2)))[:-1], "cut short"),
    "cut, column order": (npy(np.ones((3, 2)).T)[:-1], "cut short"),
    "cut header": (npy([1])[:30], "cut short"),
    "two arrays": (npy([1]) * 2, "one array a file"),
}


@pytest.mark.parametrize("kind", FILES)
def test_refused(refusal, kind):
    content, hint = FILES[kind]
    assert hint in refusal(content)
