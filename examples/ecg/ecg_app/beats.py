"""Labelled heartbeats, in the one form that every source is read into."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# The AAMI classes: normal, supraventricular, ventricular, fusion, and paced or unknown.
CLASSES = ("N", "S", "V", "F", "Q")
SAMPLE_RATE = 125
# Samples before and after the R peak: enough for the P wave and the T wave.
WINDOW = np.arange(-32, 48)


class InputError(ValueError):
    """The data or a setting cannot be used. The message is one line, for the user."""


@dataclass(frozen=True)
class Beats:
    """One row a beat.

    Attributes
    ----------
    waves
        The signal near the R peak, at `SAMPLE_RATE`.
    rhythm
        Logarithms that describe the beat's timing. Their number depends on the source.
    labels
        Indices into `CLASSES`.
    people
        Who the beat is from, counted from 0, or None if the source does not say.
    records
        The name of the beat's WFDB record, or None for another source.
    context
        How the beat compares with the rest of that record, or None for another source.
    """

    waves: NDArray[np.float64]
    rhythm: NDArray[np.float64]
    labels: NDArray[np.int64]
    people: NDArray[np.int64] | None
    records: NDArray[np.str_] | None = None
    context: NDArray[np.float64] | None = None


def rhythm_features(
    *, before: NDArray[np.float64], after: NDArray[np.float64], usual: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Compare the R-R intervals on either side of each beat with the usual one, all in seconds."""
    return np.column_stack([np.log(before / usual), np.log(after / usual), np.log(usual)])
