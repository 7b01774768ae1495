"""Three hospitals train through a SuperLink and a shuffler, all separate processes on loopback."""

import argparse
import secrets
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from examples.hospitals.hospitals_app.people import People, Population, load_population
from examples.hospitals.options import add_data_flags, data_path
from examples.offline import Sandbox, sandbox

PATIENTS = (700, 800, 900)  # at each hospital
ROUNDS = 3


def save(people: People, path: Path) -> Path:
    """Give a party a file of its own people alone."""
    np.savez(path, inputs=people.inputs, labels=people.labels)
    return path


def train(box: Sandbox, population: Population) -> str:
    """Play each party in turn, and return the run's log."""
    home, roster = box.folder / "shuffler", box.folder / "roster.txt"
    shuffler_key = box.shuffler_command("keygen", "--dir", home)
    hospitals = {}
    for number, rows in enumerate(np.split(np.arange(sum(PATIENTS)), np.cumsum(PATIENTS)[:-1])):
        own = box.folder / f"hospital{number}"
        public_key = box.shuffler_command("client-keygen", f"{own}.key")
        box.shuffler_command("enrol", "--roster", roster, "--people", str(len(rows)), public_key)
        patients = save(population.patients[rows], own.with_suffix(".npz"))
        hospitals[own.name] = (
            f'patients="{patients}" people={len(rows)} shuffler-key="{shuffler_key}" '
            f'signing-key="{own}.key" ledger="{own}.json" max-epsilon=1.0 max-delta=0.000001'
        )

    box.env["SHUFFLE_FL_SHUFFLER_TOKEN"] = secrets.token_urlsafe()
    url, _ = box.start_shuffler(home, "--roster", str(roster))
    superlink = box.start_superlink()
    del box.env["SHUFFLE_FL_SHUFFLER_TOKEN"]  # hospitals never talk to the shuffler
    for name, config in hospitals.items():
        box.start_supernode(name, superlink=superlink, node_config=config)
    print(f"Started a shuffler, a SuperLink and {len(PATIENTS)} hospitals. Training...", flush=True)
    held_out = save(population.test, box.folder / "held-out.npz")
    settings = f'shuffler="{url}" held-out="{held_out}" nodes={len(PATIENTS)} rounds={ROUNDS}'
    return box.flwr_run(Path(__file__).parent, "--run-config", settings)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m examples.deploy", description=__doc__)
    add_data_flags(parser)
    try:
        population = load_population(data_path(parser.parse_args(argv)), sum(PATIENTS))
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the sandbox still cleans up
    with sandbox() as box:
        log = train(box, population)
    print(log)
    if f"Rounds released: {ROUNDS} of {ROUNDS}" not in log:
        print("error: a round failed; see the log above", file=sys.stderr)
        return 1
    usual = np.bincount(population.test.labels).max() / len(population.test)
    print(f"Trained on {population.source}. Always naming the usual rhythm scores {usual:.1%}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
