"""`shuffle-fl mean`: the private mean of a table, one row a client."""

import dataclasses
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._tuning.options import DEFAULTS
from .._util import checks as check
from .._util.text import neighbours_in_words, rounded_up
from . import _options as options
from ._spreadsheet import write_means
from ._targets import check_plot, check_target
from ._terminal import as_json, choices_of, print_table, progress, say

if TYPE_CHECKING:
    from .._tools.mean import PrivateMean
    from .._util.arrays import Floats

_OUTPUT_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".npy")
_SEEDED = "This run is seeded, so it is not private: whoever knows the seed can undo the noise."


def mean(
    file: Annotated[str, typer.Argument(metavar="FILE")],
    *,
    epsilon: options.Epsilon,
    delta: options.Delta,
    bounds: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LOW HIGH", help="Clamp every value to this range. Don't take it from the data."
        ),
    ] = None,
    clipping_norm: Annotated[
        float | None,
        options.number("X", "Instead of --bounds, clip every row to this l2 norm.", check.scale),
    ] = None,
    columns: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Names, numbers from 1 and ranges, such as 1-3,7,age."),
    ] = None,
    t: options.T = DEFAULTS["t"],
    max_t: options.MaxT = None,
    k: options.K = DEFAULTS["k"],
    quantizer: options.Quantizer = DEFAULTS["quantizer"],
    spread: options.Spread = None,
    m: options.M = None,
    seed: Annotated[
        int | None, options.option("seed", "N", "Repeat a run. The result is not private.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the mean to .csv, .tsv, .txt, .json or .npy."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the mean: .png, .svg or .pdf.")
    ] = None,
    header: Annotated[
        bool | None,
        typer.Option("--header/--no-header", help="Whether a line names the columns."),
    ] = None,
    skip_lines: Annotated[
        int, options.number("N", "Lines to ignore at the top.", check.whole, least=0)
    ] = 0,
    delimiter: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="comma, semicolon, tab, space or one character."),
    ] = None,
    decimal: Annotated[str | None, typer.Option(metavar="NAME", help="point or comma.")] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as utf-8 or cp1251.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Take the private mean of a table, one row a client.

    FILE is CSV, TSV, a whitespace table or .npy, gzipped or not, or - for
    standard input. The header, delimiter, decimal mark and encoding are
    detected unless given. A row may have 100,000 columns, and a line
    4,000,000 characters. Every run spends the budget again.

    \b
    Example:
      shuffle-fl mean beats.csv --columns 1-100 --bounds 0 1 \\
        --epsilon 1 --delta 1e-6 --t many --output mean.csv
    """
    arguments = dict(locals())
    if (bounds is None) == (clipping_norm is None):
        raise ValueError(
            "give either --bounds LOW HIGH or --clipping-norm; they are never taken from the data"
        )
    if bounds and not m and (quantizer == "peak" or spread not in (None, 1, "auto")):
        raise ValueError("--quantizer peak and --spread need --clipping-norm, not --bounds")
    if output is not None:
        check_target("--output", output, suffixes=_OUTPUT_SUFFIXES, source=file)
    if plot is not None:
        check_plot(plot, source=file)
    from .._tools.mean import MeanTask
    from ..tables import open_table
    from ._spool import Spool

    reading = open_table(
        file,
        columns=columns,
        header=header,
        skip_lines=skip_lines,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
    )
    # Only this user can read the temporary file, and the system removes it even after a kill.
    with reading as table, tempfile.TemporaryFile() as copy:
        with options.errors_naming_flags(arguments):
            task = MeanTask.checked(table.width, arguments)
        spool = Spool(copy, table.width)
        with progress("Reading", table.total_bytes) as report:
            for chunk in table:
                spool.add(chunk)
                report(table.bytes_read)
        with progress("Randomizing", spool.rows) as report, options.errors_naming_flags(arguments):
            result = task.run(_reported(spool.chunks(), report), clients=spool.rows)
    labels = _labels(table.names, table.column_numbers)
    notes = [*table.notes, *([] if seed is None else [_SEEDED])]
    fields = dataclasses.asdict(result) | {"mean": result.mean.tolist(), "m": m}
    document = as_json({**fields, "columns": labels, "private": seed is None, "notes": notes})
    if output is not None:
        _write(output, result, labels, document)
    if json:
        print(document)
    else:
        _print(result, labels, table.notes, output=output, private=seed is None)
    if plot is not None:  # last, so that a fault in drawing cannot cost the result
        _draw(plot, result, labels, private=seed is None)


def _reported(chunks: Iterable["Floats"], report: Callable[[int], None]) -> Iterator["Floats"]:
    done = 0
    for chunk in chunks:
        yield chunk
        done += len(chunk)
        report(done)


def _labels(names: Sequence[str] | None, numbers: Sequence[int]) -> list[str | int]:
    """Each column's name or, without one, its number in the file."""
    return [names[at] if names and names[at] else number for at, number in enumerate(numbers)]


def _write(path: Path, result: "PrivateMean", labels: list[str | int], document: str) -> None:
    import numpy as np

    if path.suffix.lower() == ".npy":
        with path.open("wb") as file:
            np.save(file, result.mean)
    elif path.suffix.lower() == ".json":
        path.write_text(document + "\n", encoding="utf-8")
    else:
        write_means(path, labels, result.mean.tolist())


def _print(
    result: "PrivateMean",
    labels: list[str | int],
    notes: Sequence[str],
    *,
    output: Path | None,
    private: bool,
) -> None:
    if output is None:
        means = [f"{value:.6g}" for value in result.mean]
        print_table([("Column", "Mean"), *zip(map(str, labels), means, strict=True)])
    else:
        say(f"Wrote the mean to {output}.")
    say(
        "",
        *(f"Note: {note}." for note in notes),
        f"{result.clients:,} clients, {choices_of(result)}.",
        f"Predicted squared error: {result.predicted_mse:.3g} in all, or a standard error of "
        f"{_standard_error(result):.3g} a column, clipping and truncation aside.",
        _guarantee(result) + "." if private else _SEEDED,
    )


def _draw(path: Path, result: "PrivateMean", labels: list[str | int], *, private: bool) -> None:
    from ._plots import plot_mean

    promise = (
        _guarantee(result).replace(", against", ",\nagainst")
        if private
        else "Seeded, so not private"
    )
    plot_mean(
        path,
        mean=result.mean.tolist(),
        labels=labels,
        error=_standard_error(result),
        title=f"Mean of {result.clients:,} clients\n{promise}",
    )


def _standard_error(result: "PrivateMean") -> float:
    return math.sqrt(result.predicted_mse / len(result.mean))


def _guarantee(result: "PrivateMean") -> str:
    return (
        f"Epsilon {rounded_up(result.epsilon)} at delta {result.delta!r}, "
        f"for {neighbours_in_words(result.neighbours)} one row, against whoever sees this mean"
    )
