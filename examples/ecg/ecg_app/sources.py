"""Find out which kind of data a path holds, and load it."""

import logging
from functools import lru_cache
from pathlib import Path

from .beats import Beats, InputError
from .finding import find_data
from .kaggle import is_other_task, read_csv_files
from .records import read_records
from .synthetic import synthetic_beats

log = logging.getLogger(__name__)


def describe(data: str | None) -> str:
    """Name the data, for every output to show."""
    return "synthetic heartbeats" if data is None else data


@lru_cache(maxsize=1)
def load_beats(data: str | None) -> Beats:
    """Load WFDB records or CSV files, from a file, a folder or an archive. None is synthetic."""
    if data is None:
        return synthetic_beats()
    if not data:
        raise InputError("data must be a path, not an empty string")
    with find_data(Path(data).expanduser()) as found:
        if found.headers:
            return read_records(found.headers)
        ours = [table for table in found.tables if not is_other_task(table)]
        if ours and (others := [table.name for table in found.tables if table not in ours]):
            log.warning("left out %s: labelled for another task", ", ".join(others))
        return read_csv_files(ours or found.tables)
