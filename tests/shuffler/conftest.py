import pytest

from examples.offline import sandbox
from shuffle_fl._shuffler.home import create_home


@pytest.fixture
def home(tmp_path):
    create_home(tmp_path / "home")
    return tmp_path / "home"


@pytest.fixture
def box():
    with sandbox() as box:
        yield box
