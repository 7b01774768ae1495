"""Linear regression on synthetic data. Keys, caps and the ledger come from each node's operator."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl.mod import ShuffleMod

TRUE_WEIGHTS = np.array([0.5, -0.5])

client_app = ClientApp(mods=[ShuffleMod()])
server_app = ServerApp()


@client_app.train()
def train(message: Message, context: Context) -> Message:
    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    inputs = np.random.default_rng(int(context.node_config["partition-id"])).normal(size=(64, 2))
    gradient = inputs.T @ inputs @ (weights - TRUE_WEIGHTS) / len(inputs)
    return Message(RecordDict({"arrays": ArrayRecord([weights - gradient / 2])}), reply_to=message)


@server_app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    nodes, rounds = int(config["nodes"]), int(config["rounds"])
    strategy = ShuffleFedAvg(
        epsilon=float(config["epsilon"]),
        delta=float(config["delta"]),
        clipping_norm=0.5,
        min_available_nodes=nodes,
        min_cohort=nodes,
        shuffler=str(config["shuffler"]),
    )
    result = strategy.start(grid, ArrayRecord([np.zeros(2)]), rounds, timeout=120)
    history, spent = result.train_metrics_clientapp, strategy.privacy_spent()
    print(f"Rounds released: {sum(bool(m['released']) for m in history.values())} of {rounds}")
    print(f"Privacy spent, at delta {spent.delta}:")
    print(f"  against the server and whoever sees the model: epsilon {spent.epsilon}")
    print(f"  against the shuffler: epsilon {history[rounds]['local_epsilon']}")
