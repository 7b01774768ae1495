import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from examples.offline import QUIET

os.environ.update(QUIET)
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
# Hypothesis also draws constants from whichever of our modules are loaded, which no seed fixes.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(autouse=True)
def _flower_log_level():
    """Example commands quieten Flower for their whole process, which later tests share."""
    logging.getLogger("flwr").setLevel(logging.DEBUG)  # as Flower sets it on import


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no ../shared folder")
    return folder
