"""Keys, a roster and ledgers for sites that are all played on one machine.

Real sites make their own keys with `shuffle-fl shuffler client-keygen`, and exchange the public
halves. This writes the same files, in the formats of docs/deployment.md, with no process for each.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from flwr.app import UserConfig


def enrol_sites(
    folder: Path, people: Sequence[int], *, epsilon: float, delta: float, neighbours: str
) -> list[UserConfig]:
    """Return the `node_config` of each site, which declares so many `people` and has those caps."""
    roster, lines = folder.absolute() / "roster.txt", ["shuffle-fl-roster-2"]
    configs: list[UserConfig] = []
    for site, declared in enumerate(people):
        key, key_file = Ed25519PrivateKey.generate(), roster.with_name(f"site{site}.key")
        key_file.touch(0o600, exist_ok=False)
        key_file.write_text(f"shuffle-fl-client-private-1:{key.private_bytes_raw().hex()}\n")
        public = key.public_key().public_bytes_raw().hex()
        lines.append(f"shuffle-fl-client-public-1:{public} people={declared}")
        configs.append(
            {
                "people": declared,
                "neighbours": neighbours,
                "signing-key": str(key_file),
                "roster": str(roster),
                "ledger": str(key_file.with_suffix(".json")),
                "max-epsilon": epsilon,
                "max-delta": delta,
            }
        )
    roster.write_text("\n".join([*lines, ""]))
    return configs


@contextmanager
def temporary_sites(
    people: Sequence[int], *, epsilon: float, delta: float, neighbours: str
) -> Iterator[list[UserConfig]]:
    """`enrol_sites` for one simulated run. A real site never throws its ledger away."""
    with tempfile.TemporaryDirectory(prefix="shuffle-fl-sites-") as folder:
        yield enrol_sites(Path(folder), people, epsilon=epsilon, delta=delta, neighbours=neighbours)
