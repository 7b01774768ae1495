"""The reader's one error, and the pieces its one-line messages share."""


class TableError(ValueError):
    """A table is unreadable, broken or ambiguous. The message gives the place and the fix."""


def shown(text: str) -> str:
    """Quote a piece of the file, cut short and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
