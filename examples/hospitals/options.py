"""The flags that name the data, which the app, its benchmark and the deployment demo share."""

import argparse

from . import download


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Add `--data` and `--download`."""
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--data", metavar="PATH", help="CinC 2017 as a tar, a zip or a folder (default: synthetic)"
    )
    either.add_argument("--download", action="store_true", help="fetch it from PhysioNet, once")


def data_path(arguments: argparse.Namespace) -> str | None:
    """Return where the data is, after fetching it if asked. None stands for synthetic data."""
    return str(download.download()) if arguments.download else arguments.data
