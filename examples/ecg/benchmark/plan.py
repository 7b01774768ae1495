"""Which runs the benchmark makes."""

from dataclasses import dataclass, replace
from typing import Literal

from ..ecg_app.settings import Settings

COHORTS = (50_000, 10_000, 1_000)
EPSILONS = (4.0, 1.0)
FOURIER_M = 300  # about half the model
# Every row tries the same (rounds, learning rate, clipping norm), from low noise to high.
CANDIDATES = (
    (200, 0.1, 8.0),
    (200, 0.1, 4.0),
    (200, 0.1, 2.0),
    (100, 0.1, 1.0),
    (100, 0.03, 1.0),
    (30, 0.2, 2.0),
    (30, 0.1, 1.0),
    (30, 0.03, 1.0),
)
TUNING_SEED = 0
TEST_SEEDS = (1, 2, 3)


@dataclass(frozen=True, kw_only=True)
class Row:
    """One method at one budget and cohort."""

    method: str
    clients: int
    epsilon: float | None = None
    t: int | Literal["auto"] = 1
    m: int | None = None

    @property
    def name(self) -> str:
        """The method and its options."""
        if self.method != "shuffle":
            return self.method
        return f"shuffle, t = {self.t}" + (f", m = {self.m}" if self.m else "")

    @property
    def headline(self) -> bool:
        """Whether the row comes first, and is also run on a split by patient."""
        one_coordinate = self.method == "shuffle" and not self.m and self.epsilon == EPSILONS[0]
        chosen = self.method in ("fedavg", "central") or self.t == "auto" or one_coordinate
        return chosen and self.clients == COHORTS[0]

    def candidates(self, data: str | None) -> list[Settings]:
        """The runs to choose among, which never see a test beat."""
        base = Settings(data=data, method=self.method, clients=self.clients, t=self.t, m=self.m)
        base = replace(base, epsilon=self.epsilon or base.epsilon)
        base = replace(base, scored_on="validation", seed=TUNING_SEED)
        return [
            replace(base, rounds=rounds, learning_rate=rate, clipping_norm=norm)
            for rounds, rate, norm in CANDIDATES
        ]


def rows() -> list[Row]:
    """Every row, in the order of the tables."""
    result = []
    for clients in COHORTS:
        result.append(Row(method="fedavg", clients=clients))
        for epsilon in EPSILONS:
            shuffle = Row(method="shuffle", clients=clients, epsilon=epsilon)
            result += [
                replace(shuffle, method="central"),
                replace(shuffle, t="auto"),
                shuffle,
                replace(shuffle, m=FOURIER_M),
                replace(shuffle, method="local"),
            ]
    return result


def final_runs(chosen: Settings, *, split: str) -> list[Settings]:
    """The chosen settings on the test beats, with seeds that tuning did not use."""
    return [replace(chosen, split=split, scored_on="test", seed=seed) for seed in TEST_SEEDS]
