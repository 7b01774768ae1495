"""The smallest complete PyTorch app with shuffle-fl. The two marked lines make it private.

`python quickstart.py` simulates 1,000 clients in this process; `flwr run` runs it on Flower.
"""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from shuffle_fl.strategies import ShuffleFedAvg

from shuffle_fl.mod import ShuffleMod
from shuffle_fl.simulation import LocalGrid

client_app = ClientApp(mods=[ShuffleMod()])  # 1: in place of ClientApp()
server_app = ServerApp()


def load_data(seed: int, size: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Synthetic points, labelled by the side of a plane that they lie on."""
    points = torch.randn(size, 10, generator=torch.Generator().manual_seed(seed))
    return points, (points.sum(dim=1) > 0).long()


def make_model(arrays: ArrayRecord | None = None) -> torch.nn.Module:
    model = torch.nn.Linear(10, 2)
    if arrays is not None:
        model.load_state_dict(arrays.to_torch_state_dict())
    return model


@client_app.train()
def train(message: Message, context: Context) -> Message:
    model = make_model(message.content.array_records["arrays"])
    points, labels = load_data(seed=1 + int(context.node_config["partition-id"]), size=32)
    optimizer = torch.optim.SGD(model.parameters(), lr=2.0)
    loss = torch.nn.functional.cross_entropy(model(points), labels)
    torch.autograd.backward(loss)
    optimizer.step()
    metrics = MetricRecord({"num-examples": len(points), "train_loss": loss.item()})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
    """Score on the server's own data, which costs no budget."""
    points, labels = load_data(seed=0, size=2000)
    hits = make_model(arrays)(points).argmax(dim=1) == labels
    return MetricRecord({"accuracy": hits.float().mean().item()})


@server_app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = ShuffleFedAvg(  # 2: in place of FedAvg(
        epsilon=4.0,
        delta=1e-6,
        clipping_norm="auto",
        t="many",
        metrics={"train_loss": (0, 1.5)},  # a private mean, of values clamped to this range
        min_available_nodes=int(context.run_config["min-nodes"]),
    )
    initial, rounds = ArrayRecord(make_model().state_dict()), int(context.run_config["rounds"])
    result = strategy.start(grid, initial, rounds, evaluate_fn=evaluate)
    released = {n: each for n, each in result.train_metrics_clientapp.items() if each["released"]}
    for number, metrics in released.items():
        print(
            f"Round {number}: train_loss {metrics['train_loss']:.2f} +- "
            f"{metrics['train_loss_stderr']:.2f}, clipping_norm {metrics['clipping_norm']:.2f}"
        )
    print(f"Rounds released: {len(released)} of {rounds}")
    print(
        f"Accuracy on synthetic data: {result.evaluate_metrics_serverapp[rounds]['accuracy']:.3f}"
    )
    print(f"Against whoever sees the model: {strategy.privacy_spent()}")


if __name__ == "__main__":
    settings = Context(0, 0, {}, RecordDict(), run_config={"rounds": 5, "min-nodes": 2})
    main(LocalGrid(client_app, num_nodes=1000), settings)
