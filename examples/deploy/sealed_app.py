"""Softmax regression on ECG features. Patients, keys and caps come from each node's operator."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from numpy.typing import NDArray
from scipy.special import softmax
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl.mod import ShuffleMod
from shuffle_fl.sites import site_reply

CLASSES = 4
LEARNING_RATE = 2.0
Floats = NDArray[np.float64]

client_app = ClientApp(mods=[ShuffleMod(blind=True)])
server_app = ServerApp()


def read_people(path: object) -> tuple[Floats, NDArray[np.int64]]:
    """Return each person's features, with a constant one for the bias, and label."""
    with np.load(str(path)) as file:
        return np.pad(file["inputs"], ((0, 0), (0, 1)), constant_values=1), file["labels"]


@client_app.train()
def train(message: Message, context: Context) -> Message:
    weights = message.content.array_records["arrays"]["0"].numpy()
    inputs, labels = read_people(context.node_config["patients"])

    def step(person: int) -> Floats:
        own = inputs[person].copy()  # some kernels round by where an array lies in memory
        errors: Floats = np.eye(CLASSES)[labels[person]] - softmax(own @ weights)
        return LEARNING_RATE * np.outer(own, errors)

    def updates(people: slice) -> dict[str, Floats]:
        # One product for the whole slice would round each row by who else is in it.
        return {"0": np.stack([step(person) for person in range(len(labels))[people]])}

    return site_reply(message, context, updates=updates, people=len(labels))


@server_app.main()
def main(grid: Grid, context: Context) -> None:
    config, rounds = context.run_config, int(context.run_config["rounds"])
    inputs, labels = read_people(config["held-out"])

    def score(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        accuracy = float(np.mean((inputs @ arrays["0"].numpy()).argmax(axis=1) == labels))
        print(f"Held-out accuracy after round {server_round}: {accuracy:.1%}")
        return MetricRecord({"accuracy": accuracy})

    strategy = ShuffleFedAvg(
        epsilon=float(config["epsilon"]),
        delta=float(config["delta"]),
        clipping_norm=2 * LEARNING_RATE,
        t="many",
        sites=True,
        min_available_nodes=int(config["nodes"]),
        shuffler=str(config["shuffler"]),
        blind=True,
        min_cohort=int(config["min-cohort"]) or None,
        checkpoint_dir=str(config["checkpoint"]) or None,
    )
    initial = ArrayRecord([np.zeros((inputs.shape[1], CLASSES))])
    result = strategy.start(grid, initial, rounds, float(config["timeout"]), evaluate_fn=score)
    history, spent = result.train_metrics_clientapp, strategy.privacy_spent()
    print(f"Rounds released: {sum(bool(m['released']) for m in history.values())} of {rounds}")
    last = history[rounds]
    print(f"Privacy of each of {last['people']} patients, at delta {spent.delta}:")
    print(f"  against the server and whoever sees the model: epsilon {last['server_epsilon']}")
    print(f"  against another hospital: epsilon {last['site_epsilon']}")
    worst = "every other hospital" if config["shuffler"] == "sites" else "the shuffler"
    print(f"  against the server and {worst} together: epsilon {last['local_epsilon']}")
