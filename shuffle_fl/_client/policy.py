"""A node's limits and keys: the mod's arguments, combined with the operator's `node_config`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from flwr.app import Context

from .._shuffler import keys
from .._util import checks as check
from .._util.files import PathText
from .ledger import Caps

_PER_NODE = ("ledger", "signing_key", "people")  # may be functions of the context


@dataclass(frozen=True)
class Policy:
    caps: Caps
    ledger: Path | None
    shuffler_key: X25519PublicKey | None
    signing_key: Ed25519PrivateKey | None
    blind: bool
    people: int | None
    """Set at a site."""

    @property
    def keeps_ledger(self) -> bool:
        return self.ledger is not None or self.caps != Caps()


class _Sources:
    def __init__(self, arguments: Mapping[str, object], node_config: Mapping[str, object]) -> None:
        self._arguments, self._node_config = arguments, node_config

    def caps(self) -> Caps:
        return Caps(
            epsilon=self._strictest("max_epsilon", check.positive),
            delta=self._strictest("max_delta", check.delta),
            local_epsilon=self._strictest("max_local_epsilon", check.positive),
        )

    def text(self, name: str) -> PathText | None:
        return next((check.path(name, value) for value in reversed(self._given(name))), None)

    def blind(self) -> bool:
        return True in [check.flag("blind", value) for value in self._given("blind")]

    def people(self) -> int | None:
        given = self._given("people")
        return check.whole("people", given[-1], most=check.MAX_PEOPLE) if given else None

    def _strictest(self, name: str, checked: Callable[[str, object], float]) -> float | None:
        return min((checked(name, value) for value in self._given(name)), default=None)

    def _given(self, name: str) -> list[object]:
        spellings = (name, name.replace("_", "-"))
        values = [self._arguments[name], *map(self._node_config.get, spellings)]
        return [value for value in values if value is not None]


def check_arguments(arguments: Mapping[str, object]) -> None:
    """Check what can be checked before `node_config` is known, and away from the node's files."""
    fixed = {
        name: None if name in _PER_NODE and callable(v) else v for name, v in arguments.items()
    }
    sources = _Sources(fixed, {})
    sources.caps()
    sources.blind()
    sources.people()
    for name in ("ledger", "shuffler_key", "signing_key"):
        sources.text(name)


def policy_for(arguments: Mapping[str, object], context: Context) -> Policy:
    """The stricter cap wins, and so does `blind=True`. For anything else `node_config` does."""
    own = {
        name: v(context) if name in _PER_NODE and callable(v) else v
        for name, v in arguments.items()
    }
    sources = _Sources(own, context.node_config)
    ledger, shuffler, signer = map(sources.text, ("ledger", "shuffler_key", "signing_key"))
    policy = Policy(
        caps=sources.caps(),
        ledger=None if ledger is None else Path(ledger).expanduser(),
        shuffler_key=None if shuffler is None else keys.shuffler_public_key(shuffler),
        signing_key=None if signer is None else keys.client_private_key(signer),
        blind=sources.blind(),
        people=sources.people(),
    )
    if shuffler is None:
        if signer is not None or policy.blind:
            raise ValueError(
                f"{'blind=True' if policy.blind else 'signing_key'} needs shuffler_key"
            )
        return policy
    needed = {"max_epsilon": policy.caps.epsilon, "max_delta": policy.caps.delta, "ledger": ledger}
    if missing := [name for name, value in needed.items() if value is None]:
        raise ValueError(
            f"a client with a shuffler_key also needs {' and '.join(missing)}: "
            "the server writes the plan, and could otherwise ask for a cohort of one"
        )
    if policy.ledger and not policy.ledger.is_absolute():
        raise ValueError("ledger must be an absolute path, or another folder would start it afresh")
    return policy
