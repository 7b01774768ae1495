"""A node's limits: the mod's arguments, combined with the operator's `node_config`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from . import _checks as check
from ._ledger import Caps

PathText = str | os.PathLike[str]


@dataclass(frozen=True)
class Policy:
    caps: Caps
    ledger: Path | None

    @property
    def keeps_ledger(self) -> bool:
        return self.ledger is not None or self.caps != Caps()


def policy_for(arguments: Mapping[str, object], node_config: Mapping[str, object]) -> Policy:
    """The stricter of two caps wins. For anything else `node_config` does."""

    def given(name: str) -> list[object]:
        values = arguments[name], node_config.get(name), node_config.get(name.replace("_", "-"))
        return [value for value in values if value is not None]

    def cap(name: str, checked: Callable[[str, object], float]) -> float | None:
        return min((checked(name, value) for value in given(name)), default=None)

    def path(name: str) -> Path | None:
        for value in reversed(given(name)):
            if not isinstance(value, str | os.PathLike) or not os.fspath(value):
                raise ValueError(f"{name} must be a path, not {value!r}")
            return Path(value)
        return None

    caps = Caps(
        epsilon=cap("max_epsilon", check.positive),
        delta=cap("max_delta", check.delta),
        local_epsilon=cap("max_local_epsilon", check.positive),
    )
    return Policy(caps, path("ledger"))
