"""Which kernel a recording runs for an operator."""

from collections.abc import Callable
from typing import Any

from . import asserts


def kernel_for(func: Any, args: list[Any]) -> Callable[..., Any]:
    """The choice follows from shapes and devices, never from values."""
    return asserts.checked(func, args)
