"""Options that several commands share, checked before any slow import or work."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

import click
import typer

from .._util import checks as check


class Checked(click.ParamType):  # type: ignore[type-arg]
    """A number that passes one of the library's checks, whose message then names the flag."""

    name = "number"

    def __init__(self, rule: Callable[[str, object], object]) -> None:
        self._rule = rule

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return self._rule(param.opts[0] if param else "the value", _as_number(value))


def _as_number(value: object) -> object:
    """Text that is no number is passed on, for the check to refuse or to take as "auto"."""
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(str(value))
    return value


def number(metavar: str, text: str, rule: Callable[..., object], **limits: int) -> Any:
    return typer.Option(metavar=metavar, help=text, click_type=Checked(partial(rule, **limits)))


def _whole_or_auto(name: str, value: object, *, most: int) -> int | str:
    return check.whole_or_auto(name, value, most=most) or "auto"


Epsilon = Annotated[float, number("X", "The privacy budget, in total.", check.positive)]
Delta = Annotated[float, number("X", "The delta at which epsilon holds.", check.delta)]
T = Annotated[
    Any,
    number(
        "N|auto",
        "Reports from each client. auto nears a trusted server's noise.",
        _whole_or_auto,
        most=check.MAX_REPORTS,
    ),
]
MaxT = Annotated[int | None, number("N", "The most that --t auto may choose.", check.whole)]
K = Annotated[
    Any, number("N|auto", "Round values to k + 1 levels.", _whole_or_auto, most=check.MAX_K)
]
M = Annotated[int | None, number("N", "Keep only the m lowest Fourier coefficients.", check.whole)]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
