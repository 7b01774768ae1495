"""Private federated learning for Flower in the shuffle model.

The names here need neither Flower nor torch. They load on first use, so that the command line
starts quickly.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._core.accountant import calibrate, epsilon
    from ._tools.forecast import Forecast, forecast
    from ._tools.mean import PrivateMean, private_mean

__all__ = ["Forecast", "PrivateMean", "calibrate", "epsilon", "forecast", "private_mean"]

# In a checkout `strategies` lies beside this package, and Python run from its root finds this copy
# of the package before an installed one.
_HERE = Path(__file__).parent
if not (_HERE / "strategies").is_dir() and (_HERE.parent / "strategies").is_dir():
    __path__.append(str(_HERE.parent))

_HOMES = {
    "calibrate": "._core.accountant",
    "epsilon": "._core.accountant",
    "Forecast": "._tools.forecast",
    "forecast": "._tools.forecast",
    "PrivateMean": "._tools.mean",
    "private_mean": "._tools.mean",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
