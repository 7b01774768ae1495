import pytest
from shuffle_fl.strategies import _nodes


@pytest.fixture
def fast_clock(monkeypatch):
    """Waiting for nodes takes no time. Returns a function that tells how long was waited."""
    now = [0.0]

    class Clock:
        monotonic = staticmethod(lambda: now[0])
        sleep = staticmethod(lambda seconds: now.append(now.pop() + seconds))

    monkeypatch.setattr(_nodes, "time", Clock)
    return Clock.monotonic
