"""Read the CSV files of the ECG Heartbeat Categorization Dataset."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shuffle_fl.tables import TableError, read_table

from .beats import CLASSES, SAMPLE_RATE, WINDOW, Beats, InputError

SAMPLES = 187
# A row starts at its R peak and lasts this many usual R-R intervals. The rest is zeros.
INTERVALS_IN_A_ROW = 1.2
# The next R peak cannot come this soon, so a search for it skips the beat's own.
REFRACTORY_SAMPLES = 30
# The archive also holds ptbdb_*.csv, in the same form. Their class 1 is "abnormal", not S.
OTHER_TASK = "ptbdb"


def is_other_task(path: Path) -> bool:
    """Whether the file's name says that its classes are not `CLASSES`."""
    return OTHER_TASK in path.name.lower()


def read_csv_files(paths: Sequence[Path]) -> Beats:
    """Pool the rows of all the files."""
    for path in filter(is_other_task, paths):
        raise InputError(
            f"{path} labels beats normal or abnormal, not by the five AAMI classes; "
            "use mitbih_train.csv and mitbih_test.csv"
        )
    rows = np.concatenate([read_rows(path) for path in paths])
    signal = rows[:, :SAMPLES]
    length = SAMPLES - np.argmax(signal[:, ::-1] != 0, axis=1)
    usual = length / INTERVALS_IN_A_ROW
    after = REFRACTORY_SAMPLES + np.argmax(signal[:, REFRACTORY_SAMPLES:], axis=1)
    return Beats(
        waves=signal[:, : WINDOW[-1] + 1],
        rhythm=np.log(np.column_stack([after / usual, usual / SAMPLE_RATE])),
        labels=rows[:, SAMPLES].astype(np.int64),
        people=None,
    )


def read_rows(path: Path) -> NDArray[np.float64]:
    """Return one file's rows: the samples, then the class."""
    try:
        rows = read_table(path).values
    except TableError as error:
        # This app has none of the reader's flags.
        message = f"{error.fault}; correct the file" if error.suggests_option else str(error)
        raise InputError(message) from error
    if rows.shape[1] != SAMPLES + 1:
        raise InputError(
            f"{path} has {rows.shape[1]} columns, not {SAMPLES + 1}: the samples, then the class"
        )
    labels = rows[:, SAMPLES]
    unknown = np.flatnonzero(~np.isin(labels, range(len(CLASSES))))
    if len(unknown):
        raise InputError(
            f"{path}: beat {unknown[0] + 1} has class {labels[unknown[0]]:g}, "
            f"not one of 0 to {len(CLASSES) - 1}"
        )
    return rows
