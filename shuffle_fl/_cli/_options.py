"""Flags that several commands share, checked before any slow import or work.

A flag for one of the library's options takes its check and its default from `_tuning.options`.
"""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Annotated, Any

import click
import typer

from .._tuning.options import RULES
from .._util import checks as check

_SINGULAR = {"metrics": "metric", "evaluate_metrics": "evaluate_metric"}
_ARGUMENT = re.compile(r'(?<![\w\'"-])([a-z_]+)(?:="?([\w.+-]*\w)"?)?')


class Checked(click.ParamType):  # type: ignore[type-arg]
    """A value that passes one of the library's checks, whose message then names the flag."""

    name = "value"

    def __init__(self, rule: Callable[[str, object], object]) -> None:
        self._rule = rule

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return self._rule(param.opts[0] if param else "the value", _as_number(value))


def _as_number(value: object) -> object:
    """Text that is no number is passed on, for the check to refuse or to take as a choice."""
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(str(value))
    return value


def number(metavar: str, text: str, rule: Callable[..., object], **limits: int) -> Any:
    return typer.Option(metavar=metavar, help=text, click_type=Checked(partial(rule, **limits)))


def option(name: str, metavar: str, text: str) -> Any:
    return number(metavar, text, RULES[name])


def ranges(name: str, texts: list[str] | None) -> dict[str, tuple[Any, Any]] | None:
    """Read and check the NAME=LOW:HIGH of each use of the flag for the option `name`."""
    found: dict[str, tuple[Any, Any]] = {}
    for text in texts or ():
        if not (parts := re.fullmatch(r"(.+)=([^=:]+):([^=:]+)", text)):
            raise ValueError(f"{flag(name)} must be like loss=0:5, not {text!r}")
        if parts[1] in found:
            raise ValueError(f"{flag(name)} names {parts[1]!r} twice")
        found[parts[1]] = _as_number(parts[2]), _as_number(parts[3])
    RULES[name](flag(name), found)
    return found or None


def flag(name: str) -> str:
    return "--" + _SINGULAR.get(name, name).replace("_", "-")


@contextmanager
def errors_naming_flags(names: Collection[str]) -> Iterator[None]:
    """The library's errors name Python's arguments. Write those among `names` as flags."""

    def rewritten(found: re.Match[str]) -> str:
        name, value = found.groups()
        # Elsewhere in a sentence, "rounds" or "people" is only a word.
        before = found.string[: found.start()]
        if name not in names or not (
            value or "_" in name or not before or before.endswith("takes no ")
        ):
            return found[0]
        return flag(name) if value in (None, "True") else f"{flag(name)} {value}"

    try:
        yield
    except ValueError as error:
        raise ValueError(_ARGUMENT.sub(rewritten, str(error))) from error


def _people(name: str, value: object) -> int | list[int]:
    if not isinstance(value, str) or "," not in value:
        return check.whole(name, value, most=check.MAX_PEOPLE)
    if re.search(r",0\d", value):  # 1,000 is no list of sites
        raise ValueError(f"{name} takes no thousands separator, since commas part sites: {value!r}")
    return [check.whole(name, _as_number(each), most=check.MAX_PEOPLE) for each in value.split(",")]


Epsilon = Annotated[float, option("epsilon", "X", "The privacy budget, in total.")]
Delta = Annotated[float, option("delta", "X", "The delta at which epsilon holds.")]
T = Annotated[
    Any, option("t", "N|many|auto", "Reports from each client. many has a trusted server's noise.")
]
MaxT = Annotated[int | None, option("max_t", "N", "The most that --t auto may choose.")]
K = Annotated[Any, option("k", "N|auto", "A report has k + 1 levels. A number means rounding.")]
Quantizer = Annotated[
    Any, option("quantizer", "NAME", "auto, round or peak, which gets more from few reports.")
]
Spread = Annotated[
    Any, option("spread", "N|auto", "Accounting that knows the l2 norm, for --t auto.")
]
M = Annotated[int | None, option("m", "N", "Keep only the m lowest Fourier coefficients.")]
Clients = Annotated[
    int | None, option("min_cohort", "N", "The cohort that gamma is calibrated for.")
]
Sites = Annotated[
    int | None, number("N", "Sites, such as hospitals, whose people are protected.", check.whole)
]
People = Annotated[
    Any, number("N[,N...]", "The people at every site, or at each in turn.", _people)
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
