"""Put a model back as it was.

Training a copy would not do: a copy drops tensor hooks and shared storage, cannot be made of some
models, and is not the model that a hook or a loss refers to.
"""

import operator
import sys
from collections import deque
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._util.arrays import AnyArray

_ATOMS = frozenset({type(None), bool, int, float, str, bytes})
_LIBRARIES = sys.stdlib_module_names | {"torch", "numpy"}


class _SavedTensor:
    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.requires_grad = tensor, tensor.requires_grad
        self.grad = tensor.grad if tensor.is_leaf else None
        # Writing through `data` leaves any graph that the caller holds usable.
        self.memory, self.values = tensor.data, tensor.detach().clone()

    def has_moved(self) -> bool:
        return _place(self.tensor) != _place(self.memory)

    def has_other_values(self) -> bool:
        if torch.equal(self.memory, self.values):
            return False
        return not torch.allclose(self.memory, self.values, rtol=0, atol=0, equal_nan=True)

    def restore(self) -> None:
        if self.has_other_values():
            self.memory.copy_(self.values)
        if self.has_moved():
            self.tensor.data = self.memory
        if not self.requires_grad and not self.tensor.is_leaf:  # it was added to in place
            self.tensor.detach_()
        if self.tensor.is_leaf:
            self.tensor.requires_grad, self.tensor.grad = self.requires_grad, self.grad


class Snapshot:
    """The tensors, gradients, attributes and containers that can be reached from `roots`."""

    def __init__(self, *roots: object) -> None:
        self._tensors: list[_SavedTensor] = []
        self._arrays: list[tuple[AnyArray, AnyArray]] = []
        self._containers: list[tuple[Any, list[Any]]] = []
        self._scripted: list[tuple[nn.Module, str, object]] = []
        seen, waiting = {}, list(roots)
        while waiting:
            item = waiting.pop()
            if type(item) not in _ATOMS and id(item) not in seen:
                seen[id(item)] = item
                waiting.extend(self._save(item))

    @property
    def tensors(self) -> list[Tensor]:
        return [saved.tensor for saved in self._tensors]

    def tensors_changed(self) -> bool:
        return any(saved.has_moved() or saved.has_other_values() for saved in self._tensors)

    def changed(self) -> bool:
        return self.tensors_changed() or not all(_holds(*saved) for saved in self._containers)

    def restore(self) -> None:
        for container, contents in self._containers:
            if not _holds(container, contents):
                _refill(container, contents)
        for module, name, value in self._scripted:
            setattr(module, name, value)
        for array, values in self._arrays:
            np.copyto(array, values)
        for saved in self._tensors:
            saved.restore()

    def _save(self, item: Any) -> Iterable[object]:
        """Save `item` itself, and return what it holds."""
        if isinstance(item, dict | list | set | deque):
            contents = _contents(item)
            self._containers.append((item, contents))
            return contents
        if isinstance(item, tuple):
            return item
        if isinstance(item, Tensor):
            if item.layout == torch.strided:
                self._tensors.append(_SavedTensor(item))
        elif isinstance(item, np.ndarray):
            if item.flags.writeable:
                self._arrays.append((item, item.copy()))
        elif isinstance(item, torch.jit.ScriptModule):  # keeps its state outside Python
            buffers = dict(item.named_buffers(recurse=False))
            self._scripted += [(item, name, buffer) for name, buffer in buffers.items()]
            return [*item.parameters(recurse=False), *buffers.values(), *item.children()]
        elif isinstance(item, nn.Module | SimpleNamespace) or _is_users_object(item):
            return [vars(item)]
        return ()


def _place(tensor: Tensor) -> object:
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype


def _is_users_object(item: object) -> bool:
    """A logger, a lock or a function is no state of the model's, and leads to all of Python."""
    library = str(type(item).__module__).partition(".")[0] in _LIBRARIES
    return not library and isinstance(getattr(item, "__dict__", None), dict)


def _contents(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _holds(container: Any, contents: list[Any]) -> bool:
    if not container:
        return not contents
    now = _contents(container)
    return len(now) == len(contents) and all(map(operator.is_, now, contents))


def _refill(container: Any, contents: list[Any]) -> None:
    container.clear()
    if isinstance(container, dict):
        size = len(contents) // 2
        for key, value in zip(contents[:size], contents[size:], strict=True):
            container[key] = value
    elif isinstance(container, set):
        container.update(contents)
    else:
        container.extend(contents)
