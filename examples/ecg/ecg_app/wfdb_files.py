"""Read a WFDB record's files, including headers that the `wfdb` package refuses."""

import codecs
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import wfdb
from numpy.typing import NDArray

from .beats import InputError

# The record's name, signals, rate and length. The time and date that follow are often misspelled.
RECORD_FIELDS = 4
GAP = "~"  # in place of a segment or of a signal's file


@dataclass(frozen=True)
class Signal:
    """One signal at its own rate, with NaN for invalid samples."""

    name: str
    unit: str
    rate: float
    samples: NDArray[np.float64]


@dataclass(frozen=True)
class Annotated:
    """A record's signals, and the symbol and time in seconds of each annotation."""

    signals: list[Signal]
    symbols: list[str]
    times: NDArray[np.float64]


def whole_records(headers: Sequence[Path]) -> list[Path]:
    """Leave out the headers that are only segments of another record."""
    segments = {
        (header.parent, name.lower()) for header in headers for name in _segments(_lines(header))
    }
    return [header for header in headers if (header.parent, header.stem.lower()) not in segments]


def read_annotated(header: Path) -> Annotated:
    """Read the record of a `.hea` file, with its `.atr` annotations."""
    labels = _beside(header, f"{header.stem}.atr")
    if not labels.is_file():
        raise InputError(f"{header} has no beat labels: {header.stem}.atr is missing")
    # wfdb reads only by name, so it gets a copy with tidied headers.
    with TemporaryDirectory() as scratch:
        name = str(Path(scratch, "_record"))
        try:
            for segment in _segments(_lines(header)):
                _copy(_beside(header, f"{segment}.hea"), Path(scratch, f"{segment}.hea"))
            _copy(header, Path(f"{name}.hea"))
            shutil.copyfile(labels, f"{name}.atr")
            # Smoothing would average the samples of a frame, and so blur the beats.
            record = wfdb.rdrecord(name, smooth_frames=False)
            notes = wfdb.rdann(name, "atr")
            described = (record.sig_name, record.units, record.samps_per_frame, record.e_p_signal)
            signals = [
                Signal(lead or "", unit or "", record.fs * per_frame, samples)
                for lead, unit, per_frame, samples in zip(*described, strict=True)
            ]
            if not record.fs > 0:
                raise ValueError(f"its sampling rate is {record.fs}")
            return Annotated(signals, notes.symbol, notes.sample / (notes.fs or record.fs))
        except Exception as error:  # wfdb raises many kinds, bare Exception among them
            raise InputError(f"cannot read the WFDB record {header}: {error}") from error


def _lines(header: Path) -> list[list[str]]:
    """The fields of each line that is no comment."""
    content = header.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    text = text.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    lines = [line.split() for line in text.replace("\x1a", "").splitlines()]
    return [fields for fields in lines if fields and not fields[0].startswith("#")]


def _segments(lines: list[list[str]]) -> list[str]:
    return _named_files(lines) if lines and "/" in lines[0][0] else []


def _named_files(lines: list[list[str]]) -> list[str]:
    """Only plain names: wfdb takes no others, and a copy must stay in its folder."""
    names = dict.fromkeys(fields[0] for fields in lines[1:])
    return [name for name in names if name != GAP and Path(name).name == name]


def _copy(header: Path, target: Path) -> None:
    lines = _lines(header)
    if not lines:
        raise ValueError(f"{header.name} is empty")
    if not _segments(lines):
        for name in _named_files(lines):
            shutil.copyfile(_beside(header, name), target.with_name(name))
    elif lines[1][1] != "0" and any(fields[0] == GAP for fields in lines):
        lines = _with_layout(lines, folder=target.parent)
    _write([lines[0][:RECORD_FIELDS], *lines[1:]], target)


def _with_layout(lines: list[list[str]], *, folder: Path) -> list[list[str]]:
    """wfdb reads a gap only after a layout segment, so make one from the first real segment."""
    record, *signals = _lines(folder / f"{_segments(lines)[0]}.hea")
    layout = [["_layout", *record[1:3], "0"], *([GAP, *fields[1:]] for fields in signals)]
    _write(layout, folder / "_layout.hea")
    return [[f"_record/{len(lines)}", *lines[0][1:]], ["_layout", "0"], *lines[1:]]


def _write(lines: list[list[str]], target: Path) -> None:
    target.write_text("".join(" ".join(fields) + "\n" for fields in lines), encoding="utf-8")


def _beside(header: Path, name: str) -> Path:
    """Copies from a CD or from Windows can have their names in another case."""
    exact = header.with_name(name)
    if exact.exists():
        return exact
    return next((f for f in header.parent.iterdir() if f.name.lower() == name.lower()), exact)
