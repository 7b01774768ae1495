"""Text, JSON and progress. Results go to standard output, and progress to standard error."""

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .._tools.audit import Audit
    from .._tools.forecast import Forecast
    from .._tools.mean import PrivateMean

_WIDEST = 88


def say(*paragraphs: str) -> None:
    width = min(shutil.get_terminal_size().columns, _WIDEST)
    for paragraph in paragraphs:
        print(textwrap.fill(printable(paragraph), max(width, 20), break_on_hyphens=False))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print a header and rows: the first column to the left, and the others to the right.

    Nothing is ever cut to fit, since a number that lost its end would mislead.
    """
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip_longest(*cells, fillvalue="")]
    widths[0] = min(widths[0], _WIDEST // 2)  # one long name should not push every row out
    for label, *values in cells:
        padding = " " * (widths[0] - cell_len(label)) if values else ""
        print(label + padding, *map(str.rjust, values, widths[1:]), sep="  ")


def choices_of(result: "Audit | Forecast | PrivateMean") -> str:
    if result.noise_multiplier:
        return f"t many, noise multiplier {result.noise_multiplier:.4g}"
    peak = "peak quantizer, " if result.quantizer == "peak" else ""
    spread = f"spread {result.spread}, " if result.spread > 1 else ""
    return f"{peak}t {result.t:,}, k {result.k}, {spread}gamma {result.gamma:.4g}"


def printable(text: str) -> str:
    """Escape control characters, with which a file could rewrite the screen."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def as_json(result: object) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""
    return json.dumps(_finite(result), indent=2, allow_nan=False)


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """On a terminal, show a bar until the block ends. Yields a function that takes the count."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bars:
        task = bars.add_task(label, total=total)
        yield lambda done: bars.update(task, completed=done)
