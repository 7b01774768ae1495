"""Work out from a text file's first lines how to read the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from ._columns import select_columns
from ._delimiter import check_comma_pairs, declared_delimiter, detect_delimiter
from ._errors import counted, shown
from ._header import Top, is_index_column, no_rows, split_top
from ._limits import MAX_LINE_CHARS
from ._lines import Lines, repaired
from ._numbers import NumberFormat
from ._options import Options
from ._rows import Row, split_rows

_SAMPLE_LINES = 2000
_SAMPLE_CHARS = 250_000
_SAMPLE_LONG_LINES = 4  # enough for a title, a header and data, however wide they are


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    padded_width: int
    names: list[str] | None
    selected: list[int]
    numbers: NumberFormat


def detect_layout(lines: Lines, options: Options, notes: list[str]) -> Layout:
    """Leave `lines` at the first row of data."""
    if skipped := sum(1 for _ in islice(lines, min(options.skip_lines, 2**31 - 1))):
        notes.append(f"skipped the first {counted(skipped, 'line')}")
    first = next((line for line in lines if line.strip()), "")
    declared = declared_delimiter(first)
    if first and not declared:
        lines.put_back([first])
    start = lines.number
    sample = list(_sample(lines))
    if not sample:
        raise no_rows()

    delimiter = options.delimiter or declared or detect_delimiter(sample)
    guessed_comma = delimiter == "," and not (options.delimiter or declared)
    if guessed_comma and options.decimal == "," and not any('"' in line for line in sample):
        delimiter = ";"  # a comma outside quotes cannot be both, so there is one column
        notes.append("read one number a line, since the comma is the decimal mark")
    rows = _sample_rows(sample, lines, delimiter, start)
    top = split_top([row for row in rows if not row.is_blank], delimiter, options.header)
    lines.put_back([line for row in rows if row.line >= top.data[0].line for line in row.text])

    names = _note_top(top, notes)
    if guessed_comma and not options.decimal and (top.titles or not top.header):
        # What passed for a title may be the header of a single column.
        check_comma_pairs(
            [top.header, *top.data] if top.header else top.data, bool(top.titles), notes
        )
    selected = select_columns(options.columns, names, top.width, notes)
    if options.columns is None and is_index_column(top):
        selected = selected[1:]
        notes.append("left out column 1, an index with no name (pass --columns 1- to keep it)")
    if options.decimal:
        numbers = NumberFormat(options.decimal, chosen=True)
    else:
        whole_rows = (row for row in top.data if len(row.cells) >= top.width)
        cells = (row.cells[column] for row in whole_rows for column in selected)
        numbers = NumberFormat.detect(cells, delimiter)
        if numbers.mark == ",":
            notes.append("took the comma as the decimal mark")
    return Layout(delimiter, top.width, top.padded_width, names, selected, numbers)


def _sample(lines: Lines) -> Iterator[str]:
    chars = filled = 0
    for line in islice(lines, _SAMPLE_LINES):
        yield line
        chars += len(line)
        filled += bool(line.strip())
        if chars >= (_SAMPLE_CHARS if filled >= _SAMPLE_LONG_LINES else 4 * MAX_LINE_CHARS):
            return


def _sample_rows(sample: list[str], rest: Lines, delimiter: str, start: int) -> list[Row]:
    """A quoted line break can carry the last row past the sample."""
    rows = []
    for row in split_rows(chain(sample, rest), delimiter, start):
        rows.append(row)
        if row.line + len(row.text) >= start + len(sample):
            break
    return rows


def _note_top(top: Top, notes: list[str]) -> list[str] | None:
    """Say what became of each line above the data, and return the header's names."""
    if top.titles:
        first, last = top.titles[0], top.titles[-1]
        place = f"line {first.line}" if first is last else f"lines {first.line}-{last.line}"
        notes.append(f"skipped {place} as a title: {shown(repaired(first.text[0]))}")
    if top.padded_width > top.width:
        notes.append("ignored the empty cells at the end of each line")
    if not top.header:
        notes.append(f"found no header: the data starts on line {top.data[0].line}")
        return None
    notes.append(
        f"read line {top.header.line} as the header: {shown(repaired(top.header.text[0]))}"
    )
    written = top.header.cells[: top.width]
    names = [repaired(name) for name in written]
    if names != written:
        notes.append("read the header as Windows-1252 (pass --encoding if the names look wrong)")
    return [name.strip() for name in names]
