"""Find BatchNorm's running variances, which noise must not take below zero."""

import re
from collections.abc import Mapping

from shuffle_fl._util.arrays import AnyArray

_VARIANCE = re.compile(r"var(?:iance)?(?=(?::\d+)?$)")


def variance_keys(arrays: Mapping[str, AnyArray]) -> frozenset[str]:
    """Go by name or, in a numbered list, by position. A variance always comes with its mean."""
    if all(key.isdigit() for key in arrays):
        listed = list(arrays.values())
        found = [
            list(arrays)[i] for i in _before_counters(listed) or _after_offset_and_mean(listed)
        ]
    else:
        means = {key: _VARIANCE.sub("mean", key) for key in arrays}
        found = [key for key, mean in means.items() if mean != key and mean in arrays]
    return frozenset(k for k in found if arrays[k].dtype.kind == "f" and (arrays[k] >= 0).all())


def _before_counters(arrays: list[AnyArray]) -> list[int]:
    """PyTorch lists a mean, a variance and a counter."""
    counters = [i for i, array in enumerate(arrays) if array.ndim == 0 and array.dtype.kind == "i"]
    return [i - 1 for i in counters if _follows_its_like(arrays, i - 1, times=1)]


def _after_offset_and_mean(arrays: list[AnyArray]) -> list[int]:
    """Keras lists an optional scale, an offset, a mean and a variance, and only the values tell
    where they end. A scale straight after another BatchNorm is mistaken, and so stays positive."""
    return [
        i for i, a in enumerate(arrays) if _follows_its_like(arrays, i, times=2) and (a > 0).all()
    ]


def _follows_its_like(arrays: list[AnyArray], index: int, *, times: int) -> bool:
    if index < times or arrays[index].ndim != 1:
        return False
    return all(array.shape == arrays[index].shape for array in arrays[index - times : index])
