"""Keep the app's random draws, such as dropout's, from tying one person's update to another's.

Under a known seed, a person who draws one number more shifts everyone else's draws, and so moves
the site's sum by far more than one clipped update. From a fresh state, that changes nothing.
"""

import os
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

_TWISTER_WORDS = 624
_TORCH_STATE_BYTES, _TORCH_HEADER_BYTES = 5056, 24


@contextmanager
def fresh_generators() -> Iterator[None]:
    """Seed Python's, NumPy's and torch's global generators from the system, then put them back."""
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        random.seed(os.urandom(32))
        undo.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        np.random.seed(np.frombuffer(os.urandom(32), np.uint32))  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
            undo.enter_context(torch.random.fork_rng(devices=gpus))
            _seed_torch(torch)
        yield


def _seed_torch(torch: Any) -> None:
    torch.manual_seed(int.from_bytes(os.urandom(8)))
    # The CPU's generator keeps only 32 bits of a seed, few enough to try them all.
    state = torch.get_rng_state()
    if len(state) == _TORCH_STATE_BYTES:
        words = state.numpy()[_TORCH_HEADER_BYTES:].view(np.uint64)[:_TWISTER_WORDS]
        words[:] = np.frombuffer(os.urandom(4 * _TWISTER_WORDS), np.uint32)
        torch.set_rng_state(state)
