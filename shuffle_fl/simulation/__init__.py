"""Simulate the thousands of clients that the protocol needs.

`shuffle_fl.simulation.torch` computes a block's updates for a PyTorch model.
"""

from ._blocks import block_reply
from ._grid import LocalGrid

__all__ = ["LocalGrid", "block_reply"]
