"""What every tool's result says of its plan."""

from typing import Any

from .._protocol.many_plan import ManyPlan
from .._protocol.plan import Plan


def plan_fields(plan: Plan) -> dict[str, Any]:
    """Under t="many", `t` and `gamma` only describe the reports, and epsilon follows from
    `noise_multiplier`."""
    return {
        "gamma": plan.gamma,
        "k": plan.k,
        "t": plan.t,
        "quantizer": plan.quantizer,
        "spread": plan.spread,
        "noise_multiplier": plan.noise_multiplier(1) if isinstance(plan, ManyPlan) else None,
        "neighbours": plan.neighbours,
    }
