import struct

import numpy as np
import pytest

from examples.images.images_app import data


@pytest.fixture
def idx(tmp_path):
    """A folder of four plain IDX files, and each part's images and labels."""
    folder, written = tmp_path / "fashion", {}
    folder.mkdir()
    for part, count in (("train", 40), ("t10k", 20)):
        images = np.random.default_rng(count).integers(256, size=(count, 28, 28), dtype=np.uint8)
        labels = np.arange(count, dtype=np.uint8) % 10
        header = struct.pack(">4I", 2051, count, 28, 28)
        (folder / f"{part}-images-idx3-ubyte").write_bytes(header + images.tobytes())
        header = struct.pack(">2I", 2049, count)
        (folder / f"{part}-labels-idx1-ubyte").write_bytes(header + labels.tobytes())
        written[part] = images, labels
    yield folder, written
    data._load.cache_clear()
