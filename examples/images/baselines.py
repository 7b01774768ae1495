"""The methods `central` and `alone`: Opacus's DP-SGD on the pooled images.

Under `alone` each site samples its people, and adds the whole noise to their clipped sum. The
server then gets the pooled sum with `sites` times the variance, so that is what is drawn here.
"""

import math
import time
import warnings
from collections.abc import Callable

import torch
from opacus import GradSampleModule
from opacus.accountants import PRVAccountant
from opacus.accountants.utils import get_noise_multiplier
from opacus.optimizers import DPOptimizer
from opacus.utils.uniform_sampler import UniformWithReplacementSampler
from torch import nn

from .images_app import data
from .images_app.run import Run
from .images_app.settings import CLIPPING_NORM, DELTA, MOMENTUM, Settings
from .images_app.task import accuracy, batch_loss

AT_ONCE = 64  # people whose gradients are in memory together


def train(
    model: nn.Module, settings: Settings, *, method: str, on_round: Callable[[int], None]
) -> Run:
    """Train `model` in place. The samples and the noise come from torch's global generator."""
    with warnings.catch_warnings(action="ignore"):  # of hooks, and of a bound that PRV starts from
        started = time.perf_counter()
        own = get_noise_multiplier(
            target_epsilon=settings.epsilon,
            target_delta=DELTA,
            sample_rate=settings.sample_rate,
            steps=settings.rounds,
            accountant="prv",
            epsilon_tolerance=settings.epsilon / 1000,
            eps_error=_accountants_error(settings),
        )
        total = own * math.sqrt(settings.sites if method == "alone" else 1)
        curve = _descend(model, settings, total, on_round)
        return Run(
            method=method,
            accuracy=curve[settings.rounds],
            epsilon=_epsilon(total, settings),
            local_epsilon=_epsilon(own, settings) if method == "alone" else None,
            noise_multiplier=total,
            people=settings.people,
            sites=settings.sites,
            rounds=settings.rounds,
            sample_rate=settings.sample_rate,
            upload_bytes=sum(parameter.nbytes for parameter in model.parameters()),
            seconds=time.perf_counter() - started,
            accuracy_by_round=curve,
        )


def _descend(
    model: nn.Module, settings: Settings, multiplier: float, on_round: Callable[[int], None]
) -> dict[int, float]:
    people, test = data.training_set(settings), data.test_set(settings)
    curve, private = {0: accuracy(model, test)}, GradSampleModule(model)
    optimizer = DPOptimizer(
        torch.optim.SGD(model.parameters(), momentum=MOMENTUM),
        noise_multiplier=multiplier,
        max_grad_norm=CLIPPING_NORM,
        expected_batch_size=settings.sample_rate * settings.people,
    )
    samples = UniformWithReplacementSampler(
        num_samples=len(people), sample_rate=settings.sample_rate, steps=settings.rounds
    )
    for number, sample in enumerate(samples, start=1):
        optimizer.param_groups[0]["lr"] = settings.rate(number)
        parts = torch.split(torch.tensor(sample, dtype=torch.int64), AT_ONCE)
        for part in parts:
            optimizer.signal_skip_step(part is not parts[-1])
            optimizer.zero_grad()
            batch_loss(private, people[part]).backward()  # type: ignore[no-untyped-call]
            optimizer.step()
        if settings.is_scored(number):
            curve[number] = accuracy(model, test)
        on_round(number)
    return curve


def _epsilon(multiplier: float, settings: Settings) -> float:
    accountant = PRVAccountant()
    accountant.history = [(multiplier, settings.sample_rate, settings.rounds)]
    return float(accountant.get_epsilon(DELTA, eps_error=_accountants_error(settings)))


def _accountants_error(settings: Settings) -> float:
    """PRV adds this to epsilon. Its default of 0.01 would be loose for a small one."""
    return settings.epsilon / 500
