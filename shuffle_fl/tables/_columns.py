"""Turn the text after --columns into column positions."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from ._errors import TableError, counted, shown
from ._lines import repaired

_RANGE = re.compile(r"([0-9]{1,18})(?:\s*(-)\s*([0-9]{1,18})?)?")


def select_columns(
    columns: str | None, names: Sequence[str] | None, width: int, notes: list[str]
) -> list[int]:
    """Return positions from 0, in the order asked for."""
    if columns is None:
        return list(range(width))
    try:
        items = [
            item.strip() for item in next(csv.reader([repaired(columns)], skipinitialspace=True))
        ]
    except csv.Error:
        items = []
    if not items or not all(items):
        raise TableError(
            f"--columns {shown(columns)} is not a list such as 1-3,7,age", remedy="correct it"
        )
    positions: list[int] = []
    for item in items:
        if span := _RANGE.fullmatch(item):
            positions += _numbered(span, names or (), width, notes)
        else:
            positions.append(_named(item, names))
        if len(positions) > width:
            break
    position, times = Counter(positions).most_common(1)[0]
    if times > 1:
        raise TableError(f"--columns picks column {position + 1} twice", remedy="list it once")
    return positions


def _numbered(span: re.Match[str], names: Sequence[str], width: int, notes: list[str]) -> range:
    item, first = span[0], int(span[1])
    last = int(span[3] or width) if span[2] else first
    namesake = names.index(item) + 1 if item in names else None
    aside = f"the column named {shown(item)} is number {namesake}"
    if not 1 <= first <= last <= width:
        fix = aside if namesake else f"use numbers from 1 to {width}, the lower one first"
        raise TableError(f"--columns {item} does not fit {counted(width, 'column')}", remedy=fix)
    if namesake and not first == last == namesake:
        notes.append(f"took --columns {item} as a position; {aside}")
    return range(first - 1, last)


def _named(item: str, names: Sequence[str] | None) -> int:
    if names is None:
        raise TableError(
            f"--columns names {shown(item)}, but the table has no header",
            remedy="use column numbers",
        )
    found = [at for at, name in enumerate(names) if name == item] or [
        at for at, name in enumerate(names) if _folded(name) == _folded(item)
    ]
    if not found:
        known = ", ".join(map(shown, names[:8])) + (", ..." if len(names) > 8 else "")
        raise TableError(
            f"no column is named {shown(item)}", remedy=f"give --columns a number or {known}"
        )
    if len(found) > 1:
        raise TableError(
            f"columns {found[0] + 1} and {found[1] + 1} are both named {shown(item)}",
            remedy="give --columns the number",
        )
    return found[0]


def _folded(name: str) -> str:
    """Hide differences of case, and of how an accent is stored."""
    return unicodedata.normalize("NFC", name).casefold()
