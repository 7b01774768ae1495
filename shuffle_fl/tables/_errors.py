"""The reader's one error, and the pieces its one-line messages share."""


class TableError(ValueError):
    """A table is unreadable, broken or ambiguous. The message gives the place and the fix.

    Attributes
    ----------
    fault : str
        What is wrong, and where.
    remedy : str
        What to do about it. It is empty where the fault says that already.
    """

    def __init__(self, *args: object, remedy: str = "") -> None:
        super().__init__(*args)
        self.fault, self.remedy = str(self), remedy
        if remedy:
            self.args = (f"{self.fault}; {remedy}",)

    @property
    def suggests_option(self) -> bool:
        """Whether the remedy names a flag of `shuffle-fl mean`, which other programs may lack."""
        return " --" in self.remedy


def placed(place: str, error: TableError) -> TableError:
    """The same error, from a caller that knows where it is."""
    return TableError(f"{place}: {error.fault}", remedy=error.remedy)


def shown(text: str) -> str:
    """Quote a piece of the file, cut short and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
