"""Whether a forecast run is worth starting, and which flags would improve it."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from .._util.text import rounded_up
from ._options import flag

if TYPE_CHECKING:
    from .._tools.forecast import Forecast
    from .._tools.methods import Method

CONSENT = 'neighbours="add-remove"'
_MARGINAL = 0.5
_SWAMPED = 1.0  # where a strategy starts to warn
_WORTH_MENTIONING = 1.2
_FEW_CLIENTS = 200


def verdict(result: "Forecast") -> str:
    ratio = result.noise_ratio
    if ratio > _SWAMPED:
        outlook = "will not work"
    elif ratio > _MARGINAL:
        outlook = "is marginal"
    else:
        outlook = "should work"
    size = f"the noise is {ratio:.3g} times the largest update that clipping allows"
    return " ".join(
        [f"This {outlook}: {size}.", *_losses(result), *_advice(result), *_among_sites(result)]
    )


def _losses(result: "Forecast") -> Iterator[str]:
    if (error := result.error_ratio or 0) > _WORTH_MENTIONING * result.noise_ratio:
        yield f"With the coordinates that rounding clips, the error can reach {error:.3g}."
    if result.m is not None and result.m < result.parameters:
        yield "What --m drops is lost on top of that."


def _advice(result: "Forecast") -> Iterator[str]:
    """Name the peak quantizer if it is clearly better, and then t="many" if that is better again.
    Whoever limits t with max_t, which "many" cannot keep to, is offered spread."""
    error, least_noise = result.error_ratio or 0, result.noise_ratio
    limited = "max_t" in result.alternatives["many"].changes
    for name in ("peak", "spread" if limited else "many"):
        other = result.alternatives.get(name)
        if not other or not other.error_ratio or not other.noise_ratio:
            continue
        least_noise = min(least_noise, other.noise_ratio)
        if error > _WORTH_MENTIONING * other.error_ratio:
            error, more = other.error_ratio, (other.t or 0) > result.t
            cost = ", from more reports and for a larger local epsilon" if more else ""
            if name == "many":
                cost = f", for {other.upload_bytes:,} bytes a round and a local epsilon of "
                cost += rounded_up(other.local_epsilon or 0)
            yield f"{_flags(other.changes)} brings the error to {error:.3g}{cost}."
    if least_noise <= _MARGINAL:
        return
    yield (
        f"Use more {'people' if result.sites else 'clients'} (--noise finds how many), fewer "
        "parameters (--m), fewer rounds or a larger epsilon."
    )
    if not result.sites and result.clients < _FEW_CLIENTS:
        yield (
            "If each client holds many people's records, as a hospital does, protect the people "
            f"instead: --sites {result.clients} --people N in place of --clients."
        )


def advised(result: "Forecast") -> "Method | None":
    """For sites with no separate shuffler: t="many", masked among themselves."""
    masked = result.alternatives.get("among_sites")
    return masked if masked and not masked.refusal else None


def _among_sites(result: "Forecast") -> Iterator[str]:
    if not (masked := advised(result)):
        return
    replan = f"plan again with {_flags(masked.changes)}, and " if masked.changes else ""
    consent = "" if result.neighbours == "replace" else f", {CONSENT}"
    yield (
        f'For the advised plan, {replan}add shuffler="sites" to the strategy. The sites then mask '
        f"their replies for each other, and epsilon {rounded_up(masked.server_epsilon or 0)} holds "
        "against the server too, even together with one site. Each site's mod needs people, "
        f"signing_key, roster, max_epsilon, max_delta{consent} and an absolute ledger path."
    )


def _flags(changes: Mapping[str, object]) -> str:
    return " ".join(
        f"and no {flag(name)}" if value is None else f"{flag(name)} {value}"
        for name, value in sorted(changes.items(), key=lambda change: change[1] is None)
    )
