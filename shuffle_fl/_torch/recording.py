"""Record the kernels that train a batch of fillers, and run the same kernels on people.

So none of the app's code ever sees a batch of people. It cannot keep their data or draw once for
them all, and no person's values can change which kernels run, or on what shapes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tag, Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .asserts import arguments_of
from .batched import Inexact
from .kernels import kernel_for

aten = torch.ops.aten

# These take the same numbers from the generator whatever their inputs hold. After any other draw,
# a slot's coins would depend on the slots before it.
_STEADY_DRAWS = frozenset(
    [
        "bernoulli",
        "cauchy",
        "exponential",
        "log_normal",
        "native_dropout",
        "normal",
        "rand",
        "rand_like",
        "randint",
        "randint_like",
        "randn",
        "randn_like",
        "randperm",
        "random",
        "uniform",
    ]
)


class _Value(int):
    """Stands for a tensor that each run makes anew."""


@dataclass(slots=True)
class _Call:
    kernel: Callable[..., Any]
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[_Value | None]
    last_uses: list[_Value] = field(default_factory=list)


@dataclass(frozen=True)
class Recording:
    calls: list[_Call]
    outputs: list[Any]
    draws: bool
    """Whether it takes coins from torch's global generators."""

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        values = dict(enumerate(inputs))
        with torch.no_grad(), torch._C._DisableAutocast():  # its casts are recorded
            for call in self.calls:
                kwargs = call.kwargs
                if kwargs:
                    kwargs = dict(zip(kwargs, _filled([*kwargs.values()], values), strict=True))
                made = call.kernel(*_filled(call.args, values), **kwargs)
                for name, tensor in zip(call.results, _listed(made), strict=True):
                    if name is not None:
                        values[name] = tensor
                for name in call.last_uses:
                    del values[name]
        return _filled(self.outputs, values)


class Recorder(TorchDispatchMode):
    """Raises `Inexact` at anything that could not be run again on other inputs."""

    def __init__(self, inputs: Sequence[Tensor], most_numbers: int) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._calls: list[_Call] = []
        self._kept = list(inputs)  # an id names a tensor only while it lives
        self._names = {id(tensor): _Value(index) for index, tensor in enumerate(inputs)}
        self._own = set(map(_memory, inputs))
        self._personal = set(self._own)
        self._room, self._draws = most_numbers, False
        self._refused = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first call would import torch's compiler, which takes seconds

    @property
    def is_too_large(self) -> bool:
        return self._room < 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._record(func, list(args), kwargs or {})
        except Exception:
            self._refused = True  # even if the model goes on
            raise

    def finish(self, outputs: Sequence[Tensor]) -> Recording:
        if self._refused:
            raise Inexact
        named = self._named(list(outputs))
        needed = set(_among(named, _Value))
        for call in reversed(self._calls):
            used = {*_among([call.args, [*call.kwargs.values()], call.results], _Value)}
            call.last_uses = list(used - needed)
            needed |= used
        return Recording(self._calls, named, self._draws)

    def _record(self, func: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if func is aten.lift_fresh.default:  # torch.tensor(...), which a run may write to
            func = aten.clone.default
        traits, given = _traits(func), list(_among([args, [*kwargs.values()]], Tensor))
        memories = set(map(_memory, given))
        personal = not self._personal.isdisjoint(memories)
        draws = traits.draws and self._check_draw(func, args, kwargs)
        if personal and traits.reads_values and not _indexes_by_number(func, args):
            raise Inexact
        written = [args[at] if at < len(args) else kwargs.get(name) for at, name in traits.writes]
        changed = set(map(_memory, _among(written, Tensor)))
        if not changed <= self._own:
            raise Inexact
        kernel = kernel_for(func, args)
        call = _Call(kernel, self._named(args), {k: self._named(v) for k, v in kwargs.items()}, [])
        made = kernel(*args, **kwargs)
        for result in _listed(made):
            if not isinstance(result, Tensor):
                if personal and result is not None:
                    raise Inexact
                call.results.append(None)
                continue
            if (memory := _memory(result)) not in memories:
                self._own.add(memory)
                changed.add(memory)
                self._room -= result.numel()
            call.results.append(self._name(result))
        if personal or draws:
            self._personal |= changed
        if self.is_too_large:
            raise Inexact
        self._calls.append(call)
        return made

    def _check_draw(self, func: Any, args: list[Any], kwargs: dict[str, Any]) -> bool:
        given = arguments_of(func, args, kwargs)
        name = func.overloadpacket.__name__.rstrip("_")
        if "scaled_dot_product" in name and not given.get("dropout_p"):
            return False
        if name not in _STEADY_DRAWS or given.get("generator") is not None:
            raise Inexact
        self._draws = True
        return True

    def _name(self, tensor: Tensor) -> _Value:
        self._names[id(tensor)] = name = _Value(len(self._kept))
        self._kept.append(tensor)
        return name

    def _named(self, item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [self._named(each) for each in item]
        if not isinstance(item, Tensor):
            return item
        if id(item) in self._names:
            return self._names[id(item)]
        if _memory(item) in self._own:  # a view that was made behind our back
            raise Inexact
        return item


class _Traits(NamedTuple):
    draws: bool
    reads_values: bool
    """Whether a shape, or a Python number, comes from a tensor's values."""
    writes: list[tuple[int, str]]


@cache
def _traits(func: Any) -> _Traits:
    arguments = enumerate(func._schema.arguments)
    return _Traits(
        Tag.nondeterministic_seeded in func.tags,
        Tag.dynamic_output_shape in func.tags or Tag.data_dependent_output in func.tags,
        [(at, each.name) for at, each in arguments if each.alias_info and each.alias_info.is_write],
    )


def _indexes_by_number(func: Any, args: list[Any]) -> bool:
    masks = (torch.bool, torch.uint8)
    return func is aten.index.Tensor and all(t.dtype not in masks for t in _among(args[1], Tensor))


def _memory(tensor: Tensor) -> int:
    address: int = tensor.untyped_storage()._cdata
    return address


def _listed(made: Any) -> Sequence[Any]:
    return made if isinstance(made, list | tuple) else (made,)


def _among(items: Sequence[Any], kind: type) -> Iterator[Any]:
    for item in items:
        if isinstance(item, kind):
            yield item
        elif isinstance(item, list | tuple):
            yield from _among(item, kind)


def _filled(items: list[Any], values: dict[int, Tensor]) -> list[Any]:
    return [
        values[item]
        if type(item) is _Value
        else _filled(item, values)
        if type(item) is list
        else item
        for item in items
    ]
