"""Stream the rows of a text table.

NumPy's C parser converts a block at a time. A block that it cannot vouch for is read again
cell by cell, which accepts the rarer spellings and finds the place of a fault.
"""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ._errors import TableError, counted, placed, shown
from ._layout import detect_layout
from ._lines import Lines
from ._numbers import is_number
from ._options import WHITESPACE, Options
from ._rows import Row, split_line, split_rows
from ._source import Source

_SUMMARY_LABEL = re.compile(
    r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|totale?|average|mean):?", re.IGNORECASE
)


class TextTable:
    def __init__(self, source: Source, options: Options, notes: list[str]) -> None:
        self._lines = Lines(source, options.encoding)
        self._layout = detect_layout(self._lines, options, notes)
        self._notes = notes
        self._blank_rows = 0
        self._last_row: Row | None = None
        self.names = self._layout.names
        self.selected = self._layout.selected

    def chunks(self) -> Iterator[NDArray[np.float64]]:
        while block := self._lines.take_block():
            values = self._read_plain(block)
            if values is None:
                self._lines.put_back(block)
                values = self._read_rows(self._take_rows(len(block)))
            if len(values):
                yield values
        self._check_last_row()
        if self._blank_rows:
            self._notes.append(f"skipped {counted(self._blank_rows, 'blank row')}")

    def _read_plain(self, block: list[str]) -> NDArray[np.float64] | None:
        """Read lines with no quotes without splitting them in Python."""
        layout, delimiter = self._layout, self._layout.delimiter
        lines = [line for line in block if line.strip()]
        # The C parser would split at the no-break space that groups thousands.
        if any('"' in line or (delimiter == WHITESPACE and not line.isascii()) for line in lines):
            return None
        if layout.numbers.mark != "." and delimiter in ",_":
            return None
        # Told which columns to use, the C parser no longer notices a ragged row.
        if delimiter == WHITESPACE:
            even = all(len(line.split()) == layout.width for line in lines)
        else:
            count, end = layout.padded_width - 1, delimiter * (layout.padded_width - layout.width)
            even = all(line.count(delimiter) == count and line.endswith(end) for line in lines)
        values = self._convert(lines, delimiter, self.selected) if even else None
        if values is not None:
            self._blank_rows += len(block) - len(lines)
            if lines:
                line = self._lines.number - 1 - block[::-1].index(lines[-1])
                self._last_row = Row(line, split_line(lines[-1], delimiter), lines[-1:])
        return values

    def _take_rows(self, line_count: int) -> list[Row]:
        rows, end = [], self._lines.number + line_count
        for row in split_rows(self._lines, self._layout.delimiter, self._lines.number):
            if row.is_blank:
                self._blank_rows += 1
            else:
                rows.append(row)
                self._last_row = row
            if self._lines.number >= end:
                break
        return rows

    def _read_rows(self, rows: list[Row]) -> NDArray[np.float64]:
        if not any(map(self._shape_fault, rows)):
            lines = [";".join([row.cells[column] for column in self.selected]) for row in rows]
            if (values := self._convert(lines, ";", None)) is not None:
                return values
        return np.array([self._read_cells(row) for row in rows], dtype=np.float64)

    def _convert(
        self, lines: list[str], delimiter: str, columns: list[int] | None
    ) -> NDArray[np.float64] | None:
        shape = (len(lines), len(self.selected))
        if not lines:
            return np.empty(shape)
        if self._layout.numbers.mark is None or not all(map(str.strip, lines)):
            return None
        if self._layout.numbers.mark == ",":
            # A point is spoiled on purpose: here it groups thousands, or is a mistake.
            lines = [line.replace(".", "_").replace(",", ".") for line in lines]
        try:
            values = np.loadtxt(
                lines,
                dtype=np.float64,
                delimiter=None if delimiter == WHITESPACE else delimiter,
                usecols=columns,
                comments=None,
                ndmin=2,
            )
        except ValueError:
            return None
        return values if values.shape == shape and np.isfinite(values).all() else None

    def _read_cells(self, row: Row) -> list[float]:
        if fault := self._shape_fault(row):
            raise fault
        values = []
        for column in self.selected:
            try:
                values.append(self._layout.numbers.parse(row.cells[column]))
            except TableError as error:
                raise placed(self._place(row, column), error) from None
        return values

    def _shape_fault(self, row: Row) -> TableError | None:
        width, count = self._layout.width, len(row.cells)
        if not width <= count <= self._layout.padded_width or row.used > width:
            return TableError(
                f"{self._place(row, min(count, width))}: the row has {counted(count, 'cell')} "
                f"and the table has {counted(width, 'column')}",
                remedy="correct or delete the line, or check --delimiter and --decimal",
            )
        if len(row.text) > 1 and sum(map(self._is_whole_row, row.text)) > 1:
            column = next(at for at, cell in enumerate(row.cells) if "\n" in cell)
            return TableError(
                f"{self._place(row, column)}: a quote runs on to line "
                f"{row.line + len(row.text) - 1} and hides rows",
                remedy="close or remove it",
            )
        return None

    def _is_whole_row(self, line: str) -> bool:
        cells = split_line(line.replace('"', ""), self._layout.delimiter)
        return len(cells) >= self._layout.width and all(is_number(cells[c]) for c in self.selected)

    def _check_last_row(self) -> None:
        """A spreadsheet's totals would pass for one more row when their label is not selected."""
        if not (row := self._last_row):
            return
        column, label = next(
            (at, cell.strip()) for at, cell in enumerate(row.cells) if cell.strip()
        )
        if _SUMMARY_LABEL.fullmatch(label):
            raise TableError(
                f"{self._place(row, column)}: {shown(label)} marks a summary of the other rows",
                remedy="delete the line, or change the label if it is data",
            )

    def _place(self, row: Row, column: int) -> str:
        name = self.names[column] if self.names and column < len(self.names) else ""
        return f"line {row.line}, column {column + 1}" + (f" ({shown(name)})" if name else "")
