"""Find out which kind of data a path holds, and load it."""

from functools import lru_cache
from pathlib import Path

from .beats import Beats, InputError
from .kaggle import read_csv_files
from .records import read_records
from .synthetic import synthetic_beats


def describe(data: str | None) -> str:
    """Name the data, for every output to show."""
    return "synthetic heartbeats" if data is None else data


@lru_cache(maxsize=1)
def load_beats(data: str | None) -> Beats:
    """Load a folder of WFDB records or of CSV files, or one of either. None is synthetic."""
    if data is None:
        return synthetic_beats()
    if not data:
        raise InputError("data must be a path, not an empty string")
    path = Path(data).expanduser()
    if not path.exists():
        raise InputError(f"data: {path} does not exist")
    if path.is_file():
        return read_records([path]) if path.suffix == ".hea" else read_csv_files([path])
    files = sorted(file for file in path.iterdir() if not file.name.startswith("."))
    if headers := [file for file in files if file.suffix == ".hea"]:
        return read_records(headers)
    # Kaggle's archive also holds ptbdb_*.csv, in the same form but labelled for another task.
    tables = [f for f in files if f.suffix.lower() == ".csv" and not f.name.startswith("ptbdb")]
    if not tables:
        raise InputError(f"data: {path} holds no WFDB records (.hea) and no heartbeat .csv files")
    return read_csv_files(tables)
