"""Cut annotated WFDB records, such as the MIT-BIH Arrhythmia Database's, into beats."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
import wfdb
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.signal import resample_poly

from .beats import SAMPLE_RATE, WINDOW, Beats, InputError, rhythm_features

LABEL_OF_SYMBOL = {
    symbol: label
    for label, symbols in enumerate(("NLRej", "AaJS", "VE", "F", "/fQ"))
    for symbol in symbols
}
PREFERRED_LEAD = "MLII"
SAME_PERSON = {"202": "201"}  # in MIT-BIH
NEARBY_INTERVALS = 11


def read_records(headers: Sequence[Path]) -> Beats:
    """Read the record of each `.hea` file, with its `.atr` annotations."""
    names = [SAME_PERSON.get(header.stem, header.stem) for header in headers]
    records = [_cut(*read_record(header)) for header in headers]
    people = np.unique(names, return_inverse=True)[1]
    return Beats(
        waves=np.concatenate([record.waves for record in records]),
        rhythm=np.concatenate([record.rhythm for record in records]),
        labels=np.concatenate([record.labels for record in records]),
        people=np.repeat(people, [len(record.labels) for record in records]),
    )


def read_record(header: Path) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.int64]]:
    """Return one lead at `SAMPLE_RATE`, and each beat's time in seconds and label."""
    if not header.with_suffix(".atr").is_file():
        raise InputError(f"{header} has no beat labels: {header.stem}.atr is missing")
    name = str(header.absolute().with_suffix(""))
    try:
        record = wfdb.rdrecord(name)
        notes = wfdb.rdann(name, "atr")
        leads = record.sig_name
        lead = record.p_signal[:, leads.index(PREFERRED_LEAD) if PREFERRED_LEAD in leads else 0]
        ratio = Fraction(SAMPLE_RATE / record.fs).limit_denominator(10_000)
    except Exception as error:  # wfdb raises many kinds, bare Exception among them
        raise InputError(f"cannot read the WFDB record {header}: {error}") from error
    label_at = {
        sample: LABEL_OF_SYMBOL[symbol]
        for sample, symbol in zip(notes.sample, notes.symbol, strict=True)
        if symbol in LABEL_OF_SYMBOL
    }
    return (
        resample_poly(lead, ratio.numerator, ratio.denominator),
        np.array(sorted(label_at)) / (notes.fs or record.fs),
        np.array([label_at[sample] for sample in sorted(label_at)], dtype=np.int64),
    )


def _cut(
    signal: NDArray[np.float64], times: NDArray[np.float64], labels: NDArray[np.int64]
) -> Beats:
    """Keep the beats that have a neighbour on each side and a whole window of valid samples."""
    intervals = np.diff(times)
    usual = median_filter(intervals, NEARBY_INTERVALS, mode="mirror")
    rhythm = rhythm_features(before=intervals[:-1], after=intervals[1:], usual=usual[1:])
    samples = np.rint(times[1:-1] * SAMPLE_RATE).astype(np.int64)[:, None] + WINDOW
    waves = signal.take(samples, mode="clip")
    whole = ((samples >= 0) & (samples < len(signal)) & np.isfinite(waves)).all(axis=1)
    return Beats(waves=waves[whole], rhythm=rhythm[whole], labels=labels[1:-1][whole], people=None)
