"""A site's whole round, beside one step of Opacus on the same people."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message
from flwr.clientapp import ClientApp
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from shuffle_fl.strategies import ShuffleFedAvg
from torch import nn
from torch.nn.functional import cross_entropy

from examples.ecg.simulate import prepare_process
from shuffle_fl.mod import ShuffleMod
from shuffle_fl.simulation import LocalGrid
from shuffle_fl.sites import site_reply, torch_updates

from .measuring import Row, extra_megabytes, in_new_process, medians

_SITES, _PEOPLE, _ROUNDS = 10, 600, 30
_INPUTS, _HIDDEN, _CLASSES = 95, 100, 4  # 10,004 parameters


def _task(people: int) -> tuple[nn.Module, torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(_INPUTS, _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, _CLASSES))
    return model, torch.randn(people, _INPUTS), torch.randint(_CLASSES, (people,))


def _opacus_step(people: int) -> Callable[[], None]:
    model, inputs, labels = _task(people)
    private = GradSampleModule(model)
    optimizer = DPOptimizer(
        torch.optim.SGD(model.parameters(), lr=0.1),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        expected_batch_size=people,
    )

    def step() -> None:
        optimizer.zero_grad(set_to_none=True)
        with warnings.catch_warnings(action="ignore"):  # torch's, of Opacus's hooks
            torch.autograd.backward(cross_entropy(private(inputs), labels))
        optimizer.step()

    return step


def _site_rounds(people: int) -> Iterator[Callable[[], None]]:
    """Yield, for each round of a plan for ten such sites, one site's work from message to reply."""
    model, inputs, labels = _task(people)
    app = ClientApp(mods=[ShuffleMod(people=people)])

    @app.train()
    def train(message: Message, context: Context) -> Message:
        model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
        updates = torch_updates(model, loss=cross_entropy, inputs=inputs, targets=labels)
        return site_reply(message, context, updates=updates)

    def answer(message: Message) -> None:
        (reply,) = grid.send_and_receive([message])
        if reply.has_error():
            raise RuntimeError(reply.error.reason)

    grid, arrays = LocalGrid(app, num_nodes=_SITES), ArrayRecord(model.state_dict())
    strategy = ShuffleFedAvg(
        epsilon=1.0, delta=1e-6, clipping_norm=1.0, t="auto", sites=True, num_rounds=_ROUNDS
    )
    for number in range(1, _ROUNDS + 1):
        for message in strategy.configure_train(number, arrays, ConfigRecord(), grid):
            yield partial(answer, message)


def _site_memory(people: int) -> float:
    prepare_process()
    rounds = _site_rounds(people)
    next(rounds)()  # loads the code
    return extra_megabytes(next(rounds))


def sites() -> Iterator[Row]:
    prepare_process()
    rounds = _site_rounds(_PEOPLE)
    ours, beside = medians(lambda: next(rounds)(), _opacus_step(_PEOPLE), repeats=_SITES - 1)
    what = "A site's round, 600 people, 10⁴ parameters; Opacus's step on the same batch"
    yield Row(what, ours, beside, "ms", at_most=5)
    more, fewer = (in_new_process(_site_memory, people) for people in (10 * _PEOPLE, _PEOPLE))
    yield Row("Its extra memory, 6,000 people; 600", more, fewer, "MB", at_most=1.5)
