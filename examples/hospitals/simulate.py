"""Run the Flower app in this process, with no SuperLink and no Ray."""

from typing import Any

from shuffle_fl.simulation import LocalGrid

from .hospitals_app import client, server
from .hospitals_app.run import Run
from .hospitals_app.settings import Settings


def simulate(settings: Settings, **options: Any) -> Run:
    """Train on a `LocalGrid`, with the options of `server.train`."""
    sites = LocalGrid(client.app, num_nodes=settings.sites, run_config=settings.to_run_config())
    return server.train(sites, settings, **options)
