"""Write named numbers so that a spreadsheet shows the names as text."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

# Of the names that start with a letter, a spreadsheet converts truth values and dates (MARCH1).
_CONVERTED = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]*\d", re.IGNORECASE
)


def write_means(path: Path, labels: Sequence[str | int], means: Sequence[float]) -> None:
    """One line a column, since a spreadsheet holds far more rows than columns."""
    # Without the byte-order mark, Excel reads UTF-8 as the local code page.
    encoding = "utf-8" if all(str(label).isascii() for label in labels) else "utf-8-sig"
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        file.write(f"column{delimiter}mean\r\n")
        rows = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
        rows.writerows(zip(map(_as_text, labels), means, strict=True))


def _as_text(label: str | int) -> str | int:
    """An apostrophe stops a name from being run as a formula, or read as a number or a date."""
    if isinstance(label, int) or (label[:1].isalpha() and not _CONVERTED.fullmatch(label)):
        return label
    return "'" + label
