"""Every public parameter of a run, read alike by client, server, shuffler and accountant."""

import dataclasses
import hashlib
import json
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._util import checks as check
from .geometry import Geometry

VERSION = 1
MAX_PLAN_BYTES = 4 * 2**20
_TOKEN = re.compile(r"[0-9a-f]{32}")


@dataclass(frozen=True, kw_only=True)
class Plan:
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

    def __post_init__(self) -> None:
        for name in ("id", "rotation_seed"):
            if not _TOKEN.fullmatch(getattr(self, name)):
                raise ValueError(f"{name} must be 32 hexadecimal digits")
        counts = (self.k, self.t, self.rounds, self.min_cohort, self.geometry.m or 1)
        if any(type(count) is not int for count in counts):
            raise ValueError("k, t, m, rounds and min_cohort must be integers")
        check.whole("k", self.k, most=check.MAX_K)
        reports = check.whole("t", self.t) * check.whole("rounds", self.rounds)
        check.whole("t x rounds", reports, most=check.MAX_REPORTS)
        check.whole("min_cohort", self.min_cohort, most=check.MAX_CLIENTS)
        check.delta("delta", self.delta)
        check.flag("sealed", self.sealed)
        if check.probability("gamma", self.gamma) == 1:
            raise ValueError("gamma must be below 1")

    @cached_property
    def cells(self) -> int:
        """The number of (coordinate, level) pairs."""
        return self.geometry.coordinates * (self.k + 1)

    @cached_property
    def text(self) -> str:
        """The plan as canonical JSON."""
        fields = {"version": VERSION, **dataclasses.asdict(self)}
        return json.dumps(fields, sort_keys=True, separators=(",", ":"))

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.text.encode()).digest()

    def round_tag(self, server_round: int) -> bytes:
        """Names one round of exactly this plan."""
        return hashlib.sha256(self.digest + server_round.to_bytes(8, "big")).digest()

    def check_round(self, server_round: object) -> int:
        return check.whole("the round", server_round, most=self.rounds)

    def epsilon(self, *, rounds: int | None = None, local: bool = False) -> float:
        """The epsilon at `delta` after `rounds` (by default all), against whoever sees only the
        shuffled reports or, if `local`, against whoever does the shuffle."""
        from .._core.accountant import epsilon  # slow to import, and most clients never need it

        reports = self.t * (self.rounds if rounds is None else rounds)
        if reports == 0:
            return 0.0
        clients = 1 if local else self.min_cohort
        return epsilon(
            clients=clients, gamma=self.gamma, k=self.k, reports=reports, delta=self.delta
        )


def parse_plan(text: object) -> Plan:
    """Read a plan that may come from anyone. Raises ValueError if anything is amiss."""
    if not isinstance(text, str) or len(text) > MAX_PLAN_BYTES:
        raise ValueError(f"a plan must be text of at most {MAX_PLAN_BYTES:,} bytes")
    try:
        fields: dict[str, Any] = json.loads(text)
        version = fields.pop("version")
        if version != VERSION:
            raise ValueError(f"the plan has version {version!r:.20}; this release reads {VERSION}")
        geometry = fields.pop("geometry")
        layout = tuple(
            (key, tuple(check.whole("a shape", size, least=0) for size in shape))
            for key, shape in geometry.pop("layout")
        )
        if len({key for key, _ in layout if isinstance(key, str)}) != len(layout):
            raise ValueError("the plan's keys must be distinct strings")
        return Plan(geometry=Geometry(layout=layout, **geometry), **fields)
    except (AttributeError, KeyError, TypeError, RecursionError, json.JSONDecodeError) as error:
        raise ValueError(f"the plan is malformed ({type(error).__name__})") from error
