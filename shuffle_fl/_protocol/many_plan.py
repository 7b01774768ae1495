"""The plan of t="many", under which a client's number of reports is Poisson."""

import math
import sys
from bisect import bisect_right
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from .._core import many_bound
from .._core.cohort import cohort_against_two
from .._core.many import Rate
from .._core.many_bound import TAIL_SHARE
from .._util import checks as check
from .choices import NEIGHBOURS
from .plan import Plan

_DERIVED = ("k", "t", "gamma", "spread", "slack", "peak")


@dataclass(frozen=True, kw_only=True)
class ManyPlan(Plan):
    """A node sends, for each coordinate, its positive reports less its negative ones."""

    training: Rate
    evaluation: Rate | None = None
    neighbours: str = "replace"
    sample_rate: float = 1.0
    among_sites: bool = False
    """Whether the sites mask their replies for each other, in place of a separate shuffler."""

    # These describe a training round's reports. Nothing is drawn or accounted from them.
    k: int = field(init=False, default=1)
    t: int = field(init=False, default=1)
    gamma: float = field(init=False, default=0.5)

    def _check_reports(self) -> None:
        object.__setattr__(self, "t", self.reports_in(1))
        object.__setattr__(self, "gamma", 1 - self.training.theta)
        if (self.spread, self.slack, self.peak) != (1, 1.0, None):
            raise ValueError('t="many" takes no spread and no quantizer')
        if (self.evaluation is None) == bool(self.evaluations) or (
            self.side and self.side.evaluate_t
        ):
            raise ValueError('under t="many", evaluations go with a rate of their own')
        check.whole("evaluations", self.evaluations, least=0, most=check.MAX_REPORTS)
        adds = check.choice("neighbours", self.neighbours, NEIGHBOURS) == "add-remove"
        if adds and not self.sites:
            raise ValueError('neighbours="add-remove" needs sites')
        if check.rate("sample_rate", self.sample_rate) < 1 and not adds:
            raise ValueError('sample_rate needs neighbours="add-remove"')

    def _check_hiding(self) -> None:
        if check.flag("among_sites", self.among_sites) and (self.sealed or not self.sites):
            raise ValueError("among_sites needs sites, and no separate shuffler")
        if self.blind not in ((None, "masked") if self.sealed else (None,)):
            raise ValueError('under t="many", blind must be masked, and needs a shuffler')
        if self.word not in (range(1, 9) if self.blind or self.among_sites else (0,)):
            raise ValueError("word must be 1 to 8 bytes, and goes with masking")

    @property
    def version(self) -> int:
        return 3

    @property
    def _unwritten(self) -> Collection[str]:
        return _DERIVED

    @cached_property
    def coordinates(self) -> int:
        return self.geometry.kept

    def rate_in(self, server_round: int) -> Rate:
        return (
            self.evaluation if self.evaluation and self.evaluates(server_round) else self.training
        )

    def side_values(self, server_round: int) -> int:
        """At sites the last of them is 1 for a real person, since padding is all zeros."""
        if self.side is None:
            return 0
        return len(self.side.columns(evaluates=self.evaluates(server_round))) + self.sites

    def cells_in(self, server_round: int) -> int:
        update = 0 if self.evaluates(server_round) else self.coordinates
        return update + self.side_values(server_round)

    def reports_in(self, server_round: int) -> int:
        """From each client, on average."""
        return round(self.rate_in(server_round).b * self.cells_in(server_round))

    def sampled_in(self, server_round: int) -> float:
        """An evaluation is on everyone."""
        return 1.0 if self.evaluates(server_round) else self.sample_rate

    def check_serves(self, clients: int) -> None:
        """Raise ValueError unless one node can draw for this many clients."""
        for number in self._phases:
            self.rate_in(number).check_serves(clients, self.cells_in(number))

    def longest(self, clients: int, server_round: int) -> float:
        """The l2 norm past which these clients' differences are dropped."""
        rate, cells = self.rate_in(server_round), self.cells_in(server_round)
        return many_bound.longest(rate, clients, cells, self._drop_nats)

    def word_for(self, clients: int, server_round: int | None = None) -> int:
        """The fewest bytes that hold these clients' differences, by default in any round."""
        largest = max(
            many_bound.largest(
                self.rate_in(number), clients, self.cells_in(number), self._drop_nats
            )
            for number in (self._phases if server_round is None else [server_round])
        )
        return min(math.ceil(largest).bit_length() // 8 + 1, 8)

    @cached_property
    def capacity(self) -> int:
        if not self.word:
            return sys.maxsize
        return bisect_right(range(1, check.MAX_CLIENTS + 1), self.word, key=self.word_for)

    @property
    def sensitivity(self) -> int:
        return 1 if self.neighbours == "add-remove" else 2

    def count_nats(self, server_round: int) -> float:
        """Each coordinate's share of the chance that some count of the run is too large."""
        counts = self.cells_in(server_round) * (self.rounds + self.evaluations)
        return math.log(counts / (TAIL_SHARE * self.delta))

    def noise_multiplier(self, server_round: int, *, among: int | None = None) -> float:
        """1 / mu of the round's Gaussian mechanism, before any credit for sampling."""
        clients = self.min_cohort if among is None else among
        sigma = many_bound.sigma(self.rate_in(server_round), clients, self.count_nats(server_round))
        return sigma / self.sensitivity

    def epsilon(
        self, *, rounds: int | None = None, evaluations: int | None = None, among: int | None = None
    ) -> float:
        """`among` is for one node's own clients, or for a cohort that `epsilon_against_two` has
        checked: it leaves out the chance that an honest reply is dropped from a sum."""
        from .._core.gaussian import gaussian_epsilon  # slow to import

        evaluations = self.evaluations if evaluations is None else evaluations
        return gaussian_epsilon(
            noise=self.noise_multiplier(1, among=among),
            rounds=self._own_rounds(rounds),
            sample_rate=self.sample_rate,
            beside=evaluations / self.noise_multiplier(self._phases[-1], among=among) ** 2,
            delta=self.delta * (1 - 2 * TAIL_SHARE),
        )

    def epsilon_against_two(self, sizes: Collection[int]) -> float:
        together = self.epsilon(among=cohort_against_two(self.min_cohort, sizes))
        return together if together <= self._covered_epsilon else self.epsilon(among=min(sizes))

    @property
    def _phases(self) -> list[int]:
        """A round of each phase."""
        return [1, self.rounds + 1] if self.evaluations else [1]

    @cached_property
    def _covered_epsilon(self) -> float:
        """Four times a bound on the plan's epsilon that needs no accountant."""
        counts = zip((self._own_rounds(), self.evaluations), self._phases, strict=False)
        mu = math.sqrt(sum(count / self.noise_multiplier(number) ** 2 for count, number in counts))
        return 4 * (mu * mu / 2 + mu * math.sqrt(-2 * math.log(self.delta / 2)))

    @cached_property
    def _drop_nats(self) -> float:
        """If beta is the chance that any honest reply ever wraps or is dropped, delta grows by
        (1 + e^epsilon) beta. This keeps that within its share, up to `_covered_epsilon`."""
        events = 2 * check.MAX_CLIENTS * (self.rounds + self.evaluations)
        return math.log(2 * events / (TAIL_SHARE * self.delta)) + self._covered_epsilon
