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
    lines = [line for line in lines if re.search(r"\d", line) and not line.startswith("# ")]
    votes = {
        delimiter: sum(_parts_a_number(line, delimiter) for line in lines)
        for delimiter in _CANDIDATES
    }
    if 2 * votes[WHITESPACE] <= len(lines):  # a title such as "Run 5" over a single column
        votes[WHITESPACE] = 0
    best = max(votes, key=votes.__getitem__)
    if not votes[best]:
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


def _parts_a_number(line: str, delimiter: str) -> bool:
    cells = split_line(line, delimiter)
    return len(cells) > MAX_COLUMNS or (len(cells) > 1 and any(map(is_number, cells)))


def _is_spaced_with_decimal_commas(line: str) -> bool:
    cells = split_line(line, WHITESPACE)
    return all(is_number(cell) for cell in cells if "," in cell) and (
        sum(map(is_number, cells)) > 1
    )
