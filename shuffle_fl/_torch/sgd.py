"""Each client's plain SGD from the same weights, run for one client after another."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._util import checks as check
from .._util.arrays import AnyArray
from .snapshot import Snapshot

Loss = Callable[[Tensor, Tensor], Tensor]
State = dict[str, Tensor]


@dataclass(frozen=True)
class Training:
    model: nn.Module
    loss: Loss
    rate: float
    steps: int
    """0 only takes the loss."""

    @classmethod
    def checked(cls, model: nn.Module, loss: Loss, learning_rate: float, steps: int) -> "Training":
        if not isinstance(model, nn.Module):
            raise ValueError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        if not callable(loss) or isinstance(loss, type):
            raise ValueError(
                "loss must be a function of (outputs, targets), such as nn.CrossEntropyLoss(), "
                f"not {loss!r}"
            )
        if any(map(nn.parameter.is_lazy, [*model.parameters(), *model.buffers()])):
            raise ValueError("model has lazy layers with no weights yet; load the received ones")
        rate = check.positive("learning_rate", learning_rate)
        return cls(model, loss, rate, check.whole("steps", steps))

    def snapshot(self) -> Snapshot:
        return Snapshot(self.model, self.loss)

    def state(self) -> State:
        """The floating-point tensors of the ``state_dict``."""
        items = self.model.state_dict(keep_vars=True).items()
        return {key: t for key, t in items if isinstance(t, Tensor) and t.is_floating_point()}

    def loss_on(self, x: Tensor, y: Tensor) -> Tensor:
        # Layers may work in place, and the caller's data must stay as it is.
        value = self.loss(self.model(x.clone()), y.clone())
        if not isinstance(value, Tensor) or value.numel() != 1:
            given = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"loss must give a tensor of one number, such as a mean, not {given}")
        return value.reshape(())


@dataclass(frozen=True)
class Trained:
    changes: State
    """Trained minus received, in the shape (clients, *shape). Empty after 0 steps."""
    losses: Tensor
    """Each client's loss at the received weights."""

    @classmethod
    def empty(cls, training: Training, clients: int) -> "Trained":
        state = training.state() if training.steps else {}
        changes = {
            key: torch.empty(clients, *t.shape, dtype=_wide(t.dtype), device=t.device)
            for key, t in state.items()
        }
        return cls(changes, torch.empty(clients, dtype=torch.float64))

    def updates(self) -> dict[str, AnyArray]:
        return {key: change.cpu().numpy() for key, change in self.changes.items()}


def _wide(dtype: torch.dtype) -> torch.dtype:
    """NumPy has no bfloat16, and a difference of two half-precision numbers needs more digits."""
    return dtype if dtype == torch.float64 else torch.float32


def one_by_one(training: Training, saved: Snapshot, inputs: Tensor, targets: Tensor) -> Trained:
    """Train the model itself, and put it back as `saved` after each client, come what may."""
    result = Trained.empty(training, len(inputs))
    received = {k: t.detach().to(_wide(t.dtype), copy=True) for k, t in training.state().items()}
    parameters = list(training.model.parameters())
    for client, (x, y) in enumerate(zip(inputs, targets, strict=True)):
        try:
            with torch.inference_mode(False), torch.enable_grad():
                loss = _descend(training, parameters, x, y)
            result.losses[client] = loss
            trained = training.state()
            for key, change in result.changes.items():
                torch.sub(trained[key].detach(), received[key], out=change[client])
        finally:
            saved.restore()
    return result


def _descend(training: Training, parameters: list[nn.Parameter], x: Tensor, y: Tensor) -> Tensor:
    """Take the steps, and return the loss before the first."""
    if not training.steps:
        return training.loss_on(x, y).detach()
    losses = []
    for _ in range(training.steps):
        for parameter in parameters:
            parameter.grad = None
        loss = training.loss_on(x, y)
        losses.append(loss.detach().clone())
        if loss.requires_grad:
            # Part of the graph may be older than this call, and serve every client.
            torch.autograd.backward(loss, retain_graph=True)
        del loss
        for parameter in parameters:
            if parameter.grad is not None:
                parameter.data.add_(parameter.grad, alpha=-training.rate)
    return losses[0]
