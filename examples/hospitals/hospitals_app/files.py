"""Read the files of a folder, a zip or a tar archive into memory. Nothing is unpacked to disk."""

import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from .recording import InputError

WANTED = re.compile(r"[^.].*\.(hea|mat)|reference.*\.csv", re.IGNORECASE)
REVISED_LABELS = re.compile(r"reference-v\d.*\.csv", re.IGNORECASE)
ARCHIVE = re.compile(r"[^.].*\.(zip|tar|tgz|tar\.(gz|bz2|xz))", re.IGNORECASE)
LARGEST_FILE, LARGEST_TOTAL = 16 * 2**20, 2**30  # bytes; the challenge's files total 167 MB
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)

Entry = tuple[str, int, Callable[[], bytes]]  # a path, its size, and how to read it


def read_files(path: Path) -> dict[PurePosixPath, bytes]:
    """Return the headers, signals and label files at any depth under `path`.

    A folder that holds one archive and no recordings stands for that archive.
    """
    if not path.exists():
        raise InputError(f"data: {path} does not exist")
    if path.is_file():
        return _read(path, _members(path))
    files = _read(path, _listed(path, _walk(path)))
    if any(name.suffix.lower() == ".hea" for name in files):
        return files
    archives = sorted(file for file in path.iterdir() if ARCHIVE.fullmatch(file.name))
    if len(archives) > 1:
        names = ", ".join(file.name for file in archives)
        raise InputError(f"data: {path} holds several archives ({names}); give the path of one")
    return files | _read(archives[0], _members(archives[0])) if archives else files


def read_labels_beside(path: Path) -> dict[PurePosixPath, bytes]:
    """PhysioNet publishes the final labels apart from its zip, so they lie next to the data."""
    files: dict[PurePosixPath, bytes] = {}
    for place in (path.resolve(), path.absolute()):  # a link's target, and the link
        # Windows unzips into a second folder of the same name.
        for folder in place.parents[: 2 if place.parent.name == place.name else 1]:
            found = [file for file in folder.glob("*") if REVISED_LABELS.fullmatch(file.name)]
            files |= _read(folder, _listed(folder, found))
    return files


def _read(source: Path, entries: Iterator[Entry]) -> dict[PurePosixPath, bytes]:
    files, total = {}, 0
    try:
        for name, size, read in entries:
            inside = PurePosixPath(name.replace("\\", "/"))
            if not WANTED.fullmatch(inside.name):
                continue
            if size > LARGEST_FILE:
                raise InputError(f"{source}: {name} is over the limit of {LARGEST_FILE:,} bytes")
            if (total := total + size) > LARGEST_TOTAL:
                raise InputError(f"{source} is over the limit of {LARGEST_TOTAL:,} bytes of data")
            files[source.name / inside] = read()
    except (*DAMAGE, tarfile.TarError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {source}: {error}") from error
    return files


def _walk(folder: Path) -> Iterator[Path]:
    """Follow symbolic links, and enter each folder once."""
    entered = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in entered:
            folders.clear()
            continue
        entered.add(real)
        folders.sort()
        yield from (Path(parent, name) for name in names)


def _listed(folder: Path, paths: Iterable[Path]) -> Iterator[Entry]:
    for file in sorted(paths):
        if file.is_file():
            yield str(file.relative_to(folder)), file.stat().st_size, file.read_bytes


def _members(path: Path) -> Iterator[Entry]:
    if tarfile.is_tarfile(path):
        with tarfile.open(path) as tar:
            for member in tar:
                if member.isfile() and (stream := tar.extractfile(member)):
                    yield member.name, member.size, stream.read
    elif zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for info in archive.infolist():
                yield info.filename, info.file_size, partial(archive.read, info)
    else:
        raise InputError(f"data: {path} is not a folder, or a whole zip or tar archive")
