"""Cut annotated WFDB records, such as the MIT-BIH Arrhythmia Database's, into beats."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.signal import resample_poly

from .beats import SAMPLE_RATE, WINDOW, Beats, InputError, rhythm_features
from .context import shape_in_record, timing_in_record
from .leads import MILLIVOLTS, choose_lead
from .wfdb_files import read_annotated, whole_records

LABEL_OF_SYMBOL = {
    symbol: label
    for label, symbols in enumerate(("NLRej", "AaJS", "VE", "F", "/fQ"))
    for symbol in symbols
}
SAME_PERSON = {"202": "201"}  # in MIT-BIH
NEARBY_INTERVALS = 11
NAMES_SHOWN = 5

log = logging.getLogger(__name__)

# One lead in millivolts at `SAMPLE_RATE`, and each beat's time in seconds and label.
Recording = tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.int64]]


def read_records(headers: Sequence[Path]) -> Beats:
    """Read the record of each `.hea` file, with its `.atr` annotations."""
    records = [_cut(name, *recording) for name, recording in recordings(headers)]
    columns = {key: np.concatenate([record[key] for record in records]) for key in records[0]}
    columns["people"] = np.unique(columns["people"], return_inverse=True)[1]
    return Beats(**columns)


def recordings(headers: Sequence[Path]) -> Iterator[tuple[str, Recording]]:
    """Yield each usable record with its name, then log what was left out."""
    names_by_omission = defaultdict(list)
    usable = False
    for header in whole_records(headers):
        recording, omissions = _read(header)
        for omission in omissions:
            names_by_omission[omission].append(header.stem)
        if recording:
            usable = True
            yield header.stem, recording
    notes = [f"left out {what} in {_listed(names)}" for what, names in names_by_omission.items()]
    if not usable:
        raise InputError(f"data: no record in {headers[0].parent} is usable: {'; '.join(notes)}")
    for note in notes:
        log.warning(note)


def read_record(header: Path) -> Recording:
    """Return one lead at `SAMPLE_RATE`, and each beat's time in seconds and label."""
    ((_, recording),) = recordings([header])
    return recording


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return f"record{'s' * (len(names) > 1)} {', '.join(names[:NAMES_SHOWN])}{more}"


def _read(header: Path) -> tuple[Recording | None, list[str]]:
    record = read_annotated(header)
    lead, omissions = choose_lead(record.signals)
    label_at = {
        time: LABEL_OF_SYMBOL[symbol]
        for time, symbol in zip(record.times, record.symbols, strict=True)
        if symbol in LABEL_OF_SYMBOL
    }
    if lead is None:
        return None, [*omissions, "all beats (no usable ECG lead)"]
    if len(label_at) < 3:
        return None, [*omissions, "all beats (fewer than three are labelled)"]
    if not np.isfinite(lead.samples).all():
        omissions.append("any beats near invalid samples")
    ratio = Fraction(SAMPLE_RATE / lead.rate).limit_denominator(10_000)
    millivolts = lead.samples * MILLIVOLTS.get(lead.unit.lower(), 1.0)
    times = sorted(label_at)
    return (
        resample_poly(millivolts, ratio.numerator, ratio.denominator),
        np.array(times),
        np.array([label_at[time] for time in times], dtype=np.int64),
    ), omissions


def _cut(
    name: str, signal: NDArray[np.float64], times: NDArray[np.float64], labels: NDArray[np.int64]
) -> dict[str, NDArray[Any]]:
    """Keep the beats that have a neighbour on each side and a whole window of valid samples."""
    intervals = np.diff(times)
    usual = median_filter(intervals, NEARBY_INTERVALS, mode="mirror")
    rhythm = rhythm_features(before=intervals[:-1], after=intervals[1:], usual=usual[1:])
    samples = np.rint(times[1:-1] * SAMPLE_RATE).astype(np.int64)[:, None] + WINDOW
    waves = signal.take(samples, mode="clip")
    whole = ((samples >= 0) & (samples < len(signal)) & np.isfinite(waves)).all(axis=1)
    context = [timing_in_record(intervals)[whole], shape_in_record(waves[whole])]
    return {
        "waves": waves[whole],
        "rhythm": rhythm[whole],
        "labels": labels[1:-1][whole],
        "people": np.full(whole.sum(), SAME_PERSON.get(name, name)),
        "records": np.full(whole.sum(), name),
        "context": np.column_stack(context),
    }
