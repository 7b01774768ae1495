"""Which of a model's arrays are aggregated, and how new values go back into it."""

from collections.abc import Mapping
from fnmatch import fnmatchcase

import numpy as np
from flwr.app import Array, ArrayRecord

from shuffle_fl._flower import view, views
from shuffle_fl._protocol.layout import Layout, size_of, unflatten
from shuffle_fl._util.arrays import AnyArray, Floats
from shuffle_fl._util.log import logger

# Noise must not take a variance to zero or below, so it may shrink only this far in a round.
_VARIANCE_FLOOR = 0.1


def layout_of(model: ArrayRecord, trainable: tuple[str, ...] | None) -> Layout:
    """Select the floating-point arrays, or those of them that `trainable` names."""
    arrays = views(model)
    if trainable is not None:
        arrays = {key: arrays[key] for key in _selected(list(arrays), trainable)}
    for key, array in arrays.items():
        if array.dtype.kind == "c" or (array.dtype.kind == "f" and not np.isfinite(array).all()):
            raise ValueError(
                f"initial_arrays has complex, NaN or infinite values in {key!r}; "
                "if that is meant, leave the key out with trainable="
            )
    layout = tuple((key, a.shape) for key, a in arrays.items() if a.dtype.kind == "f" and a.size)
    if not size_of(layout):
        source = "initial_arrays" if trainable is None else "trainable"
        raise ValueError(f"{source} gives an empty model: there is no floating-point parameter")
    if masks := [key for key, _ in layout if _is_mask(arrays[key])]:
        logger.warning(
            "%s hold only zeros and ones, and will get noise. If they are constant masks, leave "
            "them out with trainable=%s.",
            masks,
            [f"!{key}" for key in masks],
        )
    return layout


def _selected(keys: list[str], trainable: tuple[str, ...]) -> list[str]:
    """A pattern after "!" leaves keys out. With only such patterns, all other keys are in."""

    def matching(pattern: str) -> set[str]:
        if found := {key for key in keys if key == pattern or fnmatchcase(key, pattern)}:
            return found
        raise ValueError(f"trainable has {pattern!r}, which matches none of {keys}")

    left_out = [matching(pattern[1:]) for pattern in trainable if pattern.startswith("!")]
    named = [matching(pattern) for pattern in trainable if not pattern.startswith("!")]
    chosen = set(keys) if left_out and not named else set().union(*named)
    chosen = chosen.difference(*left_out)
    return [key for key in keys if key in chosen]


def _is_mask(array: AnyArray) -> bool:
    if array.ndim < 2 or array.flat[0] not in (0, 1):
        return False
    ones = np.count_nonzero(array == 1)
    return bool(0 < ones < array.size and ones == np.count_nonzero(array))


def moved(model: ArrayRecord, update: Floats, layout: Layout) -> dict[str, AnyArray]:
    """The aggregated arrays plus the flat update, in float64."""
    return {key: view(model[key]) + part for key, part in unflatten(update, layout).items()}


def with_values(
    model: ArrayRecord, values: Mapping[str, AnyArray], variances: frozenset[str]
) -> ArrayRecord:
    """Put `values` in the model's own key order, shapes and dtypes. The rest stays bit for bit."""
    result = ArrayRecord()
    for key, old in views(model).items():
        if key not in values:
            kept = model[key]
            result[key] = Array(kept.dtype, tuple(kept.shape), kept.stype, kept.data)
            continue
        limits = np.finfo(old.dtype)
        lowest = np.maximum(_VARIANCE_FLOOR * old, limits.tiny) if key in variances else limits.min
        new = np.clip(np.reshape(values[key], old.shape), lowest, limits.max)
        result[key] = Array(np.asarray(new, dtype=old.dtype))
    return result
