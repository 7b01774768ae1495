"""Everything that decides a run, and its form in Flower's run config."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from flwr.app import UserConfig

from .beats import InputError
from .split import SPLITS

METHODS = ("fedavg", "central", "local", "shuffle")
FEATURES = ("beat", "record")
DELTA = 1e-6
QUANTIZERS = ("auto", "round", "peak")
LOSS, LOSS_SUM = "train_loss", "train_loss_sum"
LOSS_RANGE = (0.0, 4.0)  # a client's loss is clamped to it; an untrained model's is about 1.6


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keys are those of pyproject.toml, which explains them."""

    data: str | None = None
    split: str = "beat"
    features: str | None = None
    scored_on: str = "test"
    method: str = "shuffle"
    clients: int = 50_000
    nodes: int = 2
    epsilon: float = 4.0
    t: int | Literal["auto", "many"] = 1
    quantizer: str = "auto"
    k: int | Literal["auto"] = "auto"
    spread: int | Literal["auto"] | None = None
    m: int | None = None
    rounds: int = 100
    learning_rate: float = 0.1
    clipping_norm: float | Literal["auto"] = 4.0
    clipping_quantile: float = 0.95
    loss_curve: bool = False
    seed: int | None = None

    def __post_init__(self) -> None:
        self._choice("split", *SPLITS)
        if self.features is not None:
            self._choice("features", *FEATURES)
        self._choice("scored_on", "test", "validation")
        self._choice("method", *METHODS)
        self._choice("quantizer", *QUANTIZERS)
        self._positive("epsilon")
        self._positive("learning_rate")
        self._positive("clipping_quantile", below=1)
        if self.clipping_norm != "auto":
            self._positive("clipping_norm")
        elif self.method in ("central", "local"):
            raise InputError(f"clipping_norm must be a number for the method {self.method}")
        if type(self.loss_curve) is not bool:
            raise InputError(f"loss_curve must be true or false, not {self.loss_curve!r}")
        if self.spread not in (None, "auto"):
            self._whole("spread", least=1)
        self._whole("nodes", least=1)
        self._whole("clients", least=self.nodes)
        self._whole("rounds", least=1)
        if self.t not in ("auto", "many"):
            self._whole("t", least=1)
        if self.k != "auto":
            self._whole("k", least=1)
        if self.m is not None:
            self._whole("m", least=1)
        if self.seed is not None:
            self._whole("seed", least=0)

    def _choice(self, name: str, *choices: str) -> None:
        if (value := getattr(self, name)) not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")

    def _positive(self, name: str, *, below: float = math.inf) -> None:
        value = getattr(self, name)
        if type(value) not in (int, float) or not 0 < value < below:
            kind = (
                "positive, finite number" if below == math.inf else f"number between 0 and {below}"
            )
            raise InputError(f"{name} must be a {kind}, not {value!r}")

    def _whole(self, name: str, *, least: int) -> None:
        value = getattr(self, name)
        if type(value) is not int or not least <= value < 2**63:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")

    def to_run_config(self) -> UserConfig:
        """TOML has no None, so an empty string stands for it."""
        return {_key(name): "" if value is None else value for name, value in asdict(self).items()}

    @classmethod
    def from_run_config(cls, config: Mapping[str, Any]) -> "Settings":
        """Invert `to_run_config`."""
        values = {field.name: config.get(_key(field.name), "") for field in fields(cls)}
        given: dict[str, Any] = {name: value for name, value in values.items() if value != ""}
        return cls(**given)


def _key(name: str) -> str:
    return name.replace("_", "-")
