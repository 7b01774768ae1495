"""Stream the rows of a .npy array. Only its header is parsed, so nothing is ever unpickled."""

import tempfile
from collections.abc import Callable, Iterator
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from ._columns import select_columns
from ._errors import TableError
from ._limits import BLOCK_SIZE, check_width
from ._options import Options
from ._source import Source

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 10_000
_COLUMN_ORDER_BLOCK = 8 * BLOCK_SIZE  # each block costs one seek a column


def _damaged() -> TableError:
    return TableError(
        "the .npy file is cut short or damaged", remedy="save it again with numpy.save"
    )


class NpyTable:
    names = None

    def __init__(self, source: Source, options: Options, notes: list[str]) -> None:
        if options.header or options.skip_lines:
            raise TableError(
                "a .npy file has no lines", remedy="leave out --header and --skip-lines"
            )
        self._source = source
        length_bytes = 2 if source.head[6:7] == b"\x01" else 4
        length = int.from_bytes(source.head[8 : 8 + length_bytes], "little")
        if length > _MAX_HEADER_BYTES:
            raise _damaged()
        self._start = 8 + length_bytes + length
        try:
            shape, self._by_column, self._dtype = (
                npy_format.read_array_header_1_0(source.stream)
                if npy_format.read_magic(source.stream) == (1, 0)
                else npy_format.read_array_header_2_0(source.stream)
            )
        except (ValueError, TypeError, SyntaxError, TokenError, RecursionError):
            raise _damaged() from None
        if self._dtype.kind not in "biuf":
            raise TableError(
                f"the array holds {self._dtype.name} values, not real numbers",
                remedy="save it with numpy.save(path, array.astype(float))",
            )
        if len(shape) not in (1, 2) or min(shape) < 1:
            raise TableError(
                f"the array has shape {shape}", remedy="save it as rows by columns, not empty"
            )
        if len(shape) == 1:
            notes.append("read the one-dimensional array as one column")
        self._height, self._width = (*shape, 1)[:2]
        check_width(self._width, "the array")
        self.selected = select_columns(options.columns, None, self._width, notes)

    def chunks(self) -> Iterator[NDArray[np.float64]]:
        done = 0
        for block in self._column_order_blocks() if self._by_column else self._row_order_blocks():
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.ascontiguousarray(block[:, self.selected], dtype=np.float64)
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                raise TableError(
                    f"row {done + row + 1}, column {self.selected[column] + 1}: "
                    f"{values[row, column]} is not a finite number",
                    remedy="correct it, delete the row or leave the column out with --columns",
                )
            done += len(values)
            yield values

    def _row_order_blocks(self) -> Iterator[NDArray[np.generic]]:
        for _, rows in self._spans(BLOCK_SIZE):
            size = rows * self._width * self._dtype.itemsize
            data = self._source.stream.read(size)
            _check_size(len(data), size)
            yield np.frombuffer(data, self._dtype).reshape(rows, self._width)
        _check_size(len(self._source.stream.read(1)), 0)

    def _column_order_blocks(self) -> Iterator[NDArray[np.generic]]:
        source, size = self._source, self._height * self._width * self._dtype.itemsize
        if source.has_random_access and source.total_bytes:
            _check_size(source.total_bytes - self._start, size)
            unread = size
            for block in self._gather(lambda at, count: source.read_at(self._start + at, count)):
                unread -= block.nbytes
                source.bytes_read = source.total_bytes - unread
                yield block
            return
        # The first row ends near the end of the stream, so a pipe has to be stored first.
        with tempfile.TemporaryFile() as copy:
            while copy.tell() <= size and (data := source.stream.read(BLOCK_SIZE)):
                copy.write(data)
            _check_size(copy.tell(), size)

            def read_at(at: int, count: int) -> bytes:
                copy.seek(at)
                return copy.read(count)

            yield from self._gather(read_at)

    def _gather(self, read_at: Callable[[int, int], bytes]) -> Iterator[NDArray[np.generic]]:
        item = self._dtype.itemsize
        for first, rows in self._spans(_COLUMN_ORDER_BLOCK):
            starts = range(first * item, self._width * self._height * item, self._height * item)
            data = b"".join(read_at(start, rows * item) for start in starts)
            _check_size(len(data), rows * self._width * item)
            block = np.frombuffer(data, self._dtype).reshape(self._width, rows).T
            step = BLOCK_SIZE // self._width
            yield from (block[at : at + step] for at in range(0, rows, step))

    def _spans(self, values: int) -> Iterator[tuple[int, int]]:
        """The first row and the number of rows of each block."""
        step = values // self._width
        return ((at, min(step, self._height - at)) for at in range(0, self._height, step))


def _check_size(found: int, expected: int) -> None:
    if found < expected:
        raise _damaged()
    if found > expected:
        raise TableError(
            "more data follows the array", remedy="save one array a file with numpy.save"
        )
