"""The images as `Dataset`s, and who is at which site. An image stands for a person."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import TensorDataset

from .idx import CLASSES, SIDE, Bytes, read_part
from .settings import Settings

SYNTHETIC = {"train": 6_000, "t10k": 1_000}


def training_set(settings: Settings, site: int | None = None) -> TensorDataset:
    """Everyone's images, or one site's. A real site would read its own."""
    share = slice(site, settings.people, 1 if site is None else settings.sites)
    return TensorDataset(*_load(settings.data, "train")[share])


def test_set(settings: Settings) -> TensorDataset:
    """Images that are at no site."""
    return _load(settings.data, "t10k")


def source(settings: Settings) -> str:
    """Name the data, for every output to show."""
    return settings.data or "synthetic images"


@lru_cache(maxsize=2)
def _load(data: str, part: str) -> TensorDataset:
    images, labels = read_part(Path(data).expanduser(), part) if data else _synthetic(part)
    pixels = torch.tensor(images, dtype=torch.float32).div_(255).unsqueeze(1)
    return TensorDataset(pixels, torch.tensor(labels, dtype=torch.int64))


def _synthetic(part: str) -> tuple[Bytes, Bytes]:
    """A pattern of squares for each class, under noise. It says nothing about real images."""
    patterns = np.random.default_rng(0).random((CLASSES, 4, 4)) < 0.5
    count = SYNTHETIC[part]
    random = np.random.default_rng(count)
    labels = random.integers(CLASSES, size=count, dtype=np.uint8)
    squares = patterns[labels] ^ (random.random((count, 4, 4)) < 0.05)
    pixels = np.kron(squares, np.full((SIDE // 4, SIDE // 4), 200))
    return (pixels + random.integers(56, size=pixels.shape)).astype(np.uint8), labels
