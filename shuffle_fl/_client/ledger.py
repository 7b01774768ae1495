"""A client's own record of what it has spent, and the caps that it enforces."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NotRequired, TypedDict

from .._protocol.plan import Plan
from .._util import checks as check
from .._util.files import lock, read_text, replacing

VERSION = 1
MAX_BYTES = 2**28
DEFAULT_MAX_DELTA = 1e-5


class OverBudget(Exception):
    """A round that the client must not answer."""


@dataclass(frozen=True)
class Caps:
    epsilon: float | None = None
    delta: float | None = None
    local_epsilon: float | None = None


class _Entry(TypedDict):
    digest: str
    epsilon: float
    local_epsilon: float
    delta: float
    rounds: list[int]
    people: NotRequired[int]


def charge(ledger: str | None, plan: Plan, server_round: int, caps: Caps, people: int = 1) -> str:
    """Return the ledger's text with the round recorded, or raise `OverBudget`.

    A plan's whole cost is charged when it is first seen. Plans add their epsilons and deltas,
    because a server that picks each plan after seeing results defeats tighter composition.
    A site's local epsilon is that of its `people`, whose number is then fixed for the plan.
    """
    plans = {} if ledger is None else _parse(ledger)
    if plan.id not in plans:
        plans[plan.id] = _Entry(
            digest=plan.digest.hex(),
            epsilon=plan.epsilon(),
            local_epsilon=plan.epsilon(among=people),
            delta=plan.delta,
            rounds=[],
        )
        if plan.sites:
            plans[plan.id]["people"] = people
    entry = plans[plan.id]
    if entry["digest"] != plan.digest.hex():
        raise OverBudget(f"plan {plan.id} has changed since it was charged")
    if server_round in entry["rounds"]:
        raise OverBudget(f"round {server_round} of plan {plan.id} was already answered")
    if entry.get("people", 1) != people:
        raise OverBudget(
            f"plan {plan.id} was charged for {entry.get('people')} people, not {people}"
        )
    trained = sum(not plan.evaluates(number) for number in [*entry["rounds"], server_round])
    if trained > (plan.max_rounds_per_client or plan.rounds):
        raise OverBudget(f"plan {plan.id} has max_rounds_per_client={plan.max_rounds_per_client}")
    if not math.isfinite(entry["local_epsilon"]):
        raise OverBudget(f"plan {plan.id} has gamma 0, which gives no privacy")
    charged = plans.values()
    _check_cap("max_epsilon", caps.epsilon, (e["epsilon"] for e in charged))
    _check_cap("max_local_epsilon", caps.local_epsilon, (e["local_epsilon"] for e in charged))
    # An epsilon means nothing without a bound on delta, which the server would otherwise choose.
    default = None if caps == Caps() else DEFAULT_MAX_DELTA
    _check_cap("max_delta", caps.delta or default, (e["delta"] for e in charged))
    entry["rounds"].append(server_round)
    return json.dumps({"version": VERSION, "plans": plans})


def charge_file(path: Path, plan: Plan, server_round: int, caps: Caps, people: int = 1) -> None:
    """`charge` a ledger that processes share. The round is on disk when this returns."""
    path = path.resolve()
    with lock(path):
        try:
            before = read_text(path, MAX_BYTES) if path.exists() else None
            after = charge(before, plan, server_round, caps, people)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        with replacing(path) as file:
            file.write(after.encode())


def _check_cap(name: str, cap: float | None, costs: Iterable[float]) -> None:
    # Summed as the decimals they were written as, so that 3 x 1e-6 fits under 3e-6.
    total = sum(Fraction(repr(cost)) for cost in costs)
    if cap is not None and total > Fraction(repr(cap)):
        raise OverBudget(f"the total would be {float(total):.6g}, past {name}={cap!r}")


def _parse(text: str) -> dict[str, _Entry]:
    try:
        fields = json.loads(text)
        if fields["version"] != VERSION:
            raise ValueError(f"it has version {fields['version']!r}; this release reads {VERSION}")
        plans: dict[str, _Entry] = fields["plans"]
        for entry in plans.values():
            costs = (entry["epsilon"], entry["local_epsilon"], entry["delta"])
            if min(check.finite("a cost", cost) for cost in costs) < 0:
                raise ValueError("a cost is negative")
            if not isinstance(entry["digest"], str) or not isinstance(entry["rounds"], list):
                raise ValueError("an entry is damaged")
            if any(type(number) is not int for number in entry["rounds"]):
                raise ValueError("an entry's rounds are damaged")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the ledger cannot be read, and was left as it is: {error}") from error
    return plans
