"""The small files that the package keeps. A crash leaves the old content or the new, never both."""

import errno
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

PathText = str | os.PathLike[str]
LOCK_SECONDS = 60
_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL)
_REPLACE_PAUSES = tuple(0.01 * 2**doublings for doublings in range(10))  # 10 s in all


def lock(path: Path) -> FileLock:
    """The lock that writers of `path` hold. It is a file of its own, since `path` gets replaced."""
    make_folder(path.parent)
    return FileLock(path.with_name(path.name + ".lock"), timeout=LOCK_SECONDS)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is safely on disk. Hold a `lock`."""
    draft = path.with_name(path.name + ".tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            flush(file.fileno())
        _replace(draft, path)
    finally:
        with suppress(OSError):  # a draft that stays does no harm, and must not hide the cause
            draft.unlink()
    flush_folder(path.parent)


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses while a virus scanner, an indexer or a reader holds either file."""
    for pause in _REPLACE_PAUSES:
        try:
            draft.replace(path)
            return
        except PermissionError:
            time.sleep(pause)
    draft.replace(path)


def flush(descriptor: int) -> None:
    """Return once a power cut can no longer undo the writes."""
    if sys.platform == "darwin":  # where fsync leaves them in the drive's cache
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # as it is on some network file systems
                raise
    os.fsync(descriptor)


def flush_folder(folder: Path) -> None:
    """The same for the names in a folder. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush(descriptor)
        finally:
            os.close(descriptor)


def make_folder(folder: Path, mode: int = 0o777) -> None:
    """A file outlasts a power cut only if the new folders above it do."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(mode, parents=True, exist_ok=True)
    for each in new:
        with suppress(PermissionError):  # a folder that we may write to and not read
            flush_folder(each.parent)


def read_text(path: Path, max_bytes: int) -> str:
    """Read a file that a person may have saved again, as UTF-16 or with a byte-order mark."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        raw = b"" if size > max_bytes else file.read(size or max_bytes + 1)
    if max(size, len(raw)) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    # What matters in these files is ASCII, so a comment in a code page does no harm.
    return raw.decode(json.detect_encoding(raw), errors="replace")
