"""Every public parameter of a run, read alike by client, server, shuffler and accountant."""

import dataclasses
import hashlib
import json
import re
import sys
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from .._core.cohort import cohort_against_two, cohort_of_sites
from .._util import checks as check
from .geometry import Geometry
from .rotation import padded_length
from .side import Side

VERSION = 3
MAX_PLAN_BYTES = 4 * 2**20
MAX_ROTATIONS = 4096
PEAK_WIDTH = 256
"""A shorter update is padded to this for the peak quantizer, which is biased in few dimensions."""
Blind = Literal["nested", "masked"]
Shuffler = Literal["server", "separate", "sites"]

_TOKEN = re.compile(r"[0-9a-f]{32}")
_SINCE_VERSION_2 = (
    "spread",
    "slack",
    "peak",
    "sites",
    "blind",
    "word",
    "side",
    "max_rounds_per_client",
)


@dataclass(frozen=True, kw_only=True)
class Peak:
    """The peak quantizer's `rotations` of `width` entries, which it takes in groups of k / 2."""

    rotations: int
    width: int


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Training rounds are numbered from 1 to `rounds`, and evaluations go on from there. So a
    round's number holds its phase, wherever a tag, a seal or a record names it."""

    id: str
    rotation_seed: str
    geometry: Geometry
    k: int
    t: int
    gamma: float
    rounds: int
    min_cohort: int
    delta: float
    sealed: bool = False
    """Whether reports are sealed to a separate shuffler."""
    spread: int = 1
    slack: float = 1.0
    """Under `spread`, how far inside the profile an update of the full norm is scaled."""
    peak: Peak | None = None
    sites: bool = False
    blind: Blind | None = None
    word: int = 0
    """The bytes of a masked count."""
    side: Side | None = None
    max_rounds_per_client: int | None = None

    # Not fields here: only a `ManyPlan` can set them.
    neighbours = "replace"
    sample_rate = 1.0
    among_sites = False

    def __post_init__(self) -> None:
        for name in ("id", "rotation_seed"):
            if not _TOKEN.fullmatch(getattr(self, name)):
                raise ValueError(f"{name} must be 32 hexadecimal digits")
        counts = [self.k, self.t, self.rounds, self.min_cohort, self.spread, self.word]
        counts += [n for n in (self.geometry.m, self.max_rounds_per_client) if n is not None]
        counts += dataclasses.astuple(self.peak) if self.peak else ()
        if any(type(count) is not int for count in counts):
            raise ValueError("k, t, m, rounds, min_cohort and the other counts must be integers")
        check.whole("rounds", self.rounds, most=check.MAX_REPORTS)
        check.optional_whole("max_rounds_per_client", self.max_rounds_per_client)
        check.whole("min_cohort", self.min_cohort, most=check.MAX_CLIENTS)
        check.delta("delta", self.delta)
        check.flag("sealed", self.sealed)
        check.flag("sites", self.sites)
        self._check_reports()
        self._check_hiding()

    def _check_reports(self) -> None:
        check.whole("k", self.k, most=check.MAX_K)
        check.whole("t", self.t)
        if self.side and bool(self.side.evaluate_t) != bool(self.evaluations):
            raise ValueError("evaluate_metrics, evaluations and evaluate_t go together")
        check.whole("t x rounds", self.reports(), most=check.MAX_REPORTS)
        if check.probability("gamma", self.gamma) == 1:
            raise ValueError("gamma must be below 1")
        self._check_quantizer()

    def _check_hiding(self) -> None:
        if self.blind not in ((None, "nested", "masked") if self.sealed else (None,)):
            raise ValueError("blind must be nested or masked, and needs a shuffler")
        if self.word not in ((1, 2, 4, 8) if self.blind == "masked" else (0,)):
            raise ValueError("word must be 1, 2, 4 or 8 bytes, and goes with masking")

    def _check_quantizer(self) -> None:
        check.spread(self.spread, k=self.k)
        check.scale("slack", self.slack)
        if (self.spread > 1 or self.peak) and not self.geometry.rotates:
            raise ValueError("spread and the peak quantizer need an l2 or l1 norm")
        if self.peak is None:
            return
        check.whole("rotations", self.peak.rotations, most=MAX_ROTATIONS)
        width, least = self.peak.width, self.geometry.coordinates
        if not least <= width <= max(least, PEAK_WIDTH) or width != padded_length(width):
            raise ValueError("the peak quantizer's width does not fit the model")
        if self.k % 2 or self.k > 2 * width:
            raise ValueError("the peak quantizer needs an even k, at most twice its width")

    @property
    def quantizer(self) -> str:
        return "peak" if self.peak else "round"

    @cached_property
    def coordinates(self) -> int:
        """Those that stand for the update. Side coordinates follow them."""
        if self.peak is None:
            return self.geometry.coordinates
        return self.peak.rotations * -(-self.peak.width // (self.k // 2))

    @cached_property
    def cells(self) -> int:
        """The number of (coordinate, level) pairs in a training round."""
        return self.cells_in(1)

    @property
    def evaluations(self) -> int:
        return self.side.evaluations if self.side else 0

    @property
    def adapts_norm(self) -> bool:
        return self.side is not None and self.side.clipping_quantile is not None

    @property
    def shuffler(self) -> Shuffler:
        return "sites" if self.among_sites else "separate" if self.sealed else "server"

    @property
    def update_share(self) -> float:
        """The share of a training round's reports that the update gets."""
        return 1 - self.side.share if self.side else 1.0

    @property
    def capacity(self) -> int:
        """The most clients in a round. A masked count must hold all their reports."""
        most = max(self.t, self.reports_in(self.rounds + self.evaluations))
        return (256**self.word - 1) // most if self.word else sys.maxsize

    def evaluates(self, server_round: int) -> bool:
        return self.side is not None and server_round > self.rounds

    def cells_in(self, server_round: int) -> int:
        evaluates = self.evaluates(server_round)
        beside = len(self.side.columns(evaluates=evaluates)) if self.side else 0
        return (beside + (0 if evaluates else self.coordinates)) * (self.k + 1)

    def reports_in(self, server_round: int) -> int:
        """From each client."""
        return self.side.evaluate_t if self.side and self.evaluates(server_round) else self.t

    def cohort(self, sizes: Collection[int]) -> int:
        """What `min_cohort` is compared with, when nodes answer for these numbers of clients."""
        return cohort_of_sites(sizes) if self.sites else sum(sizes)

    @cached_property
    def _newer_fields(self) -> list[str]:
        return [name for name in _SINCE_VERSION_2 if getattr(self, name) != getattr(Plan, name)]

    @property
    def version(self) -> int:
        """The oldest that can hold this plan, so that older nodes and shufflers read it too."""
        return 2 if self._newer_fields else 1

    @property
    def _unwritten(self) -> Collection[str]:
        return {*_SINCE_VERSION_2} - {*self._newer_fields}

    @cached_property
    def text(self) -> str:
        """The plan as canonical JSON."""
        fields = {"version": self.version, **dataclasses.asdict(self)}
        for name in self._unwritten:
            del fields[name]
        return json.dumps(fields, sort_keys=True, separators=(",", ":"))

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.text.encode()).digest()

    def round_tag(self, server_round: int) -> bytes:
        """Names one round of exactly this plan."""
        return hashlib.sha256(self.digest + server_round.to_bytes(8, "big")).digest()

    def check_round(self, server_round: object) -> int:
        return check.whole("the round", server_round, most=self.rounds + self.evaluations)

    def reports(self, *, rounds: int | None = None, evaluations: int | None = None) -> int:
        """The most that one client sends in so many rounds of each phase, by default all."""
        evaluations = self.evaluations if evaluations is None else evaluations
        training = self.t * self._own_rounds(rounds)
        return training + (self.side.evaluate_t * evaluations if self.side else 0)

    def _own_rounds(self, rounds: int | None = None) -> int:
        rounds = self.rounds if rounds is None else rounds
        return min(rounds, self.max_rounds_per_client or rounds)

    def epsilon(
        self, *, rounds: int | None = None, evaluations: int | None = None, among: int | None = None
    ) -> float:
        """The epsilon at `delta` of those `reports`, against whoever sees them only shuffled
        `among` so many clients' reports: by default `min_cohort`, and 1 for the local epsilon."""
        from .._core.accountant import epsilon  # slow to import, and most clients never need it

        reports = self.reports(rounds=rounds, evaluations=evaluations)
        if reports == 0:
            return 0.0
        return epsilon(
            clients=self.min_cohort if among is None else among,
            gamma=self.gamma,
            k=self.k,
            reports=reports,
            delta=self.delta,
            spread=self.spread,
        )

    def epsilon_against_two(self, sizes: Collection[int]) -> float:
        """When the two largest of these three or more sites pool their coins."""
        return self.epsilon(among=cohort_against_two(self.min_cohort, sizes))
