"""`shuffle-fl plan`: will this work for me?"""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._util import checks as check
from .._util.text import rounded_up
from . import _options as options
from ._targets import check_plot
from ._terminal import as_json, print_table, progress, say

if TYPE_CHECKING:
    from .._tools.forecast import Forecast, Method

_TITLES = {
    "one_coordinate": "One coordinate",
    "auto": "t = auto",
    "paper": "Paper",
    "trusted_server": "Trusted server",
}
_MARGINAL = 0.5
_SWAMPED = 1.0  # where a strategy starts to warn
_WORTH_MENTIONING = 1.5
_PLOT_FACTORS = [10 ** (step / 2) for step in range(-4, 5)]


def plan(
    *,
    clients: Annotated[
        int | None,
        options.number(
            "N", "The cohort that gamma is calibrated for.", check.whole, most=check.MAX_CLIENTS
        ),
    ] = None,
    noise: Annotated[
        float | None,
        options.number(
            "X", "Find the clients needed for this noise over the clipping norm.", check.positive
        ),
    ] = None,
    parameters: Annotated[int, options.number("N", "Numbers in a model update.", check.whole)],
    rounds: Annotated[int, options.number("N", "Rounds that share the budget.", check.whole)],
    epsilon: options.Epsilon,
    delta: options.Delta,
    clipping_norm: Annotated[
        float, options.number("X", "The bound on an update's l2 norm.", check.positive)
    ] = 1.0,
    t: options.T = 1,
    max_t: options.MaxT = None,
    k: options.K = "auto",
    m: options.M = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw noise against clients: .png, .svg or .pdf."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Predict the noise and upload of a training run.

    Give --clients, or --noise to solve for them, or both.

    \b
    Examples:
      shuffle-fl plan --clients 50000 --parameters 1300 --rounds 100 \\
        --epsilon 4 --delta 1e-6
      shuffle-fl plan --noise 0.1 --parameters 1300 --rounds 100 \\
        --epsilon 4 --delta 1e-6 --t auto
    """
    if clients is None and noise is None:
        raise ValueError("give --clients, or --noise to solve for them")
    if plot is not None:
        check_plot(plot)
    with progress("Calibrating"):
        from .._tools.forecast import forecast

        result = forecast(
            clients=clients,
            noise=noise,
            parameters=parameters,
            rounds=rounds,
            epsilon=epsilon,
            delta=delta,
            clipping_norm=clipping_norm,
            t=t,
            max_t=max_t,
            k=k,
            m=m,
        )
        if plot is not None:
            _draw(plot, result, epsilon=epsilon, k=None if k == "auto" else k, wanted=noise)
    if json:
        print(as_json({**dataclasses.asdict(result), "verdict": _verdict(result)}))
    else:
        _print(result, wanted=noise)


def _print(result: "Forecast", *, wanted: float | None) -> None:
    say(f"Clients {result.clients:,}, {_setting(result)}, delta {result.delta!r}", "")
    columns = [_column(_TITLES[name], method) for name, method in result.methods.items()]
    labels = ["", "t", "k", "gamma", "Epsilon", "Local epsilon", "Upload, bytes", "Noise / norm"]
    print_table(list(zip(labels, *columns, strict=True)))
    say(
        "",
        "Epsilon holds for the whole run against whoever sees the model, if that many clients are "
        "honest. Against whoever does the shuffle, by default the server, only the local epsilon "
        "holds. Noise is a round's worst-case error, clipping and truncation aside.",
    )
    if refusal := result.methods["paper"].refusal:
        say("", f"The paper's calibration cannot run, since {refusal}.")
    if result.clients_needed is not None:
        say("", f"Clients needed for a noise of {wanted:g}: {result.clients_needed:,}.")
    say(
        "",
        f"This plan: t {result.t:,}, k {result.k}, gamma {result.gamma:.4g}, epsilon "
        f"{rounded_up(result.epsilon)}, local epsilon {rounded_up(result.local_epsilon)}, "
        f"{result.upload_bytes:,} bytes a client and round.",
        "",
        _verdict(result),
        "",
        f"Start this with num_rounds={result.rounds}:",
    )
    print(f"strategy = {result.strategy}")  # never wrapped, so that it pastes


def _column(title: str, method: "Method") -> list[str]:
    if method.refusal:
        return [title, *["-"] * 6, "cannot run"]
    epsilons = (method.epsilon, method.local_epsilon)
    return [
        title,
        *(_shown(value, ",") for value in (method.t, method.k)),
        _shown(method.gamma, ".4g"),
        *("-" if value is None else rounded_up(value) for value in epsilons),
        _shown(method.upload_bytes, ","),
        _shown(method.noise_ratio, ".3g"),
    ]


def _shown(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def _setting(result: "Forecast") -> str:
    kept = "" if result.m is None else f" ({result.m:,} kept)"
    return f"parameters {result.parameters:,}{kept}, rounds {result.rounds:,}"


def _verdict(result: "Forecast") -> str:
    ratio, auto = result.noise_ratio, result.methods["auto"].noise_ratio
    size = f"the noise is {ratio:.3g} times the largest update that clipping allows."
    if ratio > _SWAMPED:
        verdict = f"This will not work: {size}"
    elif ratio > _MARGINAL:
        verdict = f"This is marginal: {size}"
    else:
        verdict = f"This should work: {size}"
    if result.m is not None and result.m < result.parameters:
        verdict += " What --m drops is lost on top of that."
    if auto and ratio > _WORTH_MENTIONING * auto:
        verdict += f" --t auto brings it to {auto:.3g}, for a larger upload and local epsilon."
    if min(ratio, auto or ratio) > _MARGINAL:
        verdict += (
            " Use more clients (--noise finds how many), fewer parameters (--m), fewer rounds or "
            "a larger epsilon."
        )
    return verdict


def _draw(
    path: Path, result: "Forecast", *, epsilon: float, k: int | None, wanted: float | None
) -> None:
    from .._tools.forecast import noise_curves
    from ._plots import plot_noise

    sizes = (round(result.clients * factor) for factor in _PLOT_FACTORS)
    cohorts = sorted({min(max(size, 1), check.MAX_CLIENTS) for size in sizes})
    curves = noise_curves(result, cohorts, epsilon=epsilon, paper_k=k)
    plot_noise(
        path,
        cohorts=cohorts,
        curves={_TITLES.get(name, name): ratios for name, ratios in curves.items()},
        planned=(result.clients, result.noise_ratio),
        wanted=wanted,
        title=f"{_setting(result).capitalize()}\nEpsilon {rounded_up(epsilon)} at "
        f"delta {result.delta!r}, against whoever sees the model",
    )
