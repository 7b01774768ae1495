"""The ways in which a federation could spend its budget, and what each costs."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

from .._core.gaussian import noise_multiplier
from .._protocol.analyzer import predicted_mse
from .._protocol.plan import Plan
from .._protocol.wire import upload_bytes
from .._shuffler.envelope import Form, check_plan_fits
from .._tuning.options import DEFAULTS
from .._tuning.paper import paper_plan
from .._tuning.problem import Problem, error_of
from .._tuning.rounding import AUTO_MAX_K, error_with_clipping
from .._tuning.search import tune
from .federation import Federation

_FLOAT32_BYTES = 4
_PLAIN_ROUNDING = {
    "t": 1,
    "quantizer": "round",
    "spread": 1,
    "blind": None,
    "clipping_norm": 1.0,
    **{name: DEFAULTS[name] for name in ("metrics", "evaluate_metrics", "evaluate_every")},
}


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to spend the budget. What does not apply to it is None."""

    gamma: float | None = None
    k: int | None = None
    t: int | None = None
    quantizer: str | None = None
    spread: int | None = None
    blind: str | None = None
    epsilon: float | None = None
    local_epsilon: float | None = None
    upload_bytes: int | None = None
    noise_ratio: float | None = None
    error_ratio: float | None = None
    """`noise_ratio` with what rounding without spread clips from an update of the full norm."""
    changes: dict[str, Any] = field(default_factory=dict)
    """The arguments that would make this the forecast's own plan."""
    refusal: str | None = None
    """Why the method cannot run."""


def plan_for(federation: Federation) -> Plan:
    """What a strategy would plan. Raises ValueError where it would."""
    problem = federation.problem
    plan = tune(problem)
    if plan.sealed:
        check_plan_fits(plan, problem.largest_node, federation.everyone)
    return plan


def noise_ratio(federation: Federation, plan: Plan) -> float:
    return math.sqrt(predicted_mse(plan, federation.everyone)) / plan.geometry.clipping_norm


def described(federation: Federation, plan: Plan) -> Method:
    """With sites, the upload is the largest site's and the local epsilon the smallest's."""
    noise = noise_ratio(federation, plan)
    clipped = math.sqrt(error_with_clipping(plan) - error_of(plan)) / plan.geometry.clipping_norm
    return Method(
        gamma=plan.gamma,
        k=plan.k,
        t=plan.t,
        quantizer=plan.quantizer,
        spread=plan.spread,
        blind=plan.blind,
        epsilon=plan.epsilon(),
        local_epsilon=plan.epsilon(among=min(federation.sites, default=1)),
        upload_bytes=_reply_bytes(plan, max(federation.sites, default=1)),
        noise_ratio=noise,
        error_ratio=math.hypot(noise, clipped),
    )


def _reply_bytes(plan: Plan, people: int) -> int:
    if not plan.sealed:
        return upload_bytes(plan, people)
    form = Form(plan, 1)
    unsigned, _ = form.sizes(people)
    return form.mode.kept_bytes + unsigned


def changed(federation: Federation, **options: Any) -> Method:
    """The shuffle under other `options`."""
    now = {**vars(federation.options), "spread": federation.options.wanted_spread}
    changes = {name: value for name, value in options.items() if value != now[name]}
    try:
        other = federation.with_options(**changes)
        method = described(other, plan_for(other))
    except ValueError as error:
        method = Method(refusal=str(error))
    return dataclasses.replace(method, changes=changes)


def alternatives(federation: Federation) -> dict[str, Method]:
    """Each quantizer from one report, the same many reports without spread and with it, and a
    blind plan. Sites have no use for few reports, which cost them hardly less to send."""
    options = federation.options
    # What the user fixed stays, wherever it can.
    peaks = options.quantizer == "peak"
    rounding_k, peak_k = ("auto", options.k) if peaks else (options.k, "auto")
    spread = changed(
        federation,
        t="auto",
        spread="auto" if options.wanted_spread == 1 else options.wanted_spread,
        quantizer="auto" if peaks else options.quantizer,
        k="auto" if rounding_k == "auto" else 1,
    )
    found = {"spread": spread, "blind": changed(federation, blind=True)}
    if federation.sites:
        return found
    own = plan_for(federation)
    if rounding_k == "auto" and (own.peak or own.t > 1 or own.spread > 1):
        rounding_k = _quick_k(federation.problem)
    return {
        "round": changed(federation, t=1, quantizer="round", k=rounding_k, spread=1),
        "peak": changed(federation, t=1, quantizer="peak", k=peak_k, spread=1),
        "no_spread": changed(federation, t=spread.t or "auto", quantizer="round", k=1, spread=1),
        **found,
    }


def _quick_k(problem: Problem) -> int:
    """About the best k for one rounded report, without the seconds that calibrating each takes:
    at one budget, (k + 1) (1 - gamma)^2 / gamma hardly depends on k."""
    known = problem.calibrated(problem.draft(t=1, k=1)).gamma

    def error(k: int) -> float:
        half = (1 - known) ** 2 / (known * (k + 1))
        gamma = 1 / (1 + half + math.sqrt(half * (half + 2)))
        return error_of(problem.draft(t=1, k=k, gamma=gamma))

    return min(range(1, AUTO_MAX_K + 1), key=error)


def paper(federation: Federation) -> Method:
    """The paper covers one release of the update alone, so each of a client's rounds gets an equal
    share of epsilon and delta."""
    options = federation.options
    k = "auto" if options.quantizer == "peak" else options.k
    plain = federation.with_options(k=k, **_PLAIN_ROUNDING).problem
    one_round = dataclasses.replace(plain, rounds=1).with_options(
        epsilon=options.epsilon / plain.own_rounds, delta=options.delta / plain.own_rounds
    )
    try:
        # The paper's own error bound leaves out the sampling of coordinates; the others don't.
        draft, _ = paper_plan(one_round)
    except ValueError as error:
        return Method(refusal=str(error).removesuffix('. Use accountant="exact"'))
    method = described(federation, plain.draft(t=1, k=draft.k, gamma=draft.gamma))
    return dataclasses.replace(method, epsilon=options.epsilon)


def trusted_server(federation: Federation) -> Method:
    """The Gaussian mechanism on the update alone. Replacing a client moves the sum by up to two
    clipping norms, and r releases compose exactly to one with sqrt(r) times that sensitivity."""
    options, problem = federation.options, federation.problem
    sigma = noise_multiplier(epsilon=options.epsilon, delta=options.delta)
    noise = 2 * sigma * math.sqrt(problem.own_rounds * problem.geometry.kept) / federation.everyone
    return Method(
        epsilon=options.epsilon,
        upload_bytes=_FLOAT32_BYTES * problem.geometry.kept,
        noise_ratio=noise,
        error_ratio=noise,
    )


def each_site_alone(federation: Federation) -> Method:
    """Every site adds a trusted server's noise to its own sum, and so need trust nobody."""
    trusted = trusted_server(federation)
    noise = math.sqrt(len(federation.sites)) * (trusted.noise_ratio or 0)
    return dataclasses.replace(
        trusted, local_epsilon=trusted.epsilon, noise_ratio=noise, error_ratio=noise
    )
