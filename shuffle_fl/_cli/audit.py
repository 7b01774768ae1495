"""`shuffle-fl audit`: why should I believe it?"""

import dataclasses
import itertools
import math
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from .._util import checks as check
from .._util.text import rounded_up
from . import _options as options
from ._terminal import as_json, progress, say

if TYPE_CHECKING:
    from .._tools.audit import Audit

_REFUTED = 1
# Enough cells that the other clients list their random reports, as a single client does.
_PARAMETERS = 16


def audit(
    *,
    clients: Annotated[
        int, options.number("N", "Clients in the shuffle.", check.whole, most=check.MAX_CLIENTS)
    ],
    epsilon: options.Epsilon,
    delta: options.Delta,
    parameters: Annotated[
        int | None, options.number("N", "Numbers in an update. By default 16, or 2m.", check.whole)
    ] = None,
    t: options.T = 1,
    k: options.K = "auto",
    m: options.M = None,
    trials: Annotated[
        int, options.number("N", "Trials a side. Fewer miss real faults.", check.whole)
    ] = 100_000,
    confidence: Annotated[
        float, options.number("X", "The confidence level of the bound.", check.probability)
    ] = 0.95,
    seed: Annotated[
        int | None,
        options.number(
            "N",
            "Repeat an audit, with seeded coins in place of the system's.",
            check.whole,
            least=0,
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Try to refute the claimed epsilon by running the real protocol.

    Runs the encoder and the shuffle on two neighbouring inputs, and tries to
    tell the results apart. Exits with 1 if that proves a larger epsilon than
    the claim.

    \b
    Example:
      shuffle-fl audit --clients 1000 --epsilon 1 --delta 1e-6
    """
    from .._tools import audit as _audit

    with progress("Auditing", trials + _audit.practice_trials(trials)) as report:
        plan = _audit.audit_plan(
            clients=clients,
            epsilon=epsilon,
            delta=delta,
            parameters=parameters or max(_PARAMETERS, 2 * (m or 0)),
            t=t,
            k=k,
            m=m,
            seed=seed,
        )
        done = itertools.count(1)
        result = _audit.audit(
            plan,
            trials=trials,
            confidence=confidence,
            seed=seed,
            on_trial=lambda: report(next(done)),
        )
    if json:
        print(as_json(dataclasses.asdict(result)))
    else:
        _print(result)
    if not result.passed:
        print("error: the audit's lower bound exceeds the claimed epsilon", file=sys.stderr)
        raise typer.Exit(_REFUTED)


def _print(result: "Audit") -> None:
    kept = "" if result.m is None else f" ({result.m:,} kept)"
    rounded_down = math.floor(1000 * result.epsilon_lower_bound) / 1000
    say(
        f"{result.clients:,} clients, {result.parameters:,} parameters{kept}, t {result.t:,}, "
        f"k {result.k}, gamma {result.gamma:.4g}, delta {result.delta!r}",
        f"The most telling event came {result.hits[0]:,} times on one side and "
        f"{result.hits[1]:,} on the other, in {result.trials:,} trials a side.",
        "",
        f"epsilon_lower_bound: {rounded_down:.3f}, with {100 * result.confidence:.10g}% confidence",
        f"Claimed epsilon:     {rounded_up(result.epsilon)}, against whoever sees the shuffled "
        "reports",
        "",
    )
    if not result.passed:
        say("FAILED: the reports reveal more than the claim allows.")
    elif result.largest_provable <= result.epsilon:
        say(
            f"Inconclusive: {result.trials:,} trials cannot prove an epsilon above "
            f"{rounded_up(result.largest_provable)}, whatever the fault."
        )
    else:
        say("Passed. An audit can refute a claim but not prove it.")
