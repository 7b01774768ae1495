"""Whether a forecast run is worth starting, and which flags would improve it."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from ._options import flag

if TYPE_CHECKING:
    from .._tools.forecast import Forecast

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
    return " ".join([f"This {outlook}: {size}.", *_losses(result), *_advice(result)])


def _losses(result: "Forecast") -> Iterator[str]:
    if (error := result.error_ratio or 0) > _WORTH_MENTIONING * result.noise_ratio:
        yield f"With the coordinates that rounding clips, the error can reach {error:.3g}."
    if result.m is not None and result.m < result.parameters:
        yield "What --m drops is lost on top of that."


def _advice(result: "Forecast") -> Iterator[str]:
    """Name the peak quantizer if it is clearly better, and then spread if that is better again."""
    error, least_noise = result.error_ratio or 0, result.noise_ratio
    for name in ("peak", "spread"):
        other = result.alternatives.get(name)
        if not other or not other.error_ratio or not other.noise_ratio:
            continue
        least_noise = min(least_noise, other.noise_ratio)
        if error > _WORTH_MENTIONING * other.error_ratio:
            error, more = other.error_ratio, (other.t or 0) > result.t
            cost = ", from more reports and for a larger local epsilon" if more else ""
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


def _flags(changes: Mapping[str, object]) -> str:
    return " ".join(f"{flag(name)} {value}" for name, value in changes.items())
