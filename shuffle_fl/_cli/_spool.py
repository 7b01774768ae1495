"""Keep rows on disk between counting them and encoding them, since gamma needs the count."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from .._tools.mean import CHUNK_NUMBERS
from .._util.arrays import Floats


class Spool:
    def __init__(self, file: IO[bytes], width: int) -> None:
        self.rows = 0
        self._file = file
        self._width = width

    def add(self, chunk: Floats) -> None:
        try:
            self._file.write(chunk.astype(np.float64, copy=False).tobytes())
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"the temporary copy of the rows failed ({error.strerror}); "
                "set TMPDIR to a folder with room for 8 bytes a number"
            ) from error
        self.rows += len(chunk)

    def chunks(self) -> Iterator[Floats]:
        """The rows in the pieces that `private_mean` uses, so that a seed gives the same result."""
        step = max(1, CHUNK_NUMBERS // self._width)
        self._file.seek(0)
        while data := self._file.read(8 * step * self._width):
            yield np.frombuffer(data, np.float64).reshape(-1, self._width)
