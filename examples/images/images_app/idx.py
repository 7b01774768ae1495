"""Read the four IDX files in which MNIST and Fashion-MNIST are published."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
SIDE, CLASSES = 28, 10
MOST_IMAGES = 10**6


def read_part(folder: Path, part: str) -> tuple[Bytes, Bytes]:
    """Return the images and labels of the part "train" or "t10k"."""
    if not folder.is_dir():
        raise ValueError(f"data: {folder} is not a folder; name the one with the four IDX files")
    image_file, label_file = _find(folder, part, "images", 3), _find(folder, part, "labels", 1)
    images, labels = _read(image_file, (SIDE, SIDE)), _read(label_file, ())
    if len(images) != len(labels):
        raise ValueError(f"{label_file} has {len(labels):,} labels for {len(images):,} images")
    if labels.max() >= CLASSES:
        raise ValueError(f"{label_file} has the label {labels.max()}; the last is {CLASSES - 1}")
    return images, labels


def _find(folder: Path, part: str, kind: str, axes: int) -> Path:
    """Unpacking may turn the hyphen before `idx` into a dot, and torchvision adds two folders."""
    name = re.compile(rf"{part}-{kind}[-.]idx{axes}-ubyte(\.gz)?", re.IGNORECASE)
    for pattern in ("*", "*/*", "*/*/*"):
        found = sorted(f for f in folder.glob(pattern) if name.fullmatch(f.name) and f.is_file())
        if len({file.parent for file in found}) > 1:
            raise ValueError(f"data: {folder} holds both {found[0]} and {found[-1]}; name a folder")
        if found:
            return found[0]
    raise ValueError(f"data: {folder} has no {part}-{kind}-idx{axes}-ubyte, gzipped or not")


def _read(path: Path, shape: tuple[int, ...]) -> Bytes:
    with path.open("rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"  # a browser may unpack a file and keep its name
    layout = struct.Struct(f">{2 + len(shape)}I")
    try:
        with gzip.open(path) if gzipped else path.open("rb") as stream:
            magic, count, *sides = layout.unpack(stream.read(layout.size))
            if magic != 0x801 + len(shape) or tuple(sides) != shape:
                what = f"images of {SIDE} x {SIDE} bytes" if shape else "labels"
                raise ValueError(f"{path} is not an IDX file of {what}")
            if not 0 < count <= MOST_IMAGES:
                raise ValueError(f"{path} must hold 1 to {MOST_IMAGES:,} items, not {count:,}")
            size = count * math.prod(shape)
            content = stream.read(size + 1)
    except (OSError, EOFError, zlib.error, struct.error) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from error
    if len(content) != size:
        raise ValueError(f"{path} does not hold the {count:,} items that its header says")
    return np.frombuffer(content, np.uint8).reshape(count, *shape)
