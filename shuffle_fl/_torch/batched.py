"""The same SGD for many clients at once, under `torch.func.vmap`, where that is exact."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import grad, vmap
from torch.overrides import TorchFunctionMode

from .sgd import State, Trained, Training
from .snapshot import Snapshot

_MODULE_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_TENSOR_HOOKS = ("_backward_hooks", "_post_accumulate_grad_hooks")


class _Inexact(Exception):
    """The model did something that only works client by client."""


class _PlainBackward(TorchFunctionMode):
    """Scaling the loss scales its gradient only if no code of the user's runs on the way back."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", None) in ("register_hook", "custom_function_call"):
            raise _Inexact
        return func(*args, **(kwargs or {}))


def together(
    training: Training, saved: Snapshot, inputs: Tensor, targets: Tensor
) -> Trained | None:
    """Return None if the model, or some client's data, needs `one_by_one`.

    A fault of the model or the data also gives None, since it shows best without `vmap`.
    """
    if not _looks_batchable(training, saved):
        return None
    try:
        with torch.enable_grad():
            return _train(training, saved, inputs, targets)
    except Exception:
        return None
    finally:
        saved.restore()


def _looks_batchable(training: Training, saved: Snapshot) -> bool:
    modules, parameters = list(training.model.modules()), list(training.model.parameters())
    registered = set(map(id, [*parameters, *training.model.buffers()]))
    return not (
        any(isinstance(module, torch.jit.ScriptModule) for module in modules)
        or any(getattr(module, hooks) for module in modules for hooks in _MODULE_HOOKS)
        or any(getattr(nn.modules.module, f"_global{hooks}", None) for hooks in _MODULE_HOOKS)
        or any(getattr(tensor, hooks, None) for tensor in parameters for hooks in _TENSOR_HOOKS)
        # In half precision, a step is what is left of it after rounding the weight.
        or any(t.is_floating_point() and t.element_size() < 4 for t in training.state().values())
        or any(id(tensor) not in registered for tensor in training.state().values())
        or _overlap(saved.tensors)
    )


def _overlap(tensors: list[Tensor]) -> bool:
    """Whether writing to one tensor may change another, as after ``a.data = b.data.t()``."""
    spans = []
    for tensor in tensors:
        if tensor.numel():
            axes = zip(tensor.shape, tensor.stride(), strict=True)
            last = sum((size - 1) * step for size, step in axes)
            spans.append((tensor.data_ptr(), tensor.data_ptr() + last * tensor.element_size()))
    return any(start <= end for (_, end), (start, _) in pairwise(sorted(spans)))


def _train(training: Training, saved: Snapshot, inputs: Tensor, targets: Tensor) -> Trained:
    model, state = training.model, training.state()
    parameters = {name: p for name, p in model.named_parameters() if p.requires_grad}
    received = dict(model.named_buffers())
    names = {id(tensor): name for name, tensor in (parameters | received).items()}
    # A tied tensor has one name and several places.
    places: list[tuple[Any, str, Tensor | None]] = [
        (table, key, tensor)
        for module in model.modules()
        for table in (module._parameters, module._buffers)
        for key, tensor in table.items()
    ]
    start = {name: parameter.detach() for name, parameter in parameters.items()}
    # Each client needs buffers of its own, since BatchNorm updates them in place.
    buffers = {name: b.expand(len(inputs), *b.shape).clone() for name, b in received.items()}

    def scaled_loss(weights: State, own: State, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        swapped = weights | own
        put = [swapped[names[id(t)]] if id(t) in names else t for _, _, t in places]
        for (table, key, _), tensor in zip(places, put, strict=True):
            table[key] = tensor
        versions = [weight._version for weight in weights.values()]
        with _PlainBackward():
            loss = training.loss_on(x, y)
        if (
            any(table[key] is not t for (table, key, _), t in zip(places, put, strict=True))
            or versions != [weight._version for weight in weights.values()]
            or not all(weight.requires_grad for weight in weights.values() if training.steps)
        ):
            raise _Inexact
        # Its gradient is the step itself, which saves a pass over every client's update.
        return -training.rate * loss, loss

    def descend(own: State, x: Tensor, y: Tensor) -> tuple[State, Tensor]:
        if not training.steps:
            return {}, scaled_loss(start, own, x, y)[1]
        change, loss = grad(scaled_loss, has_aux=True)(start, own, x, y)
        for _ in range(training.steps - 1):
            weights = {name: start[name] + change[name] for name in start}
            step, _loss = grad(scaled_loss, has_aux=True)(weights, own, x, y)
            change = {name: change[name] + step[name] for name in start}
        return change, loss

    changes, losses = vmap(descend, randomness="different")(buffers, inputs, targets)
    if saved.tensors_changed() or _reaches([losses, *changes.values()], list(parameters.values())):
        raise _Inexact
    changes |= {name: b - received[name] for name, b in buffers.items() if b.is_floating_point()}

    def change_of(tensor: Tensor) -> Tensor:
        if id(tensor) in names:
            change: Tensor = changes[names[id(tensor)]]
            return change.detach()
        return tensor.new_zeros(()).expand(len(inputs), *tensor.shape)

    by_key = {key: change_of(tensor) for key, tensor in state.items() if training.steps}
    return Trained(by_key, losses.detach().cpu().double())


def _reaches(results: list[Tensor], parameters: list[nn.Parameter]) -> bool:
    """Whether a parameter was used through a reference that the swap missed, as in a closure."""
    sums = [result.sum() for result in results if result.requires_grad]
    if not sums or not parameters:
        return False
    gradients = torch.autograd.grad(sums, parameters, allow_unused=True, retain_graph=True)
    return any(gradient is not None for gradient in gradients)
