"""Find a round's nodes on a `Grid`: wait for them, take the census, and narrow Flower's sample."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from flwr.app import Message
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from shuffle_fl.simulation import LocalGrid

from .._run.coordinator import Coordinator
from .census import Census
from .waiting import Demand, Nodes, check_sampling

_EVERY_NODE = {"fraction_train": 1.0, "fraction_evaluate": 1.0}
_NO_WAITING = {"min_train_nodes": 0, "min_evaluate_nodes": 0, "min_available_nodes": 0}


class GridNodes:
    def __init__(
        self, run: Coordinator, sampler: FedAvg, *, timeout: float | None, patience: float | None
    ) -> None:
        check_sampling(vars(sampler))
        if not sampler.fraction_train:
            raise ValueError("fraction_train must be above 0")
        self._run, self._sampler, self._timeout = run, sampler, timeout
        self._nodes = Nodes(run, patience or timeout)
        self._census = Census()

    def to_train(self, grid: Grid) -> list[int] | None:
        sampler = self._sampler
        demand = Demand(
            sampler.fraction_train, sampler.min_train_nodes, sampler.min_available_nodes
        )
        # A LocalGrid's nodes are all there from the start, and only a subclass's can come back.
        own_nodes = getattr(grid.get_node_ids, "__func__", None) is not LocalGrid.get_node_ids
        return self._nodes.to_train(
            lambda: list(grid.get_node_ids()),
            demand,
            census=(lambda nodes: self._counted(grid, nodes)) if self._run.options.sites else None,
            may_join=not isinstance(grid, LocalGrid) or (own_nodes and self._run.under_way),
        )

    def to_evaluate(self, grid: Grid) -> list[int] | None:
        census = self._census.sizes if self._run.options.sites else None
        fraction = self._sampler.fraction_evaluate
        return self._nodes.to_evaluate(list(grid.get_node_ids()), fraction, census)

    def sizes_in(self, messages: Iterable[Message]) -> dict[Hashable, int]:
        nodes = [message.metadata.dst_node_id for message in messages]
        return self._nodes.sizes(nodes, self._census.sizes if self._run.options.sites else None)

    def _counted(self, grid: Grid, nodes: list[int]) -> dict[int, int]:
        pinned = self._run.budget.spending.census
        self._census.take(grid, nodes, pinned=pinned, timeout=self._timeout)
        return self._census.sizes


class _Narrowed:
    def __init__(self, grid: Grid, nodes: list[int]) -> None:
        self._grid, self._chosen = grid, nodes

    def get_node_ids(self) -> list[int]:
        return list(self._chosen)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._grid, name)


@contextmanager
def asking_only(nodes: list[int] | None, grid: Grid, sampler: FedAvg) -> Iterator[Grid]:
    """Yield a grid from which `sampler` takes exactly `nodes`, so that its own hooks still run."""
    if nodes is None:
        yield grid
        return
    usual = {name: getattr(sampler, name) for name in _EVERY_NODE | _NO_WAITING}
    vars(sampler).update(_EVERY_NODE | _NO_WAITING)
    try:
        yield cast(Grid, _Narrowed(grid, nodes))
    finally:
        vars(sampler).update(usual)
