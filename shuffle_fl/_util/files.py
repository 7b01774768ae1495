"""The small files that the package keeps. A crash leaves the old content or the new, never both."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

PathText = str | os.PathLike[str]
LOCK_SECONDS = 60


def lock(path: Path) -> FileLock:
    """The lock that writers of `path` hold. It is a file of its own, since `path` gets replaced."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path.with_name(path.name + ".lock"), timeout=LOCK_SECONDS)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is safely on disk. Hold a `lock`."""
    draft = path.with_name(path.name + ".tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_text(path: Path, max_bytes: int) -> str:
    """Read a file that a person may have saved again, as UTF-16 or with a byte-order mark."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        raw = b"" if size > max_bytes else file.read(size or max_bytes + 1)
    if max(size, len(raw)) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    # What matters in these files is ASCII, so a comment in a code page does no harm.
    return raw.decode(json.detect_encoding(raw), errors="replace")
