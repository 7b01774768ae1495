"""One search for every method, of the same size, scored on the public people alone."""

from collections.abc import Callable
from dataclasses import replace

from ..hospitals_app.settings import Settings
from ..simulate import simulate

STEPS = (0.75, 1.5, 3, 6, 12, 24)  # how far a round may move the model: learning rate times norm
FIRST_NORM, OTHER_NORMS = 2.0, (0.8, 5.0)
OPACUS_GAIN = 10  # a site's four steps with momentum go about this much farther than one
SEED = 100  # not one that is reported


def tune(
    settings: Settings, *, score: Callable[[Settings], float] = lambda trial: simulate(trial).f1
) -> dict[tuple[float, float], float]:
    """Return the F1 of each (learning rate, clipping norm) tried: steps first, and then norms."""
    tried: dict[tuple[float, float], float] = {}

    def trial(step: float, norm: float) -> float:
        rate = step / norm / (OPACUS_GAIN if settings.method == "opacus" else 1)
        tried[rate, norm] = score(
            replace(settings, learning_rate=rate, clipping_norm=norm, scored_on="public", seed=SEED)
        )
        return tried[rate, norm]

    best = max(STEPS, key=lambda step: trial(step, FIRST_NORM))
    for norm in OTHER_NORMS:
        trial(best, norm)
    return tried
