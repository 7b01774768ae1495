"""Made-up heartbeats, so that the app runs with no data. They say nothing about real ones."""

import numpy as np

from .beats import CLASSES, SAMPLE_RATE, WINDOW, Beats, rhythm_features

PEOPLE = 48
SHARES = (0.83, 0.025, 0.065, 0.01, 0.07)  # of each class, about as in MIT-BIH
# A beat is four bell curves, its P, R, S and T waves: (millivolts, centre and width in seconds).
SHAPES = {
    "N": ((0.15, -0.16, 0.025), (1.2, 0, 0.012), (-0.25, 0.03, 0.012), (0.3, 0.25, 0.05)),
    "S": ((0.05, -0.13, 0.020), (1.2, 0, 0.012), (-0.25, 0.03, 0.012), (0.3, 0.24, 0.05)),
    "V": ((0.00, -0.16, 0.025), (1.3, 0, 0.030), (-0.50, 0.08, 0.030), (-0.4, 0.27, 0.06)),
    "F": ((0.10, -0.14, 0.025), (1.2, 0, 0.020), (-0.35, 0.05, 0.020), (0.0, 0.26, 0.05)),
    "Q": ((0.30, -0.05, 0.008), (0.9, 0, 0.025), (-0.80, 0.07, 0.035), (0.4, 0.30, 0.06)),
}
# The R-R intervals before and after the beat, as multiples of the usual one.
INTERVALS = {"N": (1, 1), "S": (0.75, 1.1), "V": (0.7, 1.25), "F": (0.95, 1.05), "Q": (1, 1)}


def synthetic_beats(count: int = 100_000) -> Beats:
    """Return the same beats on every call. They vary by class, by person and at random."""
    random = np.random.default_rng(0)
    labels = random.choice(len(CLASSES), size=count, p=SHARES)
    people = random.integers(PEOPLE, size=count)

    shapes = np.array([SHAPES[name] for name in CLASSES])[labels]
    shapes *= random.lognormal(0, 0.2, (PEOPLE, *shapes.shape[1:]))[people]
    shapes *= random.lognormal(0, 0.15, shapes.shape)
    waves = random.normal(0, 0.08, (count, len(WINDOW)))
    for height, centre, width in shapes.transpose(1, 2, 0)[..., None]:
        waves += height * np.exp(-0.5 * ((WINDOW / SAMPLE_RATE - centre) / width) ** 2)

    usual = random.uniform(0.6, 1.1, PEOPLE)[people]
    intervals = np.array([INTERVALS[name] for name in CLASSES])[labels] * usual[:, None]
    before, after = (intervals * random.lognormal(0, 0.08, intervals.shape)).T
    rhythm = rhythm_features(before=before, after=after, usual=usual)
    return Beats(waves=waves, rhythm=rhythm, labels=labels, people=people)
