"""Where one round's payloads are shuffled: in this process, or at a separate shuffler."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from shuffle_fl._core.shuffle import Reports, Shuffle
from shuffle_fl._flower import Request
from shuffle_fl._protocol.wire import Unpacker, upload_bytes
from shuffle_fl._shuffler.client import ShufflerClient, ShufflerError
from shuffle_fl._shuffler.envelope import envelope_sizes


@dataclass(frozen=True)
class Shuffled:
    cohort: int
    upload_bytes: int
    histogram: Reports | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)
    failure: str | None = None


class LocalPool:
    def __init__(self, request: Request, block_size: int) -> None:
        self._plan = request.plan
        self._unpack = Unpacker(request.plan, request.server_round, max_clients=block_size)
        self._shuffle = Shuffle(request.plan.cells)

    def add(self, payload: object) -> None:
        self._shuffle.add(self._unpack(payload))

    def shuffle(self) -> Shuffled:
        return Shuffled(self._shuffle.clients, upload_bytes(self._plan), self._shuffle.histogram())


class SealedPool:
    def __init__(self, request: Request, shuffler: ShufflerClient) -> None:
        self._request, self._shuffler = request, shuffler
        self._sizes = envelope_sizes(request.plan)
        self._envelopes: list[bytes] = []

    def add(self, payload: object) -> None:
        if not isinstance(payload, bytes) or len(payload) not in self._sizes:
            raise ValueError("not a sealed envelope of this plan's length")
        self._envelopes.append(payload)

    def shuffle(self) -> Shuffled:
        plan, server_round = self._request.plan, self._request.server_round
        envelopes = sorted(self._envelopes)  # their order of arrival would hint at their nodes
        size = max(map(len, envelopes), default=self._sizes[0])
        if len(envelopes) < plan.min_cohort:
            return Shuffled(len(envelopes), size)
        try:
            release = self._shuffler.release(plan, server_round, envelopes)
            if release.histogram is None:
                return Shuffled(release.clients, size, None, release.dropped)
            histogram = Unpacker(plan, server_round, max_clients=len(envelopes))(release.histogram)
        except ShufflerError as error:
            return Shuffled(0, size, failure=f"the shuffler failed: {error}")
        except ValueError as error:
            return Shuffled(0, size, failure=f"the shuffler's answer is invalid: {error}")
        return Shuffled(histogram.clients, size, histogram, release.dropped)
