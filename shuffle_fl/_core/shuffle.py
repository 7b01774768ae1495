"""Multisets of reports, and the shuffle that merges them."""

from dataclasses import dataclass

import numpy as np

from .._util.arrays import Ints

_FOLD_AT_LEAST = 2**16


@dataclass(frozen=True)
class Reports:
    """The reports of `clients` clients. A report is the cell `coordinate * (k + 1) + level`.

    `values` holds a count for every cell if `counted`, and otherwise the cells themselves. Under
    t="many" it holds, for every coordinate, the positive reports less the negative ones.
    """

    clients: int
    values: Ints
    counted: bool

    def counts(self, cells: int) -> Ints:
        return self.values if self.counted else np.bincount(self.values, minlength=cells)

    def listed(self) -> Ints:
        if not self.counted:
            return self.values
        return np.repeat(np.arange(len(self.values), dtype=np.int64), self.values)


class Shuffle:
    """Merges reports into a histogram, which is all that a random permutation leaves of them."""

    def __init__(self, cells: int) -> None:
        self.clients = 0
        self._cells = cells
        self._counts: Ints | None = None
        self._listed: list[Ints] = []
        self._listed_size = 0

    def add(self, reports: Reports) -> None:
        self.clients += reports.clients
        if reports.counted:
            self._add_counts(reports.values)
            return
        self._listed.append(reports.values)
        self._listed_size += len(reports.values)
        if self._listed_size > max(self._cells, _FOLD_AT_LEAST):
            self._fold()

    def histogram(self) -> Reports:
        """Return the merged reports, in a form that keeps no trace of their order."""
        if self._counts is None and self._listed_size < self._cells:
            return Reports(self.clients, np.sort(self._take_listed(keep=True)), counted=False)
        return Reports(self.clients, self._fold(), counted=True)

    def _take_listed(self, *, keep: bool) -> Ints:
        listed = np.concatenate([np.empty(0, np.int64), *self._listed], dtype=np.int64)
        if not keep:
            self._listed, self._listed_size = [], 0
        return listed

    def _fold(self) -> Ints:
        return self._add_counts(np.bincount(self._take_listed(keep=False), minlength=self._cells))

    def _add_counts(self, counts: Ints) -> Ints:
        self._counts = counts.astype(np.int64) if self._counts is None else self._counts + counts
        return self._counts
