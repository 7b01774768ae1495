"""Run a SuperLink, SuperNodes and a shuffler as separate processes on loopback, and train."""

import secrets
import signal
import sys
from pathlib import Path

from examples.offline import Sandbox, sandbox

NODES = ROUNDS = 3


def train(box: Sandbox) -> str:
    """Play each party in turn, and return the run's log."""
    home, roster = box.folder / "shuffler", box.folder / "roster.txt"
    shuffler_key = box.shuffler_command("keygen", "--dir", home)
    signing_keys = [box.folder / f"node{node}.key" for node in range(NODES)]
    clients = [box.shuffler_command("client-keygen", key) for key in signing_keys]
    box.shuffler_command("enrol", "--roster", roster, *clients)

    box.env["SHUFFLE_FL_SHUFFLER_TOKEN"] = secrets.token_urlsafe()
    url, _ = box.start_shuffler(home, "--roster", str(roster))
    superlink = box.start_superlink()
    del box.env["SHUFFLE_FL_SHUFFLER_TOKEN"]  # clients never talk to the shuffler
    for node, signing_key in enumerate(signing_keys):
        config = (
            f'partition-id={node} shuffler-key="{shuffler_key}" signing-key="{signing_key}" '
            f'ledger="{box.folder}/node{node}.json" max-epsilon=4.0 max-delta=0.000001'
        )
        box.start_supernode(f"node{node}", superlink=superlink, node_config=config)
    print(f"Started a shuffler, a SuperLink and {NODES} SuperNodes. Training...", flush=True)
    settings = f'shuffler="{url}" nodes={NODES} rounds={ROUNDS}'
    return box.flwr_run(Path(__file__).parent, "--run-config", settings)


def main() -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the sandbox still cleans up
    with sandbox() as box:
        log = train(box)
    print(log)
    if f"Rounds released: {ROUNDS} of {ROUNDS}" not in log:
        print("error: a round failed; see the log above", file=sys.stderr)
        return 1
    print(f"{NODES} clients are enough to show the parts working, and far too few to learn from.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
