import io
import os
import sys
import threading

import pytest

from shuffle_fl.tables import TableError, read_table


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def refusal(save):
    """The message that refuses this content, which is always one line that names the file."""

    def refusal(content, **options):
        path = save(content)
        with pytest.raises(TableError) as caught:
            read_table(path, **options)
        message = str(caught.value)
        assert message.isprintable()
        assert caught.value.remedy
        assert message == f"{caught.value.fault}; {caught.value.remedy}"
        assert message.startswith(f"{path}: ")
        return message.removeprefix(f"{path}: ")

    return refusal


@pytest.fixture
def pipe_in(monkeypatch):
    """Send bytes to standard input through a real pipe, which cannot seek."""
    read_end, write_end = os.pipe()

    def write(content):
        with os.fdopen(write_end, "wb") as pipe:
            pipe.write(content)

    with io.TextIOWrapper(os.fdopen(read_end, "rb")) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield lambda content: threading.Thread(target=write, args=[content], daemon=True).start()
