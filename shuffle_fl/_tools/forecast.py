"""What a training run will cost in noise and upload, before any of it is built."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from .._core.gaussian import noise_multiplier
from .._protocol.plan import Plan
from .._protocol.wire import upload_bytes
from .._tuning.cohort_search import cohort_for
from .._tuning.options import Options
from .._tuning.paper import paper_plan
from .._tuning.problem import Problem, error_of, geometry_for
from .._tuning.search import tune
from .._util import checks as check

_FLOAT32_BYTES = 4


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to spend the budget. What does not apply to it is None."""

    gamma: float | None = None
    k: int | None = None
    t: int | None = None
    epsilon: float | None = None
    local_epsilon: float | None = None
    upload_bytes: int | None = None
    noise_ratio: float | None = None
    refusal: str | None = None
    """Why the method cannot run."""


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The result of `forecast`."""

    gamma: float
    k: int
    t: int
    epsilon: float
    """For the whole run, against whoever sees the model."""
    local_epsilon: float
    """For the whole run, against whoever does the shuffle: by default, the server."""
    delta: float
    upload_bytes: int
    """From one client in one round."""
    predicted_noise: float
    """The root of the expected squared l2 error of a round's mean update, for the worst data,
    clipping and truncation aside."""
    noise_ratio: float
    """`predicted_noise` over `clipping_norm`."""
    clients: int
    clients_needed: int | None
    """For the wanted `noise`, if one was given."""
    parameters: int
    m: int | None
    rounds: int
    clipping_norm: float
    methods: dict[str, Method]
    """The same budget under "one_coordinate", "auto", "paper" and "trusted_server"."""
    strategy: str
    """Python for a strategy that makes this plan when started with `num_rounds=rounds`."""


def forecast(
    *,
    clients: int | None = None,
    noise: float | None = None,
    parameters: int,
    rounds: int,
    epsilon: float,
    delta: float,
    clipping_norm: float = 1.0,
    t: int | Literal["auto"] = 1,
    max_t: int | None = None,
    k: int | Literal["auto"] = "auto",
    m: int | None = None,
) -> Forecast:
    """Return the plan that a strategy with these arguments would make, and its noise.

    Parameters
    ----------
    clients : int, optional
        The cohort that gamma is calibrated for: the strategy's `min_cohort`.
    noise : float, optional
        A wanted `noise_ratio`, to solve for `clients_needed`. Without `clients`, the forecast is
        for that cohort.
    parameters : int
        The numbers in a model update.
    rounds : int
        The rounds that share the budget.
    epsilon, delta, clipping_norm, t, max_t, k, m
        As for `ShuffleFedAvg`.

    Examples
    --------
    >>> plan = forecast(clients=50_000, parameters=1300, rounds=100, epsilon=4, delta=1e-6, k=1)
    >>> round(plan.gamma, 3), plan.upload_bytes
    (0.011, 23)
    """
    arguments = dict(locals())
    if clients is None and noise is None:
        raise ValueError("give clients, or a wanted noise to solve for them")
    problem = _training_problem({**arguments, "clients": 1 if clients is None else clients})
    needed = None
    if noise is not None:
        needed = _clients_needed(problem, check.positive("noise", noise))
        if clients is None:
            problem = dataclasses.replace(problem, clients=needed)
    plan, geometry = tune(problem), problem.geometry
    return Forecast(
        gamma=plan.gamma,
        k=plan.k,
        t=plan.t,
        epsilon=plan.epsilon(),
        local_epsilon=plan.epsilon(among=1),
        delta=plan.delta,
        upload_bytes=upload_bytes(plan),
        predicted_noise=math.sqrt(error_of(plan)),
        noise_ratio=_ratio(plan),
        clients=problem.clients,
        clients_needed=needed,
        parameters=geometry.d,
        m=geometry.m,
        rounds=problem.rounds,
        clipping_norm=geometry.clipping_norm,
        methods={
            "one_coordinate": _shuffled(tune(problem.with_options(t=1))),
            "auto": _shuffled(tune(problem.with_options(t="auto"))),
            "paper": _paper(problem),
            "trusted_server": _trusted_server(problem),
        },
        strategy=_strategy_line(problem, plan),
    )


def noise_curves(
    result: Forecast, cohorts: Iterable[int], *, epsilon: float, paper_k: int | None
) -> dict[str, list[float | None]]:
    """The noise ratio at each cohort, under the budget `epsilon` that `result` was made for.

    Gamma is calibrated afresh, but t and k stay as they were chosen: choosing takes seconds.
    """
    problem = _training_problem({**vars(result), "epsilon": epsilon})
    problems = [dataclasses.replace(problem, clients=clients) for clients in cohorts]
    shuffled = (result, result.methods["one_coordinate"], result.methods["auto"])
    curves: dict[str, list[float | None]] = {
        f"t = {t:,}, k = {k}": [_ratio(tune(each.with_options(t=t, k=k))) for each in problems]
        for t, k in sorted({(each.t, each.k) for each in shuffled if each.t and each.k})
    }
    curves["paper"] = [
        _paper(each.with_options(k=paper_k or "auto")).noise_ratio for each in problems
    ]
    curves["trusted_server"] = [_trusted_ratio(each) for each in problems]
    return curves


def _training_problem(arguments: Mapping[str, Any]) -> Problem:
    """Check the arguments, and pose them as a strategy does with its other defaults."""
    options = Options.checked(arguments)
    if options.epsilon > 1e9:  # the Gaussian mechanism's solver would fail
        raise ValueError(f"epsilon must be at most 1e9, not {options.epsilon!r}")
    layout = (("update", (check.whole("parameters", arguments["parameters"]),)),)
    return Problem(
        options=options,
        geometry=geometry_for(options, layout),
        clients=check.whole("clients", arguments["clients"], most=check.MAX_CLIENTS),
        rounds=check.whole("rounds", arguments["rounds"], most=check.MAX_REPORTS),
    )


def _ratio(plan: Plan) -> float:
    return math.sqrt(error_of(plan)) / plan.geometry.clipping_norm


def _shuffled(plan: Plan) -> Method:
    return Method(
        gamma=plan.gamma,
        k=plan.k,
        t=plan.t,
        epsilon=plan.epsilon(),
        local_epsilon=plan.epsilon(among=1),
        upload_bytes=upload_bytes(plan),
        noise_ratio=_ratio(plan),
    )


def _paper(problem: Problem) -> Method:
    """The paper covers one release, so each round gets an equal share of epsilon and delta."""
    options, rounds = problem.options, problem.rounds
    one_round = dataclasses.replace(problem, rounds=1).with_options(
        t=1, epsilon=options.epsilon / rounds, delta=options.delta / rounds
    )
    try:
        # The paper's own error bound leaves out the sampling of coordinates; the others don't.
        paper, _ = paper_plan(one_round)
    except ValueError as error:
        return Method(refusal=str(error).removesuffix('. Use accountant="exact"'))
    method = _shuffled(problem.draft(t=1, k=paper.k, gamma=paper.gamma))
    return dataclasses.replace(method, epsilon=options.epsilon)


def _trusted_server(problem: Problem) -> Method:
    return Method(
        epsilon=problem.options.epsilon,
        upload_bytes=_FLOAT32_BYTES * problem.geometry.kept,
        noise_ratio=_trusted_ratio(problem),
    )


def _trusted_ratio(problem: Problem) -> float:
    """The Gaussian mechanism. Replacing a client moves the sum by up to two clipping norms, and
    r releases compose exactly to one with sqrt(r) times that sensitivity."""
    sigma = noise_multiplier(epsilon=problem.options.epsilon, delta=problem.options.delta)
    return 2 * sigma * math.sqrt(problem.rounds * problem.geometry.kept) / problem.clients


def _clients_needed(problem: Problem, wanted: float) -> int:
    k = None if problem.options.k == "auto" else problem.options.k

    def noise_at(clients: int, k: int | None) -> float:
        return _ratio(
            tune(dataclasses.replace(problem, clients=clients).with_options(k=k or "auto"))
        )

    # Choosing k is the slow part, so get close with a fixed one, from a trusted server's cohort.
    guess = _trusted_ratio(problem) * problem.clients / wanted
    close = cohort_for(lambda clients: noise_at(clients, k or 1), target=wanted, guess=guess)
    needed = cohort_for(
        lambda clients: noise_at(clients, k), target=wanted, guess=close or check.MAX_CLIENTS
    )
    if needed is None:
        raise ValueError(
            f"a noise of {wanted:g} is out of reach: {check.MAX_CLIENTS:,} clients leave "
            f"{noise_at(check.MAX_CLIENTS, k):.3g}. Allow a larger t or epsilon, or use fewer "
            "parameters or rounds"
        )
    return needed


def _strategy_line(problem: Problem, plan: Plan) -> str:
    arguments = {
        "epsilon": problem.options.epsilon,
        "delta": problem.options.delta,
        "clipping_norm": problem.geometry.clipping_norm,
        "t": plan.t,
        "k": plan.k,
        "quantizer": plan.peak and "peak",
        "m": problem.geometry.m,
        "min_cohort": problem.clients,
    }
    listed = ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value)
    return f"ShuffleFedAvg({listed})"
