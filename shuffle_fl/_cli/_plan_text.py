"""A forecast as text."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .._util.text import neighbours_in_words, rounded_up
from ._terminal import choices_of, print_table, say
from ._verdict import CONSENT, advised, verdict

if TYPE_CHECKING:
    from .._tools.forecast import Forecast
    from .._tools.methods import Method

TITLES = {
    "round": "Round",
    "peak": "Peak",
    "spread": "Spread",
    "many": "Many",
    "paper": "Paper",
    "each_site_alone": "Each site alone",
    "trusted_server": "Trusted server",
}
_Rows = Mapping[str, tuple[str, Callable[[Any], str]]]
_WHOLE, _RATIO = "{:,}".format, "{:.3g}".format
_CLIENT_ROWS: _Rows = {
    "t": ("t", _WHOLE),
    "k": ("k", _WHOLE),
    "spread": ("spread", _WHOLE),
    "gamma": ("gamma", "{:.4g}".format),
    "Epsilon": ("epsilon", rounded_up),
    "Local epsilon": ("local_epsilon", rounded_up),
    "Upload, bytes": ("upload_bytes", _WHOLE),
    "Noise / norm": ("noise_ratio", _RATIO),
    "With clipping": ("error_ratio", _RATIO),
}
_SITE_ROWS: _Rows = {
    "Upload a site, bytes": ("upload_bytes", _WHOLE),
    "Noise / norm": ("noise_ratio", _RATIO),
}


def print_forecast(result: "Forecast", *, wanted: float | None) -> None:
    (_print_sites if result.sites else _print_clients)(result)
    if wanted is not None:
        who, where = ("People", " at the largest site") if result.sites else ("Clients", "")
        needed = result.people_needed or result.clients_needed
        say("", f"{who} needed for a noise of {wanted:g}: {needed:,}{where}.")
    node = "site" if result.sites else "client"
    say(
        "",
        f"This plan: {choices_of(result)}, epsilon {rounded_up(result.epsilon)}, local epsilon "
        f"{rounded_up(result.local_epsilon)}, {result.upload_bytes:,} bytes a {node} and round.",
        "",
        _shuffler(result, node),
    )
    _print_metrics(result)
    consent = "" if result.neighbours == "replace" else f", and {CONSENT} on each site's mod"
    say("", verdict(result), "", f"Start this with num_rounds={result.rounds}{consent}:")
    print(f"strategy = {result.strategy}")  # never wrapped, so that it pastes


def whom(result: "Forecast") -> str:
    return f"{neighbours_in_words(result.neighbours)} one {'person' if result.sites else 'client'}"


def model_and_rounds(result: "Forecast") -> str:
    kept = "" if result.m is None else f" ({result.m:,} kept)"
    sampled = f", sample rate {result.sample_rate:g}" if result.sample_rate < 1 else ""
    return f"parameters {result.parameters:,}{kept}, rounds {result.rounds:,}{sampled}"


def _print_clients(result: "Forecast") -> None:
    say(f"Clients {result.clients:,}, {model_and_rounds(result)}, delta {result.delta!r}", "")
    every = result.methods | result.alternatives
    # Under t="many" these four only describe the reports, and are no settings.
    every["many"] = replace(every["many"], t=None, k=None, spread=None, gamma=None)
    columns = {title: every[name] for name, title in TITLES.items() if name in every}
    print_table([["", *columns], *_rows(_CLIENT_ROWS, *columns.values())])
    party = "the shuffler and the server together" if result.blind else "whoever does the shuffle"
    say(
        "",
        f"Epsilon is for {whom(result)}. It holds for the whole run against whoever sees the "
        f"model, if that many clients are honest. Against {party}"
        f"{'' if result.blind else ', by default the server'}, only the "
        "local epsilon holds. Noise is a round's worst-case error, clipping and truncation aside. "
        "The last row adds what rounding without spread clips from the largest update.",
    )
    for name, method in every.items():
        if name in TITLES and method.refusal:
            subject = "The paper's calibration" if name == "paper" else f'"{TITLES[name]}"'
            say("", f"{subject} cannot run, since {method.refusal}.")


def _print_sites(result: "Forecast") -> None:
    say(
        f"Sites {result.sites:,}, people {result.people:,}, {model_and_rounds(result)}, "
        f"delta {result.delta!r}",
        "",
    )
    alone, trusted = result.methods["each_site_alone"], result.methods["trusted_server"]
    budget = rounded_up(alone.epsilon or 0)
    plans: dict[str, Method | Forecast] = {"This plan": result}
    if masked := advised(result):
        plans["Advised"] = masked
    against = {
        "the model's readers": "epsilon",
        **({"another site": "epsilon"} if result.site_epsilon is not None else {}),
        "two sites together": "two_sites_epsilon",
        "the server": "server_epsilon",
    }
    epsilons = [
        [
            f"  {party}",
            *(rounded_up(getattr(plan, name)) for plan in plans.values()),
            budget,
            "no bound" if party == "the server" else budget,
        ]
        for party, name in against.items()
        if getattr(result, name) is not None
    ]
    variances = [
        f"{((each.noise_ratio or 0) / (trusted.noise_ratio or 1)) ** 2:.3g}"
        for each in (*plans.values(), alone, trusted)
    ]
    print_table(
        [
            ["", *plans, TITLES["each_site_alone"], TITLES["trusted_server"]],
            ["A person's epsilon against"],
            *epsilons,
            *_rows(_SITE_ROWS, *plans.values(), alone, trusted),
            ["Variance / trusted server's", *variances],
        ]
    )
    outside = " outside the largest site" if result.site_epsilon is not None else ""
    say(
        "",
        f"Every epsilon is for {whom(result)}. It holds for the whole run, if "
        f"{result.min_cohort:,} people{outside} take part honestly in each round. A smaller round "
        "releases nothing. Noise is a round's worst-case error when everyone replies, clipping and "
        "truncation aside.",
    )


def _rows(rows: _Rows, *columns: "Method | Forecast") -> list[list[str]]:
    return [
        [label, *("-" if (v := getattr(each, name)) is None else shown(v) for each in columns)]
        for label, (name, shown) in rows.items()
    ]


def _shuffler(result: "Forecast", node: str) -> str:
    if result.blind:
        return (
            f"The shuffler is blind, in {result.blind} mode. Epsilon holds against the server too, "
            "unless the two collude."
        )
    blind = result.alternatives["blind"]
    if blind.refusal:
        return f"A separate, blind shuffler cannot run this, since {blind.refusal}."
    t = "" if blind.t == result.t else f", at t {blind.t:,} and a noise of {blind.noise_ratio:.3g}"
    return (
        "A separate shuffler makes epsilon hold against the server too. It would be blind in "
        f"{blind.blind} mode, for {blind.upload_bytes:,} bytes a {node} and round{t}: see --blind."
    )


def _print_metrics(result: "Forecast") -> None:
    phases = {"training": result.metric_errors, "evaluation": result.evaluate_metric_errors}
    rows = [
        [name, phase, f"{error:.3g}"]
        for phase, errors in phases.items()
        for name, error in errors.items()
    ]
    if rows:
        say("")
        print_table([["Metric", "Round", "Standard error"], *rows])
