"""Find the data files in a path as it was downloaded: a file, a folder, a tree or an archive."""

import logging
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from .beats import InputError

HEADERS = (".hea",)
TABLES = (".csv", ".csv.gz")
ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz")
MOST_UNPACKED_BYTES = 4 * 10**9
MOST_FOLDERS = 10_000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Found:
    """The files of one kind of data, by name. The other list is empty."""

    headers: list[Path]
    tables: list[Path]


@contextmanager
def find_data(path: Path) -> Iterator[Found]:
    """An archive's files last only inside the `with` block, whose errors name the archive."""
    if not path.exists():
        raise InputError(f"data: {path} does not exist")
    if path.is_dir():
        found = _search(path)
        if found.headers or found.tables:
            yield found
            return
        archives = [file for file in _visible(path) if _is(file, ARCHIVES)]
        if len(archives) != 1:
            raise InputError(_nothing_in(path) + ("; name one archive" if archives else ""))
        (path,) = archives
    if _is(path, ARCHIVES):
        with TemporaryDirectory() as scratch:
            _unpack(path, scratch)
            try:
                found = _search(Path(scratch))
                if not (found.headers or found.tables):
                    raise InputError(_nothing_in(path))
                yield found
            except InputError as error:
                raise InputError(str(error).replace(scratch, str(path))) from error
    elif _is(path, (*HEADERS, ".dat", ".atr")):
        yield Found([path if _is(path, HEADERS) else path.with_suffix(".hea")], [])
    else:
        yield Found([], [path])


def _nothing_in(path: Path) -> str:
    return f"data: {path} holds no WFDB records (.hea) and no heartbeat .csv files"


def _is(file: Path, endings: tuple[str, ...]) -> bool:
    return file.name.lower().endswith(endings) and not file.is_dir()


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))


def _search(root: Path) -> Found:
    """Take the data nearest the top: below its records, MIT-BIH keeps excerpts of the same ones."""
    level, seen = [root], {root.resolve()}
    tables: list[Path] = []
    while level:
        entries = [entry for folder in level for entry in _visible(folder)]
        level = [e for e in entries if e.is_dir() and e.resolve() not in seen]
        seen.update(folder.resolve() for folder in level)
        if headers := [entry for entry in entries if _is(entry, HEADERS)]:
            for folder in level:
                if any(_is(entry, HEADERS) for entry in _visible(folder)):
                    log.warning("left out the records in the subfolder %s", folder.name)
            return Found(_distinct(headers), [])
        # A stray table above the records does not hide them, but the Kaggle files end the search.
        tables = tables or [entry for entry in entries if _is(entry, TABLES)]
        if any(table.name.lower().startswith("mitbih") for table in tables):
            break
        if len(seen) > MOST_FOLDERS:
            if tables:
                break
            raise InputError(f"data: {root} has over {MOST_FOLDERS:,} folders; name the data's own")
    return Found([], _distinct(tables))


def _distinct(files: list[Path]) -> list[Path]:
    """A second copy would put the same beats among the clients and in the test."""
    by_name: dict[str, Path] = {}
    for file in files:
        if (first := by_name.setdefault(file.name.lower().removesuffix(".gz"), file)) != file:
            raise InputError(
                f"data: {first} and {file} have one name; keep one, or name its folder"
            )
    return sorted(files, key=lambda file: file.name)


def _unpack(archive: Path, folder: str) -> None:
    try:
        if archive.suffix.lower() == ".zip":
            with zipfile.ZipFile(archive) as zipped:
                _check_size(archive, sum(member.file_size for member in zipped.infolist()))
                zipped.extractall(folder)
        else:
            with tarfile.open(archive) as tarred:
                size = 0
                for member in tarred:
                    _check_size(archive, size := size + member.size)
                    tarred.extract(member, folder, filter="data")
    # RuntimeError is zipfile's answer to a password, or to a compression that it lacks.
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"data: cannot unpack {archive} ({cause}); fetch it again") from error


def _check_size(archive: Path, size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise InputError(
            f"data: {archive} unpacks to over {MOST_UNPACKED_BYTES:,} bytes; "
            "unpack it yourself, and name the folder"
        )
