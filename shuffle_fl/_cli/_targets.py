"""Check the files that a command will write, before it does the work."""

import os
import sys
from collections.abc import Collection
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def check_target(flag: str, path: Path, *, suffixes: Collection[str], source: str | None) -> None:
    """`source` is the input, or "-" for standard input, which must survive the command."""
    if source is not None and _is_source(path, source):
        raise ValueError(f"{flag} {path} is the input; choose another name")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in one of {', '.join(suffixes)}, not {path}")
    real = Path(os.path.realpath(path))
    if real.is_dir():
        raise ValueError(f"{flag} {path} is a folder; give a file name")
    if not real.parent.is_dir():
        raise ValueError(f"{flag} {path} is in a folder that does not exist")
    if not os.access(real if real.exists() else real.parent, os.W_OK):
        raise ValueError(f"{flag} {path} cannot be written: permission denied")


def check_plot(path: Path, *, source: str | None = None) -> None:
    check_target("--plot", path, suffixes=_PLOT_SUFFIXES, source=source)
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: install the plot extra, shuffle-fl[plot]")


def _is_source(path: Path, source: str) -> bool:
    """Compares the files themselves, so that links and `< file` count too."""
    with suppress(OSError, AttributeError):  # no such file yet, or no standard input
        read = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).stat()
        return os.path.samestat(path.stat(), read)
    return False
