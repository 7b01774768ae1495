"""The protocol's named choices. This loads no numpy, so the command line can read it at once."""

from typing import Literal, get_args

Norm = Literal["l2", "l1", "linf"]
FourierMode = Literal["flat", "per-tensor"]
Quantizer = Literal["auto", "round", "peak"]
Neighbours = Literal["replace", "add-remove"]

NORMS, FOURIER_MODES, QUANTIZERS = map(get_args, (Norm, FourierMode, Quantizer))
NEIGHBOURS = get_args(Neighbours)
DEFAULT_COORDINATE_CLIP = 1.2
