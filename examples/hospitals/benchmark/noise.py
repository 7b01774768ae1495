"""Measure the error of the means that a method releases while it trains."""

import numpy as np
import torch
from flwr.app import ArrayRecord
from torch.nn.functional import cross_entropy

from shuffle_fl.sites import torch_updates

from ..hospitals_app.gaussian import clipped_mean, deviation
from ..hospitals_app.people import load_population
from ..hospitals_app.settings import Settings
from ..hospitals_app.task import new_model


class NoiseMeter:
    """Compare each step of a run with the exact clipped mean, which only a simulation knows."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._model = settings, new_model()
        self.ratios: list[float] = []  # squared error, bias included, over a trusted server's

    def note(self, server_round: int, arrays: ArrayRecord) -> None:
        """Take the model after a round. `fedavg` and `opacus` estimate no such mean."""
        settings = self._settings
        if server_round and settings.method not in ("fedavg", "opacus"):
            patients = load_population(settings.data, settings.people).patients
            inputs, labels = torch.from_numpy(patients.inputs), torch.from_numpy(patients.labels)
            updates = torch_updates(self._model, loss=cross_entropy, inputs=inputs, targets=labels)
            exact = clipped_mean(updates(slice(None)), norm=settings.norm)
            errors = [
                ((arrays[key].numpy() - old.numpy()) / settings.rate(server_round) - exact[key])
                for key, old in self._model.state_dict().items()
            ]
            squared = np.mean(np.concatenate(errors, axis=None) ** 2)
            self.ratios.append(float(squared) / deviation(settings, people=len(patients)) ** 2)
        self._model.load_state_dict(arrays.to_torch_state_dict())
