"""Every option that shapes a plan, with its default and its check, declared once.

The strategies, `private_mean`, `forecast` and the commands all read them from here. This loads no
numpy, so the command line can refuse a flag at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import partial
from typing import Any, Literal, Self

from .._protocol.choices import (
    DEFAULT_COORDINATE_CLIP,
    FOURIER_MODES,
    NEIGHBOURS,
    NORMS,
    QUANTIZERS,
)
from .._util import checks as check

Rule = Callable[[str, Any], Any]
Auto = Literal["auto"]
_Ranges = tuple[tuple[str, float, float], ...]
_ONLY_FOR_FIXED_T = ("k", "max_t", "spread", "quantizer", "coordinate_clip")


def _option(rule: Callable[..., Any], default: Any = MISSING, **limits: Any) -> Any:
    return field(default=default, metadata={"rule": partial(rule, **limits)})


def _or_auto(rule: Callable[..., Any], kind: str = "a whole number") -> Callable[..., Any]:
    def checked(name: str, value: object, **limits: Any) -> Any:
        if isinstance(value, str) and value != "auto":
            raise ValueError(f'{name} must be {kind} or "auto", not {value!r}')
        return value if isinstance(value, str) else rule(name, value, **limits)

    return checked


def _reports(name: str, value: object) -> int | str:
    if not isinstance(value, str):
        return check.whole(name, value, most=check.MAX_REPORTS)
    if value not in ("many", "auto"):
        raise ValueError(f'{name} must be a whole number or "auto", or "many", not {value!r}')
    return value


def _pairs(name: str, value: object) -> tuple[tuple[str, str], ...]:
    if not isinstance(value, Mapping) or not all(
        isinstance(key, str) for pair in value.items() for key in pair
    ):
        raise ValueError(f"{name} must map keys to the keys that they copy, not {value!r:.100}")
    return tuple(sorted(value.items()))


@dataclass(frozen=True, kw_only=True)
class Options:
    """docs/options.md says what each means. Build it with `checked`."""

    epsilon: float = _option(check.positive)
    delta: float = _option(check.delta)
    min_cohort: int | None = _option(check.whole, None, most=check.MAX_CLIENTS)
    max_rounds_per_client: int | None = _option(check.whole, None)
    neighbours: str = _option(check.choice, "replace", options=NEIGHBOURS)
    sample_rate: float | None = _option(check.rate, None)

    clipping_norm: float | Auto = _option(_or_auto(check.scale, "a number"))
    initial_clipping_norm: float = _option(check.scale, 1.0)
    clipping_quantile: float = _option(check.share, 0.5)
    norm: str = _option(check.choice, "l2", options=NORMS)
    normalize: bool = _option(check.flag, False)
    coordinate_clip: float = _option(check.scale, DEFAULT_COORDINATE_CLIP)
    m: int | None = _option(check.whole, None)
    fourier: str = _option(check.choice, "flat", options=FOURIER_MODES)

    t: int | Literal["auto", "many"] = _option(_reports, 1)
    max_t: int | None = _option(check.whole, None)
    k: int | Auto = _option(_or_auto(check.whole), "auto", most=check.MAX_K)
    quantizer: str = _option(check.choice, "auto", options=QUANTIZERS)
    spread: int | Auto | None = _option(_or_auto(check.whole), None, most=check.MAX_SPREAD)

    metrics: _Ranges = _option(check.ranges, ())
    evaluate_metrics: _Ranges = _option(check.ranges, ())
    evaluate_every: int = _option(check.whole, 1)
    side_share: float = _option(check.share, 0.08)

    trainable: tuple[str, ...] | None = _option(check.names, None)
    tied: tuple[tuple[str, str], ...] = _option(_pairs, ())
    variances: tuple[str, ...] | None = _option(check.names, None)

    sites: bool = _option(check.flag, False)
    block_size: int = _option(check.whole, 1, most=check.MAX_CLIENTS)
    blind: bool | None = _option(check.flag, None)
    seed: int | None = _option(check.whole, None, least=0)

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> Self:
        """Check those of `arguments` that are options. Errors name the argument."""
        given = {name: value for name, value in arguments.items() if name in RULES}
        # None stands for "not given" wherever the default is None or empty.
        unset = {name for name in given if given[name] is None and DEFAULTS[name] in (None, ())}
        return cls(**{name: RULES[name](name, given[name]) for name in given if name not in unset})

    def __post_init__(self) -> None:
        """Refuse the combinations that are unsound or mean nothing."""
        for name in _ONLY_FOR_FIXED_T if self.t == "many" else ():
            if getattr(self, name) != DEFAULTS[name] and (name, self.spread) != ("spread", 1):
                raise ValueError(f't="many" takes no {name}, since it rounds no coordinate')
        if isinstance(self.spread, int) and self.spread > 1:
            check.spread(self.spread, k=1 if self.k == "auto" else self.k)
            if self.quantizer == "peak":
                raise ValueError(f'spread={self.spread} needs rounding, not quantizer="peak"')
        if self.quantizer == "peak" and self.k != "auto" and self.k % 2:
            raise ValueError(f'quantizer="peak" needs k="auto" or an even k, not {self.k}')
        if self.sites and self.block_size > 1:
            raise ValueError("sites=True takes no block_size: each site declares its own people")
        if self.neighbours == "add-remove" and not (self.sites and self.t == "many"):
            raise ValueError('neighbours="add-remove" needs sites=True and t="many"')
        for name, needed, present in [
            ("initial_clipping_norm", 'clipping_norm="auto"', self.clipping_norm == "auto"),
            ("clipping_quantile", 'clipping_norm="auto"', self.clipping_norm == "auto"),
            ("evaluate_every", "evaluate_metrics", self.evaluate_metrics),
            ("sample_rate", 'neighbours="add-remove"', self.neighbours == "add-remove"),
        ]:
            if not present and getattr(self, name) != DEFAULTS[name]:
                raise ValueError(f"{name} needs {needed}")

    @property
    def wanted_spread(self) -> int | Auto:
        """1 unless asked for, since programs may recompute epsilon from gamma, k and t alone."""
        return self.spread or ("auto" if self.sites else 1)

    @property
    def first_clipping_norm(self) -> float:
        return self.initial_clipping_norm if self.clipping_norm == "auto" else self.clipping_norm

    @property
    def has_training_side(self) -> bool:
        return bool(self.metrics or self.clipping_norm == "auto")

    @property
    def has_side(self) -> bool:
        return self.has_training_side or bool(self.evaluate_metrics)


RULES: dict[str, Rule] = {each.name: each.metadata["rule"] for each in fields(Options)}
DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(Options)}
