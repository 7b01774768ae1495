"""One round's envelopes on their way in. They are opened and merged on arrival, in memory."""

import hashlib
import threading
from collections import Counter

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from .._core.shuffle import Shuffle
from .._protocol.plan import Plan
from .._protocol.wire import Unpacker, pack
from . import wire
from .envelope import Opener
from .record import Conflict, Record


class Batch:
    def __init__(
        self, plan: Plan, server_round: int, key: X25519PrivateKey, roster: frozenset[bytes] | None
    ) -> None:
        self.plan, self.server_round = plan, server_round
        self._open = Opener(plan, server_round, key, roster)
        self._unpack = Unpacker(plan, server_round)
        self._shuffle = Shuffle(plan.cells)
        self._parts: dict[int, bytes] = {}
        self._received = 0
        self._envelopes: set[bytes] = set()
        self._signers: set[bytes] = set()
        self._dropped: Counter[str] = Counter()
        self._lock = threading.Lock()

    def add_part(self, number: int, part: bytes) -> None:
        """Sending a part again, after a lost answer, changes nothing."""
        envelopes, digest = wire.envelopes_in(part), hashlib.sha256(part).digest()
        if not envelopes:
            raise ValueError("a part must hold at least one envelope")
        with self._lock:
            if number in self._parts:
                if self._parts[number] != digest:
                    raise Conflict(f"part {number} was already sent with other content")
                return
            total = self._received + len(envelopes)
            if total > wire.MAX_BATCH_ENVELOPES:
                raise wire.TooLarge(f"a batch may hold {wire.MAX_BATCH_ENVELOPES:,} envelopes")
            if min(self.plan.cells, total * self.plan.t) > wire.MAX_HISTOGRAM_ENTRIES:
                raise wire.TooLarge(f"a histogram may hold {wire.MAX_HISTOGRAM_ENTRIES:,} entries")
            self._parts[number], self._received = digest, total
            for envelope in envelopes:
                try:
                    self._add(envelope)
                except ValueError as reason:
                    self._dropped[str(reason)] += 1

    def _add(self, envelope: bytes) -> None:
        digest = hashlib.sha256(envelope).digest()
        if digest in self._envelopes:
            raise ValueError("a duplicate")
        self._envelopes.add(digest)
        payload, signer = self._open(envelope)
        reports = self._unpack(payload)
        if signer is not None:
            if signer in self._signers:
                raise ValueError("a second envelope from one client")
            self._signers.add(signer)
        self._shuffle.add(reports)

    def release(self, record: Record) -> wire.Release:
        """A batch is its plan and its set of envelopes, in whatever order and parts they came."""
        with self._lock:
            identity = hashlib.sha256(self.plan.digest + b"".join(sorted(self._envelopes))).digest()
            clients, histogram = self._shuffle.clients, None
            if clients >= self.plan.min_cohort:
                histogram = pack(self._shuffle.histogram(), self.plan, self.server_round)
            offer = wire.Release(clients, dict(self._dropped), histogram)
        return record.settle(self.plan.id, self.server_round, identity, offer)
