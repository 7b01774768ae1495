"""The ClientApp. A node is a hospital, and each of its patients gives one gradient a round."""

from typing import cast

import torch
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from torch.nn.functional import cross_entropy

from shuffle_fl.mod import ShuffleMod
from shuffle_fl.sites import site_reply, torch_updates

from .gaussian import Arrays, clipped_mean, noise
from .people import People
from .recording import InputError
from .settings import Settings
from .task import load_sites, new_model


def own_patients(context: Context) -> People:
    """A simulated site takes its share of the data. A real one would read its own records."""
    settings = Settings.from_run_config(context.run_config)
    if context.node_config["num-partitions"] != settings.sites:
        raise InputError(f"set sites={context.node_config['num-partitions']} in the run config")
    return load_sites(settings)[int(context.node_config["partition-id"])]


def shuffle_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Let the baselines pass. A real site lists `ShuffleMod` itself, so that no run can skip it."""
    if context.run_config["method"] != "shuffle":
        return call_next(message, context)
    return ShuffleMod(people=len(own_patients(context)))(message, context, call_next)


app = ClientApp(mods=[shuffle_mod])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Reply with the patients' pooled reports, or for a baseline with a model."""
    settings, patients = Settings.from_run_config(context.run_config), own_patients(context)
    received = message.content.array_records["arrays"]
    model = new_model()
    model.load_state_dict(received.to_torch_state_dict())
    inputs, labels = torch.from_numpy(patients.inputs), torch.from_numpy(patients.labels)
    updates = torch_updates(model, loss=cross_entropy, inputs=inputs, targets=labels)

    if settings.method == "shuffle":
        return site_reply(
            message,
            context,
            updates=updates,
            metrics=(lambda rows: {"loss": updates.losses(rows)}) if settings.loss_curve else None,
        )

    server_round = cast(int, message.content.config_records["config"]["server-round"])
    site = int(context.node_config["partition-id"])
    if settings.method == "opacus":
        from .dp_sgd import train_epoch  # only this method needs Opacus

        train_epoch(model, patients, settings, server_round=server_round, site=site)
        trained = ArrayRecord(model.state_dict())
    else:
        step = _mean_step(updates(slice(None)), settings, stream=(server_round, site))
        trained = ArrayRecord({key: Array(received[key].numpy() + step[key]) for key in step})
    weight = MetricRecord({"num-examples": len(patients)})
    return Message(RecordDict({"arrays": trained, "metrics": weight}), reply_to=message)


def _mean_step(updates: Arrays, settings: Settings, *, stream: tuple[int, int]) -> Arrays:
    if settings.method == "fedavg":
        return {key: rows.mean(axis=0) for key, rows in updates.items()}
    mean = clipped_mean(updates, norm=settings.norm)
    if settings.method == "central":
        return mean
    own = noise(mean, settings, people=len(next(iter(updates.values()))), stream=stream)
    return {key: mean[key] + own[key] for key in mean}
