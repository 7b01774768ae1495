"""The server's half of the protocol, as Flower strategies.

`shuffle_fl.strategies.legacy` has the strategy for Flower's older `flwr.server.strategy` API.
"""

from ._aggregation import ShuffleAggregation
from ._fedavg import ShuffleFedAvg

__all__ = ["ShuffleAggregation", "ShuffleFedAvg"]
