"""What is fixed before a plan's free numbers are chosen, and the plan that given numbers make."""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from .._core.accountant import approximate_gamma, calibrate
from .._core.cohort import cohort_of_sites
from .._core.gaussian import noise_multiplier
from .._protocol.analyzer import predicted_mse
from .._protocol.geometry import Geometry
from .._protocol.layout import Layout
from .._protocol.plan import VERSION, Plan
from .._protocol.side import Side
from .._protocol.wire import blind_form
from .options import Options

_COHORT_PERCENT = 90
_SITES_TO_SPARE_ONE = 10
_ROOM_TO_GROW = 2  # a masked count holds this many times the first round's reports
_ROOM_FOR_SITES = 16  # one late site can be larger than all the others
_NO_TOKEN = "0" * 32


def default_cohort(sizes: Collection[int], *, sites: bool) -> int:
    """The `min_cohort` for a first round whose nodes answer for these numbers of clients."""
    cohort = (cohort_of_sites(sizes) if sites else sum(sizes)) * _COHORT_PERCENT // 100
    if sites and len(sizes) >= _SITES_TO_SPARE_ONE:
        cohort = min(cohort, sum(sorted(sizes)[:-2]))
    return max(1, cohort)


def geometry_for(options: Options, layout: Layout, *, center: float = 0.0) -> Geometry:
    return Geometry(
        layout=layout,
        clipping_norm=options.first_clipping_norm,
        norm=options.norm,
        normalize=options.normalize,
        coordinate_clip=options.coordinate_clip,
        m=options.m,
        fourier=options.fourier,
        center=center,
    )


@dataclass(frozen=True, kw_only=True)
class Problem:
    options: Options
    geometry: Geometry
    clients: int
    """The plan's `min_cohort`."""
    rounds: int
    unbiased: bool = False
    """For a mean: widen the geometry's `coordinate_clip` until its bias is small."""
    newest_version: int = VERSION
    sealed: bool = False
    blind: bool = False
    among_sites: bool = False
    largest_node: int = 1
    everyone: int | None = None
    """The clients sampled in a round, if they are known."""

    def __post_init__(self) -> None:
        if self.options.evaluate_metrics and not self.evaluations:
            raise ValueError(
                f"evaluate_every is {self.options.evaluate_every}, so none of the "
                f"{self.rounds} rounds would be evaluated"
            )

    def with_options(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))

    @property
    def own_rounds(self) -> int:
        """The training rounds that one client can be in."""
        return min(self.rounds, self.options.max_rounds_per_client or self.rounds)

    @property
    def evaluations(self) -> int:
        return self.rounds // self.options.evaluate_every if self.options.evaluate_metrics else 0

    @property
    def reports_for_each_t(self) -> float:
        """What a client's reports in the whole run tend to, over t."""
        return self.own_rounds * (1 + (self.options.side_share if self.evaluations else 0))

    @property
    def sigma(self) -> float:
        return noise_multiplier(epsilon=min(self.options.epsilon, 1e4), delta=self.options.delta)

    @property
    def room(self) -> int:
        """The clients that a masked word must hold."""
        growth = _ROOM_FOR_SITES if self.options.sites else _ROOM_TO_GROW
        return max(self.everyone or 0, self.clients) * growth

    @property
    def plan_fields(self) -> dict[str, Any]:
        """Those that every draft shares. It has no id or seed yet."""
        return {
            "id": _NO_TOKEN,
            "rotation_seed": _NO_TOKEN,
            "geometry": self.geometry,
            "rounds": self.rounds,
            "min_cohort": self.clients,
            "delta": self.options.delta,
            "sealed": self.sealed,
            "sites": self.options.sites,
            "max_rounds_per_client": self.own_rounds if self.own_rounds < self.rounds else None,
        }

    def draft(self, *, t: int, k: int, gamma: float = 0.5, **quantizer: Any) -> Plan:
        """A plan that is not private until it is `calibrated`."""
        plan = Plan(**self.plan_fields, k=k, t=t, gamma=gamma, side=self._side(t), **quantizer)
        if not self.blind:
            return plan
        total = max(t, plan.reports_in(plan.rounds + plan.evaluations)) * self.room
        mode, word = blind_form(cells=plan.cells, reports=self.largest_node * t, total=total)
        return dataclasses.replace(plan, blind=mode, word=word)

    def calibrated(self, plan: Plan, *, roughly: bool = False) -> Plan:
        """`plan` with the gamma that the budget needs. A rough one is only for searching."""
        terms: dict[str, Any] = {
            "clients": self.clients,
            "epsilon": self.options.epsilon,
            "reports": plan.reports(),
            "delta": plan.delta,
            "spread": plan.spread,
        }
        gamma = (
            min(approximate_gamma(**terms), 1 - 1e-12) if roughly else calibrate(k=plan.k, **terms)
        )
        return dataclasses.replace(plan, gamma=gamma, min_cohort=self.clients)

    def _side(self, t: int) -> Side | None:
        options = self.options
        if not options.has_side:
            return None
        # Evaluations add the same share to the training reports, but at least one each.
        budget = options.side_share * t * self.own_rounds
        evaluate_t = self.evaluations and max(1, math.floor(budget / self.evaluations))
        return self.side(options.side_share, evaluate_t=evaluate_t)

    def side(self, share: float, *, evaluate_t: int = 0) -> Side:
        options = self.options
        return Side(
            share=share,
            metrics=options.metrics,
            clipping_quantile=(
                options.clipping_quantile if options.clipping_norm == "auto" else None
            ),
            evaluate_metrics=options.evaluate_metrics,
            evaluations=self.evaluations,
            evaluate_t=evaluate_t,
        )


def error_of(plan: Plan) -> float:
    """The predicted squared error of a round with `min_cohort` clients."""
    return predicted_mse(plan, plan.min_cohort)
