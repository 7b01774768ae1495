"""Which of a model's arrays are aggregated, and how new values go back into it."""

from collections.abc import Mapping
from fnmatch import fnmatchcase

import numpy as np
from flwr.app import Array, ArrayRecord

from shuffle_fl._arrays import AnyArray, Floats
from shuffle_fl._protocol.layout import Layout, size_of, unflatten
from shuffle_fl._records import view, views

_VARIANCE_NAMES = ("running_var", "moving_variance", "moving_var", "_variance", "/var", ".var")
# Noise must not take a variance to zero or below, so it may shrink only this far in a round.
_VARIANCE_FLOOR = 0.1


def layout_of(model: ArrayRecord, trainable: tuple[str, ...] | None) -> Layout:
    """Select the floating-point arrays, or those of them that `trainable` names."""
    arrays = views(model)
    if trainable is not None:
        for pattern in trainable:
            if not any(_matches(key, pattern) for key in arrays):
                raise ValueError(f"trainable has {pattern!r}, which matches none of {list(arrays)}")
        arrays = {key: a for key, a in arrays.items() if any(_matches(key, p) for p in trainable)}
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
    return layout


def _matches(key: str, pattern: str) -> bool:
    return key == pattern or fnmatchcase(key, pattern)


def moved(model: ArrayRecord, update: Floats, layout: Layout) -> dict[str, AnyArray]:
    """The aggregated arrays plus the flat update, in float64."""
    return {key: view(model[key]) + part for key, part in unflatten(update, layout).items()}


def with_values(model: ArrayRecord, values: Mapping[str, AnyArray]) -> ArrayRecord:
    """Put `values` in the model's own key order, shapes and dtypes. The rest stays bit for bit."""
    before = views(model)
    variances = _variance_keys(before)
    result = ArrayRecord()
    for key, old in before.items():
        if key not in values:
            kept = model[key]
            result[key] = Array(kept.dtype, tuple(kept.shape), kept.stype, kept.data)
            continue
        limits = np.finfo(old.dtype)
        lowest = np.maximum(_VARIANCE_FLOOR * old, limits.tiny) if key in variances else limits.min
        new = np.clip(np.reshape(values[key], old.shape), lowest, limits.max)
        result[key] = Array(np.asarray(new, dtype=old.dtype))
    return result


def _variance_keys(arrays: Mapping[str, AnyArray]) -> set[str]:
    """Find BatchNorm's running variances by name or, in a numbered list, by position."""
    keys = list(arrays)
    if all(key.isdigit() for key in keys):
        found = [key for i, key in enumerate(keys) if _ends_batch_norm(list(arrays.values()), i)]
    else:
        found = [key for key in keys if key.removesuffix(":0").endswith(_VARIANCE_NAMES)]
    return {key for key in found if arrays[key].dtype.kind == "f" and (arrays[key] >= 0).all()}


def _ends_batch_norm(arrays: list[AnyArray], index: int) -> bool:
    """PyTorch lists mean, variance and a counter; Keras lists scale, offset, mean and variance."""
    shape = arrays[index].shape
    following = arrays[index + 1] if index + 1 < len(arrays) else None
    counted = following is not None and following.ndim == 0 and following.dtype.kind == "i"
    alike = 1 if counted else 3
    if len(shape) != 1 or index < alike or (following is not None and following.shape == shape):
        return False
    return all(array.shape == shape for array in arrays[index - alike : index]) and (
        counted or bool((arrays[index] > 0).all())
    )
