"""Compare each beat with the rest of its own record, which is what carries over to new patients.

No class is used. One person's normal beat can look like another's ectopic one, but an ectopic beat
is early, or oddly shaped, for its own record.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from .beats import WINDOW

Floats = NDArray[np.float64]

# In intervals: a few seconds, half a minute and a few minutes.
NEARBY, RECENT, WIDE = 11, 31, 301
PLAUSIBLE_SECONDS = (0.2, 2.5)  # keeps a gap in the labels out of the means
P_WAVE = (WINDOW >= -30) & (WINDOW < -10)
QRS = (WINDOW >= -10) & (WINDOW < 14)
FAINT = 1e-3  # millivolts


def timing_in_record(intervals: Floats) -> Floats:
    """One row for each beat between two intervals: how early it is, and how uneven the rhythm."""
    before, after = intervals[:-1], intervals[1:]
    plausible = intervals.clip(*PLAUSIBLE_SECONDS)
    nearby, wide = (uniform_filter1d(plausible, n, mode="mirror")[1:] for n in (NEARBY, WIDE))
    overall = plausible.mean()
    ratios = [before / nearby, after / nearby, before / overall, after / overall, before / wide]
    # In atrial fibrillation any beat may be early, and it means nothing.
    unevenness = median_filter(np.abs(np.diff(np.log(intervals))), RECENT, mode="mirror")
    return np.column_stack([*np.log(ratios), unevenness])


def shape_in_record(waves: Floats) -> Floats:
    """One row a beat: how far its shape is from the record's median beat."""
    if not len(waves):
        return np.empty((0, 5))
    waves = waves - np.median(waves, axis=1, keepdims=True)
    scaled = _standardized(waves, centre=False)
    likeness = (_standardized(scaled) * _standardized(np.median(scaled, axis=0))).mean(axis=1)
    departure = waves - np.median(waves, axis=0)
    # A third of the logarithm keeps usual distances within the bounds that the features clip to.
    distances = [
        _log_spread(part) / 3 for part in (departure[:, QRS], departure[:, P_WAVE], departure)
    ]
    width = _log_spread(waves[:, QRS]) - _log_spread(np.diff(waves[:, QRS]))
    measures = np.column_stack([*distances, width])
    return np.column_stack([likeness, measures - np.median(measures, axis=0)])


def _standardized(waves: Floats, *, centre: bool = True) -> Floats:
    centred = waves - waves.mean(axis=-1, keepdims=True) if centre else waves
    return np.asarray(centred / (waves.std(axis=-1, keepdims=True) + FAINT**2))


def _log_spread(waves: Floats) -> Floats:
    return np.asarray(np.log(waves.std(axis=1) + FAINT))
