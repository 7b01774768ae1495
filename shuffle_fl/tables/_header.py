"""Tell titles, the header and data apart in a file's first rows.

A row that might be data is never skipped: it is read as data, or the file is refused.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

from ._errors import TableError, counted, shown
from ._lines import repaired
from ._numbers import is_number, is_word
from ._options import WHITESPACE
from ._rows import Row, split_line

_WHOLE = re.compile(r"\s*[+-]?[0-9]{1,18}\s*")
_EITHER_WAY = "pass --header if the line names the columns, or --no-header if it is data"


def no_rows() -> TableError:
    return TableError(
        "there are no rows of numbers", remedy="check the file and any --skip-lines or --header"
    )


@dataclass(frozen=True)
class Top:
    titles: list[Row]
    header: Row | None
    data: list[Row]
    width: int
    padded_width: int  # with the empty cells that delimiters at the ends of lines leave


def split_top(rows: list[Row], delimiter: str, has_header: bool | None) -> Top:
    """`rows` are the first rows that are not blank."""
    comments = list(takewhile(_is_comment, rows))
    rows = rows[len(comments) :]
    if not rows:
        raise no_rows()
    shape = _Shape(rows, delimiter)
    at = None if has_header is False else shape.find_header()
    header: Row | None
    if at is not None:
        titles, header, data = rows[:at], rows[at], rows[at + 1 :]
    else:
        titles = list(takewhile(shape.is_title, rows[:-1]))
        data = rows[len(titles) :]
        header = None
        if comments and not titles and has_header is not False:
            header = shape.header_in_comment(comments[-1])
        if header:
            comments.pop()
        elif has_header or (has_header is None and shape.is_numbered_header(data)):
            header, data = data[0], data[1:]
        if has_header is None and not header:
            shape.check_first_row(data[0])
    if not data:
        raise no_rows()
    if header and not shape.fits(header):
        raise shape.misfit(header)
    width = max(shape.used, header.used if header else 1)
    return Top(comments + titles, header, data, width, shape.width)


def is_index_column(top: Top) -> bool:
    """Whether the first column holds row labels with no name, as pandas and R write them."""
    if not top.header or top.width < 2 or top.header.cells[0].strip() not in ("", "Unnamed: 0"):
        return False
    labels = [row.cells[0] for row in top.data]
    if _are_row_numbers(labels) or not any(map(is_number, labels)):
        return True
    raise TableError(
        f"line {top.header.line}, column 1 has no name and could be an index or data",
        remedy="pass --columns 2- to leave it out, or --columns 1- to keep it",
    )


class _Shape:
    """What most of the rows with numbers look like."""

    def __init__(self, rows: list[Row], delimiter: str) -> None:
        self._rows = rows
        self._spaced = delimiter == WHITESPACE
        self._delimiter = delimiter
        body = [row for row in rows if any(map(is_number, row.cells))] or rows[-1:]
        # In a short file, a tie goes to rows that start with a value, then to the header.
        votes = Counter(len(row.cells) for row in body)
        support = Counter(len(row.cells) for row in rows if is_word(row.cells[0]) and row.used > 1)
        plain = Counter(len(row.cells) for row in body if not is_word(row.cells[0]))
        self.width = max(votes, key=lambda width: (votes[width], plain[width], support[width]))
        body = [row for row in body if len(row.cells) == self.width]
        self.used = max(row.used for row in body)
        self._numeric = {
            column
            for column in range(self.used)
            if 2 * sum(is_number(row.cells[column]) for row in body[-9:]) >= len(body[-9:])
        }

    def fits(self, row: Row) -> bool:
        return len(row.cells) >= self.used and row.used <= self.width

    def misfit(self, row: Row) -> TableError:
        return TableError(
            f"line {row.line}, column {min(len(row.cells), self.used) + 1}: the line has "
            f"{counted(len(row.cells), 'cell')} and the rows below have {self.used:,}",
            remedy=f"give each column one name, "
            f"or pass --skip-lines {_last_line(row)} to skip the line",
        )

    def find_header(self) -> int | None:
        above = list(takewhile(lambda row: not self._is_data(row), self._rows))
        named = [at for at, row in enumerate(above) if self._has_names(row)]
        full = [at for at in named if all(map(str.strip, above[at].cells[1 : self.used]))]
        for at in full:
            # Whatever follows the header is data, unless a gap shows that this was a title.
            if at == full[-1]:
                return at
            if not self._gap_below(above[at]):
                if at + 1 in full and self._numeric:
                    self._refuse_words(above[at + 1], f"--skip-lines {_last_line(above[at])}")
                return at
        # With names missing and text in the first column, this may as well be a broken row.
        if named and named[-1] == len(above) - 1 and above[-1].used > 1 and 0 in self._numeric:
            return named[-1]
        return None

    def header_in_comment(self, comment: Row) -> Row | None:
        """numpy.savetxt writes its header as a comment."""
        cells = split_line(comment.text[0].lstrip("# "), self._delimiter)
        row = comment._replace(cells=cells)
        is_label = cells[0].endswith(":") or ": " in cells[0]
        return row if self._has_names(row) and row.used >= self.used and not is_label else None

    def is_title(self, row: Row) -> bool:
        """For a table with no header, where only a title's look sets it apart from a broken row."""
        if _is_comment(row):
            return True
        if not is_word(row.cells[0]) or self._is_data(row):
            return False
        if self._gap_below(row) and not any(map(is_number, row.cells)):
            return self.used > 1
        if 0 not in self._numeric or self.used == 1:
            return False
        # One name too few is a header that leaves out the column of row numbers.
        return row.used == 1 or (self._spaced and row.used not in (self.used - 1, self.used))

    def is_numbered_header(self, rows: list[Row]) -> bool:
        """Judge a first row that counts up, such as the 0,1,2 of pandas or a run of years."""
        first, below = rows[0], rows[1:]
        cells = [cell for cell in first.cells if is_number(cell)]
        if not below or not cells or not all(map(_WHOLE.fullmatch, cells)):
            return False
        start, count = int(cells[0].strip()), len(cells)
        if [cell.strip() for cell in cells] != [str(start + step) for step in range(count)]:
            return False
        if start == 0 and not first.cells[0].strip() and self.fits(first):
            labels = [row.cells[0].strip() for row in below]
            in_order = labels == [str(label) for label in range(len(labels))]
            if in_order or (count >= 3 and _are_row_numbers(labels)):
                return True
        whole = [bool(_WHOLE.fullmatch(c)) for row in below for c in row.cells if is_number(c)]
        if start == 0 and count >= 3 and count == self.used and not any(whole):
            return True
        if start == 0:
            doubtful = count >= 3 or (count == 2 and not all(whole)) or not any(whole)
        else:
            doubtful = (count >= 4 and not all(whole)) or (count >= 2 and 1900 <= start <= 2100)
        if doubtful:
            raise TableError(
                f"line {first.line}, column {first.cells.index(cells[0]) + 1}: "
                f"{shown(repaired(first.text[0]))} could be column labels or data",
                remedy=_EITHER_WAY,
            )
        return False

    def check_first_row(self, row: Row) -> None:
        """A word above numbers is a sign of a header, even in a column that nobody asked for."""
        if self.fits(row):
            self._refuse_words(row, "--header")
        elif any(map(str.isalpha, row.text[0])) and not any(map(is_number, row.cells)):
            raise self.misfit(row)

    def _refuse_words(self, row: Row, header_option: str) -> None:
        has_numbers = any(map(is_number, row.cells))
        for column in sorted(self._numeric):
            cell = row.cells[column]
            # Labels such as 2024-01 are no words, but they stand in a row with no number.
            if is_word(cell) or (not has_numbers and any(map(str.isdigit, cell))):
                raise TableError(
                    f"line {row.line}, column {column + 1}: "
                    f"{shown(repaired(cell))} is not a number",
                    remedy=f"correct it, pass {header_option} if this line names the columns, "
                    "or delete the line",
                )

    def _is_data(self, row: Row) -> bool:
        if is_number(row.cells[0]) and not (self._spaced and not self.fits(row) and row.used > 1):
            return True
        numbers = sum(map(is_number, row.cells))
        if numbers > 1 and 2 * numbers >= row.used:
            return True
        if not self.fits(row):
            return not any(any(map(str.isalpha, cell)) for cell in row.cells) and numbers > 0
        values = [row.cells[column] for column in self._numeric]
        # "Year,2024,," describes the file, and "NaN,NaN" is a row of it.
        is_setting = is_word(row.cells[0]) and row.used <= 2 and row.used < self.used
        if is_setting or not self._numeric:
            return False
        return not any(map(is_word, values)) and any(map(str.strip, values))

    def _has_names(self, row: Row) -> bool:
        if not self.fits(row) or any(map(is_number, row.cells)):
            return False
        return any(is_word(row.cells[column]) for column in self._numeric or range(self.used))

    def _gap_below(self, row: Row) -> bool:
        return all(other.line != _last_line(row) + 1 for other in self._rows)


def _are_row_numbers(labels: list[str]) -> bool:
    return all(map(_WHOLE.fullmatch, labels)) and len(set(labels)) == len(labels)


def _is_comment(row: Row) -> bool:
    """Not a spreadsheet's #N/A, a label such as #12, or a header whose first name is #."""
    if not row.text[0].startswith("#") or re.match(r"#[,;\t|]", row.text[0]):
        return False
    if row.text[0].startswith("# "):
        return True
    return is_word(row.cells[0]) and not any(map(is_number, row.cells))


def _last_line(row: Row) -> int:
    return row.line + len(row.text) - 1
