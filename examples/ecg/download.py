"""Fetch the MIT-BIH Arrhythmia Database from PhysioNet into a cache."""

import hashlib
import os
import re
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

from rich.console import Console
from rich.progress import track

from .ecg_app.beats import InputError

URL = "https://physionet.org/files/mitdb/1.0.0/"
CHECKSUMS = "SHA256SUMS.txt"
# Only the records, which also keeps a listed name from pointing outside the cache.
RECORD_LINE = re.compile(rb"^([0-9a-f]{64}) +(\d+\.(?:hea|dat|atr))\r?$", re.MULTILINE)
TIMEOUT_SECONDS = 60


def cache_folder() -> Path:
    """Where `--download` keeps the records."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shuffle-fl" / "mitdb"


def download(*, url: str, folder: Path) -> Path:
    """Fetch the files that `folder` lacks or has damaged, and return it.

    A complete folder is checked without the network.
    """
    saved = folder / CHECKSUMS
    if saved.exists() and (known := _checksums(saved.read_bytes())) and not _lacking(known, folder):
        return folder
    listing = _fetch(url + CHECKSUMS)
    checksums = _checksums(listing)
    if not checksums:
        raise InputError(f"{url}{CHECKSUMS} lists no records")
    saved.unlink(missing_ok=True)
    fetch_checked(checksums, url=url, folder=folder, title="MIT-BIH")
    saved.write_bytes(listing)
    return folder


def fetch_checked(checksums: dict[str, str], *, url: str, folder: Path, title: str) -> None:
    """Fetch each named file that `folder` lacks or has damaged, and keep it if its SHA-256 fits."""
    folder.mkdir(parents=True, exist_ok=True)
    lacking = _lacking(checksums, folder)
    for name in track(lacking, title, console=Console(stderr=True), disable=not lacking):
        content = _fetch(url + name)
        if _sha256(content) != checksums[name]:
            raise InputError(f"{url}{name} does not match its checksum; try again")
        (folder / name).write_bytes(content)


def _checksums(listing: bytes) -> dict[str, str]:
    return {name.decode(): digest.decode() for digest, name in RECORD_LINE.findall(listing)}


def _lacking(checksums: dict[str, str], folder: Path) -> list[str]:
    return [
        name
        for name, digest in checksums.items()
        if not (folder / name).exists() or _sha256((folder / name).read_bytes()) != digest
    ]


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _fetch(url: str) -> bytes:
    try:
        with urlopen(url, timeout=TIMEOUT_SECONDS) as response:
            return bytes(response.read())
    except (OSError, HTTPException) as error:
        raise InputError(f"cannot download {url}: {error}") from error
