"""A strategy's privacy arguments, checked."""

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

from shuffle_fl._protocol.choices import FOURIER_MODES as MODES
from shuffle_fl._protocol.choices import NORMS
from shuffle_fl._protocol.geometry import Geometry
from shuffle_fl._protocol.layout import Layout
from shuffle_fl._util import checks as check


@dataclass(kw_only=True)
class Settings:
    """The arguments that shape the plan, and so must not change when a run resumes."""

    epsilon: float
    delta: float
    clipping_norm: float
    t: int | str
    max_t: int | None
    k: int | str
    m: int | None
    fourier: str
    norm: str
    normalize: bool
    coordinate_clip: float
    trainable: Any
    min_cohort: int | None
    block_size: int
    seed: int | None
    separate_shuffler: bool

    def __post_init__(self) -> None:
        self.epsilon = check.positive("epsilon", self.epsilon)
        self.delta = check.delta("delta", self.delta)
        self.clipping_norm = check.positive("clipping_norm", self.clipping_norm)
        self.coordinate_clip = check.positive("coordinate_clip", self.coordinate_clip)
        self.t = check.whole_or_auto("t", self.t, most=check.MAX_REPORTS) or "auto"
        self.k = check.whole_or_auto("k", self.k, most=check.MAX_K) or "auto"
        self.max_t = check.optional_whole("max_t", self.max_t)
        self.m = check.optional_whole("m", self.m)
        self.min_cohort = check.optional_whole("min_cohort", self.min_cohort)
        self.block_size = check.whole("block_size", self.block_size, most=check.MAX_CLIENTS)
        self.seed = check.optional_whole("seed", self.seed, least=0)
        if self.trainable is not None:
            self.trainable = check.names("trainable", self.trainable)
        check.choice("norm", self.norm, NORMS)
        check.choice("fourier", self.fourier, MODES)
        check.flag("normalize", self.normalize)
        if self.separate_shuffler and self.block_size > 1:
            raise ValueError("block_size must be 1 with a shuffler, which counts one client a seal")

    def geometry(self, layout: Layout) -> Geometry:
        return Geometry(
            layout=layout,
            clipping_norm=self.clipping_norm,
            norm=self.norm,
            normalize=self.normalize,
            coordinate_clip=self.coordinate_clip,
            m=self.m,
            fourier=self.fourier,
        )

    def as_json(self) -> dict[str, Any]:
        fields: dict[str, Any] = json.loads(json.dumps(dataclasses.asdict(self)))
        return fields
