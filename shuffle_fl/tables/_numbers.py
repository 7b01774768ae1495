"""How one cell spells a number, and which decimal mark a file uses."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from ._errors import TableError, shown
from ._lines import repaired

# Not NFKC, which would turn a squared ten into 102.
_TO_ASCII = {0x2212: "-", 0x2019: "'", 0xA0: "'", 0x2009: "'", 0x202F: "'"} | {
    code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)
}
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_LEAD = r"[1-9][0-9]{0,2}"
_SPELLING = {
    ".": re.compile(
        rf"[+-]?(?:(?:[0-9]+|{_LEAD}(?:[,'][0-9]{{3}})+)(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}"
    ),
    # "1 234" may be two cells, so a plain space groups digits only before a decimal comma.
    ",": re.compile(
        rf"[+-]?(?:(?:[0-9]+|{_LEAD}(?:[.'][0-9]{{3}})+)(?:,[0-9]+)?"
        rf"|(?:{_LEAD}(?: [0-9]{{3}})+)?,[0-9]+){_EXPONENT}"
    ),
}
_TO_PYTHON = {".": str.maketrans("", "", ",'"), ",": str.maketrans(",", ".", ".' ")}
_AMBIGUOUS = re.compile(rf"[+-]?{_LEAD}[.,][0-9]{{3}}")
_MISSING = re.compile(
    r"[+-]?(?:nan|inf|infinity|∞)|n/?a|<na>|null|none|nil|missing|[-?.]+|#n/a|#[\w/]+[!?]|#{3,}",
    re.IGNORECASE,
)
_NUMBER_START = re.compile(r"[-+(<>~$€£'\"]*[.,]?[0-9]")
_MARK_NAMES = {".": "point", ",": "comma"}


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return bool(_marks(_cleaned(cell)))


def is_word(cell: str) -> bool:
    """Whether this reads as a name, and not as a value, even a missing or mistyped one."""
    text = _cleaned(cell)
    return bool(text) and not _MISSING.fullmatch(text) and not _NUMBER_START.match(text)


@dataclass(frozen=True)
class NumberFormat:
    """`mark` is None when the file has only cells such as 1,234 to go by."""

    mark: str | None
    chosen: bool = False

    @classmethod
    def detect(cls, cells: Iterable[str], delimiter: str) -> "NumberFormat":
        unsure = set()
        for text in map(_cleaned, cells):
            if len(marks := _marks(text)) == 1:
                return cls(marks[0])
            if _AMBIGUOUS.fullmatch(text):
                unsure.add(text[-4])
        # Semicolons come from places where 1.234 is over a thousand.
        if "," in unsure or (unsure and delimiter == ";"):
            return cls(None)
        return cls("," if delimiter == ";" else ".")

    def parse(self, cell: str) -> float:
        """Its `TableError` lacks the place, which only the caller knows."""
        text = _cleaned(cell)
        marks = _marks(text)
        if not self.chosen and _AMBIGUOUS.fullmatch(text) and text[-4] != self.mark:
            raise TableError(
                f"{shown(text)} could be {text[:-4]}{text[-3:]} or a number with decimals",
                remedy="pass --decimal point or --decimal comma",
            )
        mark = self.mark or "."
        if mark in marks:
            value = float(text.translate(_TO_PYTHON[mark]))
            if math.isinf(value):
                raise TableError(
                    f"{shown(text)} is too large for a 64-bit float", remedy="correct it"
                )
            return value
        if marks:
            raise TableError(
                f"{shown(text)} is not written with a decimal {_MARK_NAMES[mark]}",
                remedy=f"use one mark throughout, or pass --decimal {_MARK_NAMES[marks[0]]}",
            )
        if not text:
            fault, fix = "the cell is empty", "fill it in, delete the row"
        elif _MISSING.fullmatch(text):
            fault, fix = f"{shown(text)} is not a finite number", "correct it, delete the row"
        else:
            fault, fix = f"{shown(repaired(cell).strip())} is not a number", "correct it"
        raise TableError(fault, remedy=f"{fix} or leave the column out with --columns")


def _cleaned(cell: str) -> str:
    return cell.strip() if cell.isascii() else repaired(cell).strip().translate(_TO_ASCII)


def _marks(text: str) -> list[str]:
    return [mark for mark, spelling in _SPELLING.items() if spelling.fullmatch(text)]
