"""What the caller says about a file. None leaves a choice to detection."""

from dataclasses import dataclass

from ._errors import TableError

WHITESPACE = " "
_DELIMITER_WORDS = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
}
_DECIMAL_WORDS = {".": ".", "point": ".", ",": ",", "comma": ","}


@dataclass
class Options:
    columns: str | None
    header: bool | None
    skip_lines: int
    delimiter: str | None
    decimal: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, str | None):
            raise TableError(f"--columns must be text such as '1-3,age', not {self.columns!r}")
        if not isinstance(self.header, bool | None):
            raise TableError(f"header must be True, False or None, not {self.header!r}")
        if type(self.skip_lines) is not int or self.skip_lines < 0:
            raise TableError(f"--skip-lines must be 0 or more lines, not {self.skip_lines!r}")
        if self.delimiter is not None:
            self.delimiter = _DELIMITER_WORDS.get(self.delimiter, self.delimiter)
            if not is_delimiter(self.delimiter):
                raise TableError(
                    "--delimiter must be comma, semicolon, tab, space or one character "
                    f"that is no part of a number, not {self.delimiter!r}"
                )
        if self.decimal is not None:
            if self.decimal not in _DECIMAL_WORDS:
                raise TableError(f"--decimal must be point or comma, not {self.decimal!r}")
            self.decimal = _DECIMAL_WORDS[self.decimal]
        if self.encoding is not None:
            try:
                "0".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise TableError(
                    f"--encoding must be a name such as utf-8 or cp1251, not {self.encoding!r}"
                ) from None


def is_delimiter(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and not (text.isalnum() or text in '"+-.\r\n\0')
