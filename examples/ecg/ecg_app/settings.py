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
MAX_T = 2048  # caps t = "auto", to save simulation time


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
    t: int | Literal["auto"] = 1
    m: int | None = None
    rounds: int = 100
    learning_rate: float = 0.1
    clipping_norm: float = 4.0
    seed: int | None = None

    def __post_init__(self) -> None:
        self._choice("split", *SPLITS)
        if self.features is not None:
            self._choice("features", *FEATURES)
        self._choice("scored_on", "test", "validation")
        self._choice("method", *METHODS)
        for name in ("epsilon", "learning_rate", "clipping_norm"):
            value = getattr(self, name)
            if type(value) not in (int, float) or not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive, finite number, not {value!r}")
        self._whole("nodes", least=1)
        self._whole("clients", least=self.nodes)
        self._whole("rounds", least=1)
        if self.t != "auto":
            self._whole("t", least=1)
        if self.m is not None:
            self._whole("m", least=1)
        if self.seed is not None:
            self._whole("seed", least=0)

    def _choice(self, name: str, *choices: str) -> None:
        if (value := getattr(self, name)) not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")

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
