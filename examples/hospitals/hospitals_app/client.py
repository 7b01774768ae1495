"""The ClientApp. A node is a hospital, and each of its patients gives one gradient a round."""

from typing import cast

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from torch import nn
from torch.nn.functional import cross_entropy

from shuffle_fl.mod import ShuffleMod
from shuffle_fl.sites import site_reply, torch_updates

from .accounting import site_multiplier
from .gaussian import noised, summed_steps
from .people import People
from .recording import InputError
from .settings import Settings
from .task import load_sites, new_model


def shuffle_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Let the baselines pass. A real site lists `ShuffleMod` itself, so that no run can skip it.

    The site's key, roster, ledger and caps are in its `node_config`.
    """
    settings, site = _place(context)
    if settings.method != "shuffle":
        return call_next(message, context)
    mod = ShuffleMod(people=settings.declared[site], neighbours=settings.neighbours)
    return mod(message, context, call_next)


app = ClientApp(mods=[shuffle_mod])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Reply with the patients' pooled reports, or for a baseline with a model."""
    settings, site = _place(context)
    patients = load_sites(settings)[site]  # a real site would read its own records
    model = new_model()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    if settings.method != "shuffle":
        return _baseline_reply(message, model, patients, settings, site=site)

    inputs, labels = torch.from_numpy(patients.inputs), torch.from_numpy(patients.labels)
    updates = torch_updates(model, loss=cross_entropy, inputs=inputs, targets=labels)
    return site_reply(
        message,
        context,
        updates=updates,
        metrics=(lambda rows: {"loss": updates.losses(rows)}) if settings.loss_curve else None,
    )


def _baseline_reply(
    message: Message, model: nn.Module, patients: People, settings: Settings, *, site: int
) -> Message:
    server_round = cast(int, message.content.config_records["config"]["server-round"])
    private = settings.method != "fedavg"
    people = settings.declared[site] if private else len(patients)
    if settings.method == "opacus":
        from .dp_sgd import train_epoch  # only this method needs Opacus

        train_epoch(model, patients, settings, server_round=server_round, site=site)
    else:
        total = summed_steps(model, patients, norm=settings.norm if private else None)
        if settings.method in ("alone", "shared"):
            deviation = site_multiplier(settings) * settings.norm
            total = noised(total, deviation, seed=settings.seed, stream=(server_round, site))
        for key, weights in model.state_dict().items():
            weights += torch.from_numpy(total[key] / people)
    trained, weight = ArrayRecord(model.state_dict()), MetricRecord({"num-examples": people})
    return Message(RecordDict({"arrays": trained, "metrics": weight}), reply_to=message)


def _place(context: Context) -> tuple[Settings, int]:
    settings = Settings.from_run_config(context.run_config)
    if context.node_config["num-partitions"] != settings.sites:
        raise InputError(f"set sites={context.node_config['num-partitions']} in the run config")
    return settings, int(context.node_config["partition-id"])
