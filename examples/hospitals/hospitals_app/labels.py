"""Read the challenge's REFERENCE file, as published or as a spreadsheet saved it again."""

import codecs
import re
from collections.abc import Collection

from .recording import CLASSES, InputError

FIELD = re.compile(r"""[^\s,;|"'\ufeff\u200b\x1a]+""")
RECORD_NAME = re.compile(r"[A-Z]+\d+")


def decode(content: bytes) -> str:
    """Names and labels are ASCII, so only UTF-16 needs telling apart."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def read_labels(content: bytes, *, file: str, records: Collection[str]) -> dict[str, int]:
    """Return the index in `CLASSES` by name, for `records` and any others that the file lists.

    Names are in upper case.
    """
    labels: dict[str, int] = {}
    for number, line in enumerate(decode(content).upper().splitlines(), start=1):
        fields = FIELD.findall(line)
        stems = [field.rpartition("/")[2] for field in fields]
        names = [stem for stem in stems if stem in records]
        classes = [CLASSES.index(field) for field in fields if field in CLASSES]
        if not names:
            names = list(filter(RECORD_NAME.fullmatch, stems))
            if len(names) != 1 or len(classes) != 1:
                continue  # a title, a header or an empty row
        where = f"{file}, line {number}"
        if len(names) != 1 or len(classes) != 1:
            raise InputError(
                f"{where}: expected a recording's name and one of {', '.join(CLASSES)}, "
                f"not {line.strip()[:40]!r}"
            )
        if labels.setdefault(names[0], classes[0]) != classes[0]:
            raise InputError(f"{where}: {names[0]} already has another label")
    return labels
