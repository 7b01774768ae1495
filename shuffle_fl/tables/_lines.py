"""Decode bytes to numbered lines of bounded length."""

import codecs
import io
from collections import deque
from collections.abc import Iterator

from ._errors import TableError
from ._limits import BLOCK_SIZE, check_length
from ._source import Source

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Lines:
    """The lines not yet taken, without their ends. `number` is the next one's, from 1."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self._blocks = _blocks(source, encoding)
        self._waiting: deque[str] = deque()
        self.number = 1

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if not self._waiting:
            self._waiting.extend(next(self._blocks))
        self.number += 1
        return self._waiting.popleft()

    def take_block(self) -> list[str]:
        """Return many lines at once, or none at the end of the file."""
        block = list(self._waiting) or next(self._blocks, [])
        self._waiting.clear()
        self.number += len(block)
        return block

    def put_back(self, lines: list[str]) -> None:
        self._waiting.extendleft(reversed(lines))
        self.number -= len(lines)


def repaired(text: str) -> str:
    """Read text that is not UTF-8 as Windows-1252.

    Digits are the same in every code page, so a wrong guess can garble a name but no number.
    """
    try:
        text.encode()
    except UnicodeEncodeError:
        data = text.encode(errors="surrogateescape")
        try:
            return data.decode()  # a command-line argument under an ASCII locale
        except UnicodeDecodeError:
            return data.decode("cp1252", errors="replace")
    return text


def _blocks(source: Source, chosen: str | None) -> Iterator[list[str]]:
    marked = next((name for mark, name in _MARKS.items() if source.head.startswith(mark)), None)
    encoding = marked or chosen or _unmarked_encoding(source.head)
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
    number, unfinished, more = 1, "", True
    while more:
        data = source.stream.read(BLOCK_SIZE)
        more = bool(data)
        try:
            text = unfinished + decoder.decode(data, final=not more)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                number += error.object[: error.start].decode(encoding, "replace").count("\n")
            raise TableError(
                f"line {number} is not valid {encoding}",
                remedy="pass the file's --encoding, or save it again as UTF-8",
            ) from None
        if "\0" in text:
            number += text.count("\n", 0, text.index("\0"))
            raise TableError(
                f"line {number} holds binary data",
                remedy="save the table as CSV or .npy, or pass --encoding if it is text",
            )
        # Marks also turn up in the middle, where files were joined.
        lines = text.replace("\ufeff", "").split("\n")
        check_length(len(lines[0]), number)  # the others are shorter than a block
        unfinished = lines.pop()
        if not more and (last := unfinished.removesuffix("\x1a")):  # DOS's end-of-file mark
            lines.append(last)
        number += len(lines)
        if lines:
            yield lines


def _unmarked_encoding(head: bytes) -> str:
    """Digits in UTF-16 leave a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
