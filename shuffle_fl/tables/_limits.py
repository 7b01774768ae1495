"""The sizes that keep memory flat, whatever the file holds."""

from ._errors import TableError

MAX_COLUMNS = 100_000
MAX_LINE_CHARS = 4_000_000
BLOCK_SIZE = 1 << 19  # characters of text, or values of an array, converted at a time


def check_width(width: int, place: str) -> None:
    if width > MAX_COLUMNS:
        raise TableError(
            f"{place} has {width:,} columns and the limit is {MAX_COLUMNS:,}",
            remedy="save fewer columns, with one record a row",
        )


def check_length(length: int, line: int) -> None:
    if length > MAX_LINE_CHARS:
        raise TableError(
            f"line {line} is longer than the limit of {MAX_LINE_CHARS:,} characters",
            remedy="save the table with one row a line",
        )
