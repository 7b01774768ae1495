"""Describe a recording by its rhythm, its usual beat and its quality, using no other recording."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from .heartbeats import RATE, Heartbeats, find_heartbeats, windows
from .recording import Floats, Recording

FEATURES = (
    *("interval", "fast", "slow", "entropy", "usual_change", "outlying_change"),
    *("largest_change", "shortest", "premature"),
    *("p_height", "p_clarity", "qrs_width", "qrs_area"),
    *("clean_share", "usual_noise", "worst_noise"),
)
NO_BEATS = {"clean_share": 0.0, "usual_noise": 0.0, "worst_noise": 0.0}  # noise as large as beats
R_PEAK = 70  # its place in a beat's window
BEAT = np.arange(-R_PEAK, 50)

Mask = NDArray[np.bool_]


def features(recording: Recording) -> Floats:
    """Return the values of `FEATURES`. Those that need beats are NaN if there are none."""
    beats = find_heartbeats(recording)
    values = NO_BEATS if beats is None else _describe(beats)
    return np.array([values.get(name, np.nan) for name in FEATURES])


def _describe(beats: Heartbeats) -> dict[str, float]:
    usual = (beats.likeness > 0.85) & (beats.size > 0.5) & (beats.size < 1.7)
    usual_noise, worst_noise = np.quantile(beats.noise, (0.5, 0.9))
    clean = usual[:-1] & usual[1:] & (beats.noise[:-1] < min(0.65, 1.5 * usual_noise + 0.2))
    quality = {
        "clean_share": clean.mean(),
        "usual_noise": np.log(usual_noise + 0.02),
        "worst_noise": np.log(worst_noise + 0.02),
    }
    if (clean[:-1] & clean[1:]).sum() < 3:
        clean[:] = True
    if usual.sum() < 3:
        usual[:] = True

    waves = windows(beats.signal, beats.peaks, BEAT)
    waves -= np.median(waves, axis=1, keepdims=True)
    template = np.median(waves[usual], axis=0)
    height = np.ptp(template[R_PEAK - 16 : R_PEAK + 21]) + 1e-3
    misfit = np.sqrt(np.mean((waves - template)[:, R_PEAK - 20 :] ** 2, axis=1)) / height
    intervals = np.diff(beats.peaks) / RATE
    interval = float(np.median(intervals[clean]))
    return {
        **_rhythm(intervals, interval, clean=clean, calm=misfit < 2 * np.median(misfit) + 0.02),
        **_p_wave(waves[usual], interval),
        **_qrs_complex(template / height),
        **quality,
    }


def _rhythm(intervals: Floats, interval: float, *, clean: Mask, calm: Mask) -> dict[str, float]:
    """`clean` marks the intervals that noise cannot have made, and `calm` the undisturbed beats."""
    changes = np.diff(np.log(intervals))
    usual_change, top_change = np.quantile(np.abs(changes[clean[:-1] & clean[1:]]), (0.75, 1))
    relative = intervals / median_filter(intervals, 7, mode="mirror")
    # Sample entropy: how seldom two equal intervals are followed by two more.
    equal = np.abs(intervals[:, None] - intervals) < 0.04 * interval
    np.fill_diagonal(equal, False)
    once, twice = equal[:-1, :-1].sum(), (equal[:-1, :-1] & equal[1:, 1:]).sum()
    return {
        "interval": np.log(interval),
        "fast": np.tanh((60 / interval - 100) / 6),
        "slow": np.tanh((52 - 60 / interval) / 4),
        "entropy": np.log((once + 2) / (twice + 1)),
        "usual_change": np.log(usual_change + 0.01),
        "outlying_change": np.log((top_change + 0.02) / (usual_change + 0.02)),
        # The beat in the middle may be ectopic, so only its neighbours need be calm.
        "largest_change": np.log(np.abs(changes[calm[:-2] & calm[2:]]).max(initial=0) + 0.04),
        "shortest": np.clip(relative[clean].min(), 0.5, 1),
        "premature": np.log(np.minimum(-changes[:-1], changes[1:]).max(initial=0) + 0.04),
    }


def _p_wave(waves: Floats, interval: float) -> dict[str, float]:
    """Fibrillation leaves no wave that repeats before each beat."""
    lead = int(np.clip(0.4 * interval, 0.15, 0.3) * RATE)  # short of the previous T wave
    before = waves[:, R_PEAK - lead : R_PEAK - 14]
    ramp = np.linspace(-1, 1, before.shape[1])
    before = before - before.mean(axis=1)[:, None] - np.outer(before @ ramp / (ramp @ ramp), ramp)
    wave = np.median(before, axis=0)
    scatter = np.median((before - wave).std(axis=1))
    return {
        "p_height": np.log(np.ptp(wave) + 0.005),
        "p_clarity": np.log((wave.std() + 1e-3) / (scatter + 1e-3)),
    }


def _qrs_complex(template: Floats) -> dict[str, float]:
    steepness = np.cumsum(np.diff(template[R_PEAK - 22 : R_PEAK + 28]) ** 2)
    start, end = np.interp((0.02, 0.98), steepness / (steepness[-1] + 1e-12), range(len(steepness)))
    return {
        "qrs_width": np.log(end - start + 1),
        "qrs_area": np.log(np.abs(template[R_PEAK - 16 : R_PEAK + 25]).sum() + 1e-3),
    }
