"""Train a block of simulated clients at once with PyTorch."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from .._util import checks as check
from .._util.arrays import AnyArray

__all__ = ["block_updates"]

Loss = Callable[[Tensor, Tensor], Tensor]
_State = dict[str, Tensor]


def block_updates(
    model: nn.Module,
    *,
    loss: Loss,
    inputs: Tensor,
    targets: Tensor,
    learning_rate: float = 1.0,
    steps: int = 1,
) -> dict[str, AnyArray]:
    """Return each client's update after `steps` steps of gradient descent on all its examples.

    The clients run together under `torch.func.vmap`. A model that it cannot batch, such as one
    that is recurrent or branches on its input, runs client by client. `model` is left unchanged.

    Parameters
    ----------
    model : nn.Module
        Holds the received weights.
    loss : function of (outputs, targets)
        Gives one client's scalar loss.
    inputs, targets : Tensor of shape (clients, examples, ...)

    Returns
    -------
    dict
        For each floating-point key of the ``state_dict``, trained minus received, in the shape
        (clients, *shape): the ``updates`` of `block_reply`.
    """
    learning_rate = check.positive("learning_rate", learning_rate)
    steps = check.whole("steps", steps)
    inputs, targets = torch.as_tensor(inputs), torch.as_tensor(targets)
    if inputs.ndim < 2 or targets.shape[:1] != inputs.shape[:1] or not len(inputs):
        raise ValueError(
            "inputs and targets must have the shape (clients, examples, ...), "
            f"not {tuple(inputs.shape)} and {tuple(targets.shape)}"
        )
    try:
        changes = _together(model, loss, inputs, targets, learning_rate, steps)
    except RuntimeError:  # a fault of the model itself is raised again below
        changes = _one_by_one(model, loss, inputs, targets, learning_rate, steps)

    # Tied weights have one change but several keys.
    names = {id(tensor): name for name, tensor in _tensors(model).items()}
    updates = {}
    for key, tensor in model.state_dict(keep_vars=True).items():
        if isinstance(tensor, Tensor) and tensor.is_floating_point():
            change = changes.get(names[id(tensor)])
            if change is None:
                change = tensor.new_zeros(()).expand(len(inputs), *tensor.shape)
            updates[key] = change.detach().cpu().numpy()
    return updates


def _tensors(model: nn.Module) -> _State:
    return {**dict(model.named_parameters()), **dict(model.named_buffers())}


def _together(
    model: nn.Module, loss: Loss, inputs: Tensor, targets: Tensor, rate: float, steps: int
) -> _State:
    start = {name: p.detach() for name, p in model.named_parameters() if p.requires_grad}
    received = dict(model.named_buffers())
    # Each client needs buffers of its own, since BatchNorm updates them in place.
    buffers = {name: b.expand(len(inputs), *b.shape).clone() for name, b in received.items()}

    def scaled_loss(weights: _State, own_buffers: _State, x: Tensor, y: Tensor) -> Tensor:
        state = weights | own_buffers
        outputs = functional_call(model, state, (x,))
        if any(state[name] is not buffer for name, buffer in own_buffers.items()):
            raise RuntimeError("the model replaced a buffer, which only works client by client")
        # Its gradient is the step itself, which saves a pass over every client's update.
        return -rate * loss(outputs, y)

    def train(own_buffers: _State, x: Tensor, y: Tensor) -> _State:
        change: _State = grad(scaled_loss)(start, own_buffers, x, y)
        for _ in range(steps - 1):
            weights = {name: start[name] + change[name] for name in start}
            step = grad(scaled_loss)(weights, own_buffers, x, y)
            change = {name: change[name] + step[name] for name in start}
        return change

    with torch.no_grad():  # `grad` still differentiates; nothing else is recorded
        changes: _State = vmap(train, randomness="different")(buffers, inputs, targets)
    moved = {name: b - received[name] for name, b in buffers.items() if b.is_floating_point()}
    return changes | moved


def _one_by_one(
    model: nn.Module, loss: Loss, inputs: Tensor, targets: Tensor, rate: float, steps: int
) -> _State:
    received = {name: t.detach() for name, t in _tensors(model).items() if t.is_floating_point()}
    changes = {name: t.new_empty(len(inputs), *t.shape) for name, t in received.items()}
    for client, (x, y) in enumerate(zip(inputs, targets, strict=True)):
        own = copy.deepcopy(model)
        optimizer = torch.optim.SGD(own.parameters(), lr=rate)
        for _ in range(steps):
            optimizer.zero_grad()
            with torch.enable_grad():
                torch.autograd.backward(loss(own(x), y))
            optimizer.step()
        trained = _tensors(own)
        for name in received:
            changes[name][client] = trained[name].detach() - received[name]
    return changes
