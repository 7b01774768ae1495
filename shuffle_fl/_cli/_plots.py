"""The commands' pictures. Only this module needs matplotlib."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_MOST_NAMES = 30
_LONGEST_NAME = 24


def plot_noise(
    path: Path,
    *,
    sizes: Sequence[int],
    unit: str,
    curves: Mapping[str, Sequence[float | None]],
    planned: tuple[int, float],
    clipped: float,
    wanted: float | None,
    title: str,
) -> None:
    figure, axes = _canvas(title, x=unit, y="Predicted noise / clipping norm")
    for label, ratios in curves.items():
        if any(ratios):
            style = "k:" if label == "Trusted server" else ".-"  # t = many lies right under it
            axes.loglog(sizes, [ratio or math.nan for ratio in ratios], style, label=label)
    axes.axhline(1, color="grey", linestyle="--", label="As large as the update")
    if clipped:
        axes.axhline(clipped, color="grey", linestyle="-.", label="Clipped by rounding")
    if wanted is not None:
        axes.axhline(wanted, color="grey", linestyle=":", label="Wanted noise")
    axes.plot(*planned, "k*", markersize=11, label="This plan")
    axes.legend(fontsize="small")
    figure.savefig(path)


def plot_mean(
    path: Path, *, mean: Sequence[float], labels: Sequence[str | int], error: float, title: str
) -> None:
    """`error` is the predicted standard error of one entry."""
    figure, axes = _canvas(title, x="Column", y="Mean, with two predicted standard errors")
    places = range(1, len(mean) + 1)
    if len(mean) <= _MOST_NAMES:
        axes.errorbar(places, mean, yerr=2 * error, fmt="o", capsize=3)
        ticks = [_tick(label, place) for place, label in enumerate(labels, 1)]
        axes.set_xticks(places, ticks, parse_math=False)
        if sum(map(len, ticks)) > 50:
            axes.tick_params(axis="x", labelrotation=90)
    else:
        low, high = ([value + shift * error for value in mean] for shift in (-2, 2))
        axes.fill_between(places, low, high, alpha=0.25, linewidth=0)
        axes.plot(places, mean)
        axes.set_xlabel("Place among the selected columns")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(path)


def _tick(label: str | int, place: int) -> str:
    """A name that the font cannot draw gives way to its place, not to a row of boxes."""
    text = " ".join(str(label).split())
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if not all(font.get_char_index(ord(letter)) for letter in text):
        return f"#{place}"
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def _canvas(title: str, *, x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.5, 4.8), dpi=110, layout="constrained")
    axes = figure.add_subplot(title=title, xlabel=x, ylabel=y)
    axes.grid(alpha=0.3)
    return figure, axes
