"""The three ways in which reports cross a shuffler. Each holds the steps of all three parties.

docs/deployment.md gives the constructions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from secrets import token_bytes

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from .._core.shuffle import Reports, Shuffle
from .._protocol import words
from .._protocol.many_plan import ManyPlan
from .._protocol.plan import Plan
from .._protocol.wire import Unpacker, pack, upload_bytes
from .._util import checks as check
from .._util.arrays import Ints
from .masks import SEED_BYTES, add_mask

SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
SEAL_BYTES = 32 + 16  # the sender's one-time key, and the authentication tag


@dataclass(frozen=True)
class Revealed:
    reports: Reports
    damaged: int = 0
    """Reports that were due and could not be read."""


class Mode(ABC):
    """One round of one plan. An instance at the shuffler also holds what it has merged."""

    kept_bytes = 0
    """The length of the start of a reply, which the server keeps and the shuffler never sees."""

    def __init__(self, plan: Plan, server_round: int) -> None:
        self._plan, self._round = plan, server_round
        self._t, self._cells = plan.reports_in(server_round), plan.cells_in(server_round)

    @abstractmethod
    def content_bytes(self, people: int) -> int:
        """The length of what a client seals to the shuffler."""

    @abstractmethod
    def merged_bytes(self, people: int) -> int:
        """The length of what the shuffler returns."""

    def entries(self, people: int) -> int:
        """The most numbers that the shuffler holds."""
        return min(self._cells, people * self._t)

    @abstractmethod
    def hide(self, reports: Reports, server_key: bytes | None) -> tuple[bytes, bytes]:
        """At a client: return what the server keeps, and what is sealed to the shuffler."""

    @abstractmethod
    def merge(self, content: bytes, people: int) -> None:
        """At the shuffler: add content of the right length, or raise ValueError and add none."""

    @abstractmethod
    def merged(self) -> bytes:
        """At the shuffler: everything that was added, with no trace of its order."""

    @abstractmethod
    def reveal(
        self, merged: bytes, people: int, replies: Iterable[bytes], key: X25519PrivateKey | None
    ) -> Revealed:
        """At the server: the reports of the valid `replies`. Raises ValueError if amiss."""


class Plain(Mode):
    """The shuffler reads each client's reports."""

    def __init__(self, plan: Plan, server_round: int) -> None:
        super().__init__(plan, server_round)
        self._unpack = Unpacker(plan, server_round, max_clients=check.MAX_CLIENTS)
        self._shuffle = Shuffle(self._cells)

    def content_bytes(self, people: int) -> int:
        return upload_bytes(self._plan, people, self._round)

    def merged_bytes(self, people: int) -> int:
        return self.content_bytes(people)

    def hide(self, reports: Reports, server_key: bytes | None) -> tuple[bytes, bytes]:
        return b"", pack(reports, self._plan, self._round)

    def merge(self, content: bytes, people: int) -> None:
        self._shuffle.add(self._reports(content, people))

    def merged(self) -> bytes:
        return pack(self._shuffle.histogram(), self._plan, self._round)

    def reveal(
        self, merged: bytes, people: int, replies: Iterable[bytes], key: X25519PrivateKey | None
    ) -> Revealed:
        return Revealed(self._reports(merged, people))

    def _reports(self, payload: bytes, people: int) -> Reports:
        reports = self._unpack(payload)
        if reports.clients != people:
            raise ValueError("holding the reports of another number of people")
        return reports


class Nested(Mode):
    """Each report is sealed by itself to the server, so the shuffler only sorts ciphertexts."""

    def __init__(self, plan: Plan, server_round: int) -> None:
        super().__init__(plan, server_round)
        self._cell_bytes = next(size for size in (1, 2, 4, 8) if self._cells <= 256**size)
        self._size = self._cell_bytes + SEAL_BYTES
        self._binding = b"shuffle-fl report 2" + plan.round_tag(server_round)
        self._ciphertexts: list[bytes] = []

    def content_bytes(self, people: int) -> int:
        return people * self._t * self._size

    def merged_bytes(self, people: int) -> int:
        return self.content_bytes(people)

    def entries(self, people: int) -> int:
        return people * self._t

    def hide(self, reports: Reports, server_key: bytes | None) -> tuple[bytes, bytes]:
        key = X25519PublicKey.from_public_bytes(server_key or b"")
        texts = (cell.to_bytes(self._cell_bytes, "little") for cell in reports.listed().tolist())
        # In the order of their cells, the ciphertexts would tell the shuffler about the reports.
        return b"", b"".join(sorted(SUITE.encrypt(text, key, self._binding) for text in texts))

    def merge(self, content: bytes, people: int) -> None:
        if len(content) == self._size:
            self._ciphertexts.append(content)
            return
        ciphertexts = self._split(content)
        if any(first >= second for first, second in pairwise(ciphertexts)):
            raise ValueError("holding ciphertexts that are repeated or out of order")
        self._ciphertexts += ciphertexts

    def merged(self) -> bytes:
        return b"".join(sorted(self._ciphertexts))

    def reveal(
        self, merged: bytes, people: int, replies: Iterable[bytes], key: X25519PrivateKey | None
    ) -> Revealed:
        if key is None or len(merged) != self.merged_bytes(people):
            raise ValueError("it holds the wrong number of ciphertexts")
        cells = np.fromiter(self._cells_in(set(self._split(merged)), key), np.int64)
        damaged = people * self._t - len(cells)
        return Revealed(Reports(people - damaged // self._t, np.sort(cells), False), damaged)

    def _cells_in(self, ciphertexts: set[bytes], key: X25519PrivateKey) -> Iterator[int]:
        for ciphertext in ciphertexts:
            try:
                cell = int.from_bytes(SUITE.decrypt(ciphertext, key, self._binding), "little")
            except (InvalidTag, ValueError):
                continue
            if cell < self._cells:
                yield cell

    def _split(self, joined: bytes) -> list[bytes]:
        return [joined[start : start + self._size] for start in range(0, len(joined), self._size)]


class Masked(Mode):
    """The server gets counts plus a mask, and the shuffler only the mask's seed."""

    def __init__(self, plan: Plan, server_round: int) -> None:
        super().__init__(plan, server_round)
        self._length = self._cells + isinstance(plan, ManyPlan)  # which adds a word of zero
        self.kept_bytes = self._length * plan.word
        self._masks: Ints | None = None

    def content_bytes(self, people: int) -> int:
        return SEED_BYTES

    def merged_bytes(self, people: int) -> int:
        return self.kept_bytes

    def entries(self, people: int) -> int:
        return self._cells

    def hide(self, reports: Reports, server_key: bytes | None) -> tuple[bytes, bytes]:
        plan, seed = self._plan, token_bytes(SEED_BYTES)
        if isinstance(plan, ManyPlan):
            masked = words.to_mask(reports, plan)
        else:
            masked = reports.counts(self._cells).astype(words.carrier(plan.word))
        add_mask(masked, seed)
        return words.to_bytes(masked, plan.word), seed

    def merge(self, content: bytes, people: int) -> None:
        if self._masks is None:
            self._masks = np.zeros(self._length, words.carrier(self._plan.word))
        add_mask(self._masks, content)

    def merged(self) -> bytes:
        if self._masks is None:
            return bytes(self.kept_bytes)
        return words.to_bytes(self._masks, self._plan.word)

    def reveal(
        self, merged: bytes, people: int, replies: Iterable[bytes], key: X25519PrivateKey | None
    ) -> Revealed:
        plan = self._plan
        if len(merged) != self.kept_bytes:
            raise ValueError("its mask has the wrong length")
        counts = np.negative(words.from_bytes(merged, plan.word, self._length))
        for reply in replies:
            counts += words.from_bytes(reply, plan.word, self._length)
        if isinstance(plan, ManyPlan):
            return Revealed(words.unmasked(counts, plan, self._round, people))
        due = people * self._t
        # Python's integers cannot wrap round, which 64-bit counts could be made to.
        total = counts.sum(dtype=object if plan.word == 8 else np.uint64)
        if int(total) != due:
            raise words.WrongTotal(f"the unmasked counts do not add up to the {due:,} reports due")
        return Revealed(Reports(people, counts.astype(np.int64), True))


_MODES: dict[str | None, Callable[[Plan, int], Mode]] = {
    None: Plain,
    "nested": Nested,
    "masked": Masked,
}


def mode_for(plan: Plan, server_round: int) -> Mode:
    return _MODES[plan.blind](plan, server_round)
