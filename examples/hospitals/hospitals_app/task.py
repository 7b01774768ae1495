"""The learning task: the model, and who is at which site."""

from functools import lru_cache

from torch import nn

from .features import FEATURES
from .people import People, load_population
from .recording import CLASSES
from .settings import Settings
from .split import assign_sites

HIDDEN_UNITS = 12


def new_model() -> nn.Module:
    """Return an untrained classifier. It is small, since every parameter gets noise."""
    return nn.Sequential(
        nn.Linear(len(FEATURES), HIDDEN_UNITS), nn.Tanh(), nn.Linear(HIDDEN_UNITS, len(CLASSES))
    )


@lru_cache(maxsize=1)
def load_sites(settings: Settings) -> list[People]:
    """Each site's patients."""
    patients = load_population(settings.data, settings.people).patients
    members = assign_sites(patients.labels, sites=settings.sites, uneven=settings.uneven)
    return [patients[rows] for rows in members]
