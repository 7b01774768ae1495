"""Find the heartbeats in a noisy single-lead recording, which may be upside down."""

from bisect import bisect
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.signal import find_peaks

from .recording import Floats, Indices, Recording

RATE = 200  # samples a second, after resampling
QRS = np.arange(-16, 21)  # samples around an R peak
FEWEST_BEATS = 4


@dataclass(frozen=True)
class Heartbeats:
    """`signal` is filtered and upright. The other arrays have one entry a beat."""

    signal: Floats
    peaks: Indices
    likeness: Floats  # the correlation of a beat's QRS complex with the usual one
    size: Floats  # its energy, over that of the beats nearby
    noise: Floats  # the largest burst between it and the next beat, on the same scale


def find_heartbeats(recording: Recording) -> Heartbeats | None:
    """Pick bursts of QRS energy, then judge each against the person's usual beat."""
    signal, sharp = _bands(recording, (0.7, 40), (7, 28))
    energy = np.sqrt(np.maximum(uniform_filter1d(sharp**2, RATE // 12), 0))
    # Nearly every two seconds hold a beat, and a median passes over bursts of noise.
    tallest = maximum_filter1d(energy, 2 * RATE)[:: RATE // 2]
    usual = median_filter(tallest, 17, mode="reflect").repeat(RATE // 2)[: len(energy)]
    energy /= np.maximum(usual, 0.005)
    peaks = find_peaks(energy, height=0.25, distance=RATE // 5)[0]
    peaks = peaks[(peaks > RATE // 5) & (peaks < len(signal) - RATE // 5)]
    size = energy[peaks]
    typical = (size > 0.6) & (size < 1.5)
    if typical.sum() < FEWEST_BEATS:
        return None

    nearby = windows(signal, peaks[typical], QRS)
    nearby -= np.median(nearby, axis=1, keepdims=True)
    if np.median(nearby.max(axis=1) + nearby.min(axis=1)) < 0:
        signal, nearby = -signal, -nearby
    tops = QRS[nearby.argmax(axis=1)]
    template = np.median(windows(signal, peaks[typical] + tops, QRS), axis=0)
    shifted = peaks[:, None] + int(np.median(tops)) + np.arange(-10, 11)
    fits = correlation(windows(signal, shifted, QRS), template)
    peaks, likeness = shifted[np.arange(len(peaks)), fits.argmax(axis=1)], fits.max(axis=1)

    real = _real_beats(peaks, likeness, size)
    if len(real) < FEWEST_BEATS:
        return None
    peaks = peaks[real]
    energy[np.clip(peaks[:, None] + np.arange(-24, 29), 0, len(energy) - 1)] = 0
    return Heartbeats(signal, peaks, likeness[real], size[real], np.maximum.reduceat(energy, peaks))


def windows(signal: Floats, centres: Indices, offsets: Indices) -> Floats:
    """The samples at `offsets` from each centre, along a new last axis."""
    return signal.take(centres[..., None] + offsets, mode="clip")


def correlation(waves: Floats, template: Floats) -> Floats:
    """Pearson's correlation along the last axis, and 0 for a flat wave."""
    waves, template = waves - waves.mean(axis=-1, keepdims=True), template - template.mean()
    norms = np.sqrt(np.einsum("...i,...i", waves, waves) * (template @ template))
    return np.asarray(waves @ template / (norms + 1e-12))


def _bands(recording: Recording, *bands: tuple[float, float]) -> list[Floats]:
    """Resample to `RATE`, and filter to each band of hertz without shifting any wave."""
    samples, rate = recording.millivolts, recording.rate
    # Whole seconds of mirrored signal keep the transform's wrap-around away from the ends.
    seconds = fft.next_fast_len(int(len(samples) / rate) + 3, real=True)
    padding = round(rate), round(seconds * rate) - round(rate) - len(samples)
    spectrum = fft.rfft(np.pad(samples, padding, mode="reflect"), norm="forward")
    spectrum = spectrum[: seconds * RATE // 2 + 1]
    power = (np.arange(len(spectrum)) / seconds) ** 4
    kept = slice(RATE, RATE + int(len(samples) / rate * RATE))
    gains = (power / (power + low**4) / (1 + (power / high**4) ** 2) for low, high in bands)
    return [fft.irfft(spectrum * gain, seconds * RATE, norm="forward")[kept] for gain in gains]


def _real_beats(peaks: Indices, likeness: Floats, size: Floats) -> Indices:
    """Keep the sure beats, and the doubtful ones that leave a gap in the rhythm if dropped."""
    sure = (likeness > 0.85) & (size > 0.5) & (size < 2)
    if sure.sum() < max(FEWEST_BEATS, np.sum(size > 0.6) / 4):  # no shape is the usual one
        sure = size > 0.6
    interval = np.median(np.diff(peaks[sure]))
    kept = peaks[sure].tolist()
    doubtful = np.flatnonzero(~sure & ((size > 0.4) | (likeness > 0.8)))
    for index in doubtful[np.argsort(-np.minimum(size, 1)[doubtful] * (1 + likeness[doubtful]))]:
        place = bisect(kept, peak := peaks[index])
        before = peak - kept[place - 1] if place else interval
        after = kept[place] - peak if place < len(kept) else interval
        gap = (1.4 if 0 < place < len(kept) else 1.75) * interval
        if min(before, after) > 0.28 * RATE and before + after > gap:
            kept.insert(place, peak)
            sure[index] = True
    return np.flatnonzero(sure)
