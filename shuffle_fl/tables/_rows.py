"""Split lines into rows of cells, with CSV quoting."""

import csv
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ._errors import TableError
from ._limits import check_length, check_width
from ._options import WHITESPACE


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: list[str]  # the lines it was written on: several if a quoted cell has line breaks

    @property
    def used(self) -> int:
        """The number of cells up to the last one that holds something."""
        count = len(self.cells)
        while count and not self.cells[count - 1].strip():
            count -= 1
        return count

    @property
    def is_blank(self) -> bool:
        # A lone "" is how a one-column table marks a missing value.
        return not self.used and self.text[0].strip() != '""'


def split_rows(lines: Iterable[str], delimiter: str, first_line: int) -> Iterator[Row]:
    """Take only the lines that each row needs."""
    taken: list[str] = []

    def feed() -> Iterator[str]:
        length = 0
        for line in lines:
            length = len(line) + (length + 1 if taken else 0)
            check_length(length, first_line)
            taken.append(line)
            yield _tidied(line, delimiter) + "\n"

    try:
        # Without `strict`, "1"2 would be read as 12.
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True):
            check_width(len(cells), f"line {first_line}")
            yield Row(first_line, cells, taken.copy())
            first_line += len(taken)
            taken.clear()
    except csv.Error as error:
        column = len(split_line(taken[0], delimiter, until_fault=True))
        if "limit" in str(error):
            fault = f"a cell is longer than the limit of {csv.field_size_limit():,} characters"
            remedy = "close its quote, shorten it or pass --delimiter"
        else:
            fault = "a quote does not close at the end of its cell"
            remedy = 'close it, and write "" inside it'
        raise TableError(f"line {first_line}, column {column}: {fault}", remedy=remedy) from None


def split_line(line: str, delimiter: str, *, until_fault: bool = False) -> list[str]:
    """Split one line on its own, forgiving bad quotes, to see what it looks like."""
    line = _tidied(line, delimiter)
    if until_fault:
        line = _valid_start(line, delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) or [""]
    except csv.Error:
        return line.split(delimiter)


def _valid_start(line: str, delimiter: str) -> str:
    """Bisect for the longest start of the line in which the parser finds no fault."""
    good, bad = 0, len(line) + 1
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            next(
                csv.reader([line[:middle]], delimiter=delimiter, skipinitialspace=True, strict=True)
            )
            good = middle
        except csv.Error as error:
            good, bad = (middle, bad) if "end of data" in str(error) else (good, middle)
    return line[:good]


def _tidied(line: str, delimiter: str) -> str:
    return (line.replace("\t", " ") if delimiter == WHITESPACE else line).strip(" ")
