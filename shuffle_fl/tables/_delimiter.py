"""Find what separates the cells."""

import re

from ._errors import TableError, shown
from ._limits import MAX_COLUMNS
from ._numbers import is_number
from ._options import WHITESPACE, is_delimiter
from ._rows import Row, split_line

# A tie goes to the earlier one: the later ones also occur inside numbers and text.
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_DIGIT_PAIR = re.compile(r"([+-]?[0-9]+),([0-9]+)(?:[eE][+-]?[0-9]+)?")


def declared_delimiter(line: str) -> str | None:
    """Read Excel's `sep=;` line."""
    declaration = _DECLARATION.fullmatch(line)
    return declaration[1] if declaration and is_delimiter(declaration[1]) else None


def detect_delimiter(lines: list[str]) -> str:
    """Pick the one that sets a number apart on the most lines."""
    joined = _quoted_breaks_joined(lines)
    lines = [line for line in lines if re.search(r"\d", line) and not line.startswith("# ")]
    votes = {
        delimiter: sum(_parts_a_number(line, delimiter) for line in lines)
        for delimiter in _CANDIDATES
    }
    headed = bool(lines) and not any(_parts_a_number(lines[0], mark) for mark in _CANDIDATES)
    headed = headed and not is_number(lines[0])  # names with digits, such as "x0 x1", have no vote
    if 2 * votes[WHITESPACE] <= len(lines) - headed:  # a title such as "Run 5" over a single column
        votes[WHITESPACE] = 0
    best = max(votes, key=votes.__getitem__)
    if not votes[best]:
        if joined is not None:
            return detect_delimiter(joined)
        # No numbers at all, or one column. Splitting anyway lets an error name the right cell.
        shared = (mark for mark in _CANDIDATES[:3] if lines and all(mark in s for s in lines))
        return next(shared, ",")
    if best == "," and votes[WHITESPACE] >= votes[","]:
        with_commas = [line for line in lines if _parts_a_number(line, ",")]
        if all(map(_is_spaced_with_decimal_commas, with_commas)):
            return WHITESPACE
    return best


def check_comma_pairs(rows: list[Row], titled: bool, notes: list[str]) -> None:
    """With no header, lines such as 1,5 are two whole numbers or one with a decimal comma."""
    pairs = [pair for row in rows if (pair := _DIGIT_PAIR.fullmatch(row.text[0].strip()))]
    if len(pairs) < len(rows):
        return
    doubt = f"line {rows[0].line}, column 1: {shown(pairs[0][0])} could be one number or two"
    if (
        titled
        or any(len(pair[2]) > 1 and pair[2].startswith("0") for pair in pairs)
        or all(len(pair[2]) == 3 for pair in pairs)
        or all(pair[1] in ("0", "-0") and not pair[2].endswith("0") for pair in pairs)
    ):
        raise TableError(doubt, remedy="pass --decimal comma for one, or --delimiter comma for two")
    notes.append(f"{doubt}; read it as two (pass --decimal comma for one)")


def _quoted_breaks_joined(lines: list[str]) -> list[str] | None:
    """One line for each row, or None unless some quoted cell spans lines and all quotes close."""
    rows, is_open = [""], False
    for line in lines:
        rows[-1] += line
        is_open ^= line.count('"') % 2 == 1
        rows += [] if is_open else [""]
    return None if is_open or len(rows) > len(lines) else rows[:-1]


def _parts_a_number(line: str, delimiter: str) -> bool:
    cells = split_line(line, delimiter)
    return len(cells) > MAX_COLUMNS or (len(cells) > 1 and any(map(is_number, cells)))


def _is_spaced_with_decimal_commas(line: str) -> bool:
    cells = split_line(line, WHITESPACE)
    return all(is_number(cell) for cell in cells if "," in cell) and (
        sum(map(is_number, cells)) > 1
    )
