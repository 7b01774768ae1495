"""Reports as bytes on the wire."""

import struct

import numpy as np

from .._core.shuffle import Reports
from . import words
from .many_plan import ManyPlan
from .plan import Blind, Plan

_VERSION, _DIFFERENCES_VERSION = 1, 2
_HEADER = struct.Struct("<B16sI")  # version, round tag, clients
_INNER_SEAL_BYTES = 32 + 16


def wire_form(*, cells: int, reports: int) -> tuple[bool, np.dtype[np.integer], int]:
    """Return (counted, dtype, bytes in all) of the shorter form. No data can influence it."""
    cell, count = _unsigned(cells - 1), _unsigned(reports)
    listed_bytes, counted_bytes = reports * cell.itemsize, cells * count.itemsize
    if counted_bytes < listed_bytes:
        return True, count, _HEADER.size + counted_bytes
    return False, cell, _HEADER.size + listed_bytes


def _unsigned(largest: int) -> np.dtype[np.integer]:
    """The narrowest little-endian type. The widest is signed, to mix with int64."""
    return np.dtype(next((f"<u{n}" for n in (1, 2, 4) if largest < 256**n), "<i8"))


def blind_form(*, cells: int, reports: int, total: int) -> tuple[Blind, int]:
    """Return the blind mode that uploads less for a node's `reports`, and the plan's word, which
    for masking holds the `total` of all nodes' reports."""
    word = _unsigned(total).itemsize
    return ("masked", word) if cells * word < _nested_bytes(cells, reports) else ("nested", 0)


def _nested_bytes(cells: int, reports: int) -> int:
    return reports * (_INNER_SEAL_BYTES + _unsigned(cells - 1).itemsize)


def upload_bytes(plan: Plan, clients: int = 1, server_round: int = 1) -> int:
    """The length of a payload."""
    if isinstance(plan, ManyPlan):
        return _HEADER.size + plan.cells_in(server_round) * plan.word_for(clients, server_round)
    cells, reports = plan.cells_in(server_round), clients * plan.reports_in(server_round)
    return wire_form(cells=cells, reports=reports)[2]


def reports_bytes(plan: Plan, clients: int = 1) -> int:
    """What a node's training reports take in the plan's mode, without the outer seal."""
    if isinstance(plan, ManyPlan) and plan.word:
        return (plan.cells + 1) * plan.word
    if plan.blind is None:
        return upload_bytes(plan, clients)
    return plan.cells * plan.word or _nested_bytes(plan.cells, clients * plan.t)


def pack(reports: Reports, plan: Plan, server_round: int) -> bytes:
    if isinstance(plan, ManyPlan):
        header = _HEADER.pack(_DIFFERENCES_VERSION, plan.round_tag(server_round), reports.clients)
        return header + words.to_bytes(reports.values, plan.word_for(reports.clients, server_round))
    cells, total = plan.cells_in(server_round), reports.clients * plan.reports_in(server_round)
    counted, dtype, _ = wire_form(cells=cells, reports=total)
    # The order of listed reports would show which of them were random.
    values = reports.counts(cells) if counted else np.sort(reports.listed())
    header = _HEADER.pack(_VERSION, plan.round_tag(server_round), reports.clients)
    return header + values.astype(dtype).tobytes()


class Unpacker:
    """Checks and decodes one round's payloads, which may come from anyone."""

    def __init__(self, plan: Plan, server_round: int, *, max_clients: int = 1) -> None:
        self._many, self._round = plan if isinstance(plan, ManyPlan) else None, server_round
        self._cells, self._t = plan.cells_in(server_round), plan.reports_in(server_round)
        self._tag = plan.round_tag(server_round)[:16]
        self._max_clients = max_clients
        self._max_bytes = upload_bytes(plan, max_clients, server_round)
        self._forms: dict[int, tuple[bool, np.dtype[np.integer], int]] = {}
        self._limits: dict[int, tuple[int, float]] = {}

    def __call__(self, payload: object) -> Reports:
        """Raises ValueError, with a fixed text, unless valid clients could have sent `payload`."""
        if not isinstance(payload, bytes) or len(payload) < _HEADER.size:
            raise ValueError("not a payload of reports")
        if len(payload) > self._max_bytes:
            raise ValueError("larger than the plan and block_size allow")
        version, tag, clients = _HEADER.unpack_from(payload)
        if version != (_DIFFERENCES_VERSION if self._many else _VERSION) or tag != self._tag:
            raise ValueError("made for another plan or round")
        if not 1 <= clients <= self._max_clients:
            raise ValueError("a block of clients that block_size does not allow")
        if self._many:
            return self._differences(self._many, payload, clients)
        cells, total = self._cells, clients * self._t
        if clients not in self._forms:
            self._forms[clients] = wire_form(cells=cells, reports=total)
        counted, dtype, size = self._forms[clients]
        if len(payload) != size:
            raise ValueError("of the wrong length")
        values = np.frombuffer(payload, dtype, offset=_HEADER.size)
        largest = values[0] if len(values) == 1 else values.max()
        if (dtype.kind == "i" and values.min() < 0) or int(largest) > (
            total if counted else cells - 1
        ):
            raise ValueError("holding a report out of range")
        # Python's integers cannot wrap round, which 64-bit counts could be made to.
        if counted and int(values.sum(dtype=object if dtype.kind == "i" else np.int64)) != total:
            raise ValueError("holding the wrong number of reports")
        return Reports(clients, values, counted)

    def _differences(self, plan: ManyPlan, payload: bytes, clients: int) -> Reports:
        if clients not in self._limits:
            limits = plan.word_for(clients, self._round), plan.longest(clients, self._round)
            self._limits[clients] = limits
        word, longest = self._limits[clients]
        if len(payload) != _HEADER.size + self._cells * word:
            raise ValueError("of the wrong length")
        values = words.signed(words.from_bytes(payload, word, self._cells, _HEADER.size), word)
        if words.is_too_long(values, longest):
            raise ValueError("holding differences that are longer than its clients could send")
        return Reports(clients, values, counted=True)
