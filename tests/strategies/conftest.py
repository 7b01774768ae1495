import pytest
from shuffle_fl.strategies._nodes import waiting


@pytest.fixture
def fast_clock(monkeypatch):
    """Waiting for nodes takes no time. Returns a function that tells how long was waited."""
    now = [0.0]

    class Clock:
        monotonic = staticmethod(lambda: now[0])
        sleep = staticmethod(lambda seconds: now.append(now.pop() + seconds))

    monkeypatch.setattr(waiting, "time", Clock)
    return Clock.monotonic
