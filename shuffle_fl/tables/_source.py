"""The bytes of a file or of standard input: counted, unpacked, and never rewound."""

import gzip
import io
import os
import stat
import sys
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

from ._errors import TableError

_HEAD_BYTES = 512
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, such as .xlsx or .npz",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"%PDF-": "a PDF document",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    **{b"BZh%d1AY" % level: "packed with bzip2" for level in range(1, 10)},
    **{bytes([0x80, protocol]): "a pickle" for protocol in range(2, 6)},
}


class Source:
    """`stream` gives the unpacked content, and `head` its first bytes without consuming them."""

    def __init__(self, path: str | os.PathLike[str], resources: ExitStack) -> None:
        self._file = _standard_input() if path == "-" else resources.enter_context(_open(path))
        self.bytes_read = 0
        self.total_bytes = _bytes_left(self._file)
        self.head, self.stream = _peek(self._read)
        packed = self.head.startswith(b"\x1f\x8b")
        if packed:
            self._gzip = resources.enter_context(gzip.GzipFile(fileobj=self.stream, mode="rb"))
            self.head, self.stream = _peek(self._unpack)
        self.has_random_access = not packed and path != "-" and self.total_bytes is not None
        for magic, kind in _OTHER_FORMATS.items():
            if self.head.startswith(magic):
                raise TableError(
                    f"the file is {kind}", remedy="unpack it, or save it as CSV or .npy"
                )

    def read_at(self, offset: int, size: int) -> bytes:
        """Only where `has_random_access` holds, and in place of `stream`."""
        self._file.seek(offset)
        return self._file.read(size)

    def _read(self, size: int) -> bytes:
        data = self._file.read(size)
        self.bytes_read += len(data)
        return data

    def _unpack(self, size: int) -> bytes:
        try:
            return self._gzip.read(size)
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise TableError(
                "the gzip data is cut short or damaged", remedy="copy or compress the file again"
            ) from None


class _Replay(io.RawIOBase):
    """Gives back the bytes that were looked at, then the rest: a pipe cannot seek."""

    def __init__(self, head: bytes, read: Callable[[int], bytes]) -> None:
        self._head = io.BytesIO(head)
        self._rest = read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _peek(read: Callable[[int], bytes]) -> tuple[bytes, BinaryIO]:
    head = read(_HEAD_BYTES)
    return head, io.BufferedReader(_Replay(head, read))


def _open(path: str | os.PathLike[str]) -> BinaryIO:
    try:
        return Path(path).open("rb")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise TableError(
            f"cannot open it ({cause})", remedy="give the path of a readable file"
        ) from None


def _standard_input() -> BinaryIO:
    if sys.stdin is None or not hasattr(sys.stdin, "buffer"):
        raise TableError("it is closed or gives no bytes", remedy="pipe a table in, or give a path")
    return sys.stdin.buffer


def _bytes_left(file: BinaryIO) -> int | None:
    try:
        status = os.fstat(file.fileno())
        return status.st_size - file.tell() if stat.S_ISREG(status.st_mode) else None
    except OSError:
        return None
