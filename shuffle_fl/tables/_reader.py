"""The two ways to read a table: in chunks, or whole."""

import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._errors import TableError, placed
from ._npy import MAGIC, NpyTable
from ._options import Options
from ._source import Source
from ._text import TextTable


@dataclass(frozen=True, eq=False)
class Table:
    """Finite values, rows by selected columns, with notes on what was skipped or assumed."""

    values: NDArray[np.float64]
    names: tuple[str, ...] | None
    notes: tuple[str, ...]


class TableStream:
    """One pass over a table: iterate for float64 arrays of rows by `width` selected columns."""

    def __init__(
        self, path: str | os.PathLike[str], options: Options, resources: ExitStack
    ) -> None:
        self._label = "standard input" if path == "-" else os.fspath(path)
        self._notes: list[str] = []
        with self._named_errors():
            self._source = Source(path, resources)
            kind = NpyTable if self._source.head.startswith(MAGIC) else TextTable
            table = kind(self._source, options, self._notes)
        self.names = tuple(table.names[at] for at in table.selected) if table.names else None
        self.column_numbers = tuple(at + 1 for at in table.selected)
        self.width = len(table.selected)
        self._chunks = resources.enter_context(closing(self._read(table)))
        self._started = False
        resources.callback(setattr, self, "_started", True)

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        # A second pass would look like a table with fewer rows.
        if self._started:
            raise RuntimeError("a table is read once, inside its `with` block; open it again")
        self._started = True
        return self._chunks

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed. The count of blank rows joins it after the last chunk."""
        return tuple(self._notes)

    @property
    def bytes_read(self) -> int:
        """Bytes taken from the source so far, before unpacking."""
        return self._source.bytes_read

    @property
    def total_bytes(self) -> int | None:
        """The size of the source, or None for a pipe."""
        return self._source.total_bytes

    def _read(self, table: NpyTable | TextTable) -> Generator[NDArray[np.float64], None, None]:
        with self._named_errors():
            yield from table.chunks()

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        label = self._label if self._label.isprintable() else repr(self._label)
        try:
            yield
        except TableError as error:
            raise placed(label, error) from None
        except OSError as error:
            raise TableError(f"{label}: reading failed ({error.strerror or error})") from error


@contextmanager
def open_table(
    source: str | os.PathLike[str],
    *,
    columns: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Iterator[TableStream]:
    """Open a text or .npy table, gzipped or not, to read it in chunks of bounded size.

    A fault raises `TableError`, on opening or at the chunk that holds it, so trust a result
    only once the last chunk is read.

    Args:
        source: A path, or "-" for standard input.
        columns: Names, numbers from 1 and ranges, such as "1-3,7,age". By default all of them.
        header: Whether a line names the columns. None detects it.
        skip_lines: How many lines to ignore at the top.
        delimiter: "comma", "semicolon", "tab", "space" or one character. None detects it.
        decimal: "point" or "comma". None detects it.
        encoding: The encoding of a file with no byte-order mark, such as "cp1251".
    """
    options = Options(columns, header, skip_lines, delimiter, decimal, encoding)
    with ExitStack() as resources:
        yield TableStream(source, options, resources)


def read_table(
    source: str | os.PathLike[str],
    *,
    columns: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a whole table into memory. The arguments are those of `open_table`."""
    options = Options(columns, header, skip_lines, delimiter, decimal, encoding)
    with ExitStack() as resources:
        stream = TableStream(source, options, resources)
        return Table(np.concatenate(list(stream)), stream.names, stream.notes)
