"""`shuffle-fl audit`: why should I believe it?"""

import dataclasses
import itertools
import math
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from .._tuning.options import DEFAULTS
from .._util import checks as check
from .._util.text import neighbours_in_words, rounded_up
from . import _options as options
from ._terminal import as_json, choices_of, progress, say

if TYPE_CHECKING:
    from .._tools.audit import Audit

_REFUTED = 1
# Enough cells that the other clients list their random reports, as a single client does.
_PARAMETERS = 16


def audit(
    *,
    clients: options.Clients = None,
    sites: options.Sites = None,
    people: options.People = None,
    epsilon: options.Epsilon,
    delta: options.Delta,
    parameters: Annotated[
        int | None, options.number("N", "Numbers in an update. By default 16, or 2m.", check.whole)
    ] = None,
    t: options.T = DEFAULTS["t"],
    k: options.K = DEFAULTS["k"],
    quantizer: options.Quantizer = None,
    spread: options.Spread = None,
    m: options.M = None,
    trials: Annotated[
        int, options.number("N", "Trials a side. Fewer miss real faults.", check.whole)
    ] = 100_000,
    confidence: Annotated[
        float, options.number("X", "The confidence level of the bound.", check.probability)
    ] = 0.95,
    seed: Annotated[
        int | None,
        options.option("seed", "N", "Repeat an audit, with seeded coins in place of the system's."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Try to refute the claimed epsilon by running the real protocol.

    Runs the encoder and the shuffle on two neighbouring inputs, and tries to
    tell the results apart. Exits with 1 if that proves a larger epsilon than
    the claim. With --sites and --people, the target is one person, and another
    site subtracts its own reports. --quantizer defaults to round.

    \b
    Examples:
      shuffle-fl audit --clients 1000 --epsilon 1 --delta 1e-6
      shuffle-fl audit --clients 1000 --epsilon 1 --delta 1e-6 --t 64 \\
        --quantizer peak --trials 10000
      shuffle-fl audit --sites 3 --people 50 --epsilon 1 --delta 1e-6 --t many
    """
    arguments = {**locals(), "parameters": parameters or max(_PARAMETERS, 2 * (m or 0))}
    arguments["quantizer"] = quantizer or (DEFAULTS["quantizer"] if t == "many" else "round")
    if clients is None and sites is None and people is None:
        raise ValueError("give --clients, or --sites and --people")
    from .._tools import audit as _audit

    total = trials + _audit.practice_trials(trials)
    with progress("Auditing", total) as report, options.errors_naming_flags(arguments):
        plan, sizes = _audit.audit_plan(arguments)
        done = itertools.count(1)
        result = _audit.audit(
            plan,
            sizes,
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
    who, adversary = f"{result.clients:,} clients", "whoever sees the shuffled reports"
    if result.sites:
        who = f"Sites {result.sites:,}, people {result.people:,}, min_cohort {result.min_cohort:,}"
    if (result.sites or 0) > 1:
        adversary = "a site that subtracts its own reports"
    say(
        f"{who}, {result.parameters:,} parameters{kept}, {choices_of(result)}, "
        f"delta {result.delta!r}, for {neighbours_in_words(result.neighbours)} one "
        + ("person" if result.sites else "client"),
        f"The most telling event came {result.hits[0]:,} times on one side and "
        f"{result.hits[1]:,} on the other, in {result.trials:,} trials a side.",
        "",
        f"epsilon_lower_bound: {rounded_down:.3f}, with {100 * result.confidence:.10g}% confidence",
        f"Claimed epsilon:     {rounded_up(result.epsilon)}, against {adversary}",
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
