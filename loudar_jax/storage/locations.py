"""From a user's text to a path or a URL; reading and writing at either; and checking that one can be written."""

import contextlib
import errno
import importlib.util
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import TypeAlias
from urllib.request import url2pathname

from loudar_jax.errors import LoudarError, UsageError, explaining
from loudar_jax.storage import atomic
from loudar_jax.storage.atomic import CHECK_THE_DISK
from loudar_jax.storage.digests import digest_of
from loudar_jax.storage.urls import CLIENTS, NoSuchObjectError, Url

Location: TypeAlias = Path | Url
Place: TypeAlias = str | os.PathLike[str] | Url  # as a caller gives it
TRANSFERS = 16  # at once, since each mostly waits

# `Path` turns gs://bucket into gs:/bucket.
_ADDRESS = re.compile(r"(gs|s3|file):(/.*)|([a-z][a-z0-9+.-]+)://.*", re.IGNORECASE | re.DOTALL)


def locate(place: Place) -> Location:
    """Parse a path or an address, and refuse one that could never be opened. Nothing is contacted."""
    if isinstance(place, Url):
        return place
    text = os.fspath(place)
    found = _ADDRESS.fullmatch(text)
    if not found:
        return Path(text)
    if found[3]:
        raise UsageError(f"{text}: {found[3]}:// is not supported. Give a path, or a gs://, s3:// or file:// address.")
    scheme, rest = found[1].lower(), found[2]
    if scheme == "file":
        if not (local := re.fullmatch(r"(?://(?:localhost)?)?(/(?!/).*)", rest, re.DOTALL)):
            raise UsageError(f"{text}: names another host. A local address has three slashes, as in file:///data.")
        return Path(url2pathname(local[1]))
    key = PurePosixPath(rest.lstrip("/"))
    if not key.parts or ".." in key.parts:
        raise UsageError(f"{text}: expected {scheme}://BUCKET/PATH, with no `..` in it.")
    package, extra = CLIENTS[scheme]
    if importlib.util.find_spec(package) is None:
        raise UsageError(f"{text}: needs the {extra} extra. Run: pip install {package}")
    return Url(scheme, key)


def expanded(place: Place) -> Location:
    """Like `locate`, with `~` expanded, for a setting that no shell has seen."""
    location = locate(place)
    return location.expanduser() if isinstance(location, Path) else location


def beside(location: Location, ending: str) -> Location:
    """The sibling whose name is this one's with `ending` appended."""
    if isinstance(location, Url) and not location.parents:
        raise UsageError(f"{location}: is a whole bucket, and nothing can lie beside it. Name a folder in it.")
    named = location.resolve() if location.name in ("", "..") else location
    return named.with_name(named.name + ending)


def is_hidden(name: str) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in name.split("/"))


def read_if_there(location: Location, most: int | None = None) -> bytes | None:
    with explaining(location, "read"), contextlib.suppress(FileNotFoundError, NotADirectoryError, NoSuchObjectError):
        if isinstance(location, Url):
            return location.read_bytes(most)
        with location.open("rb") as file:
            return file.read(most)
    return None


def write_text(location: Location, text: str) -> None:
    if isinstance(location, Url):
        location.write_bytes(text.encode())
    else:
        atomic.write_text(location, text)


def scratch_folder() -> contextlib.AbstractContextManager[Path]:
    return atomic.temporary_path(Path(tempfile.mkdtemp(prefix="loudar-")))


def local_files(folder: Path) -> dict[str, Path]:
    """Every file under `folder` that is not hidden, by its path within it."""
    named = {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*")) if path.is_file()}
    return {name: path for name, path in named.items() if not is_hidden(name)}


def on_disk(folder: Location, copies: Path) -> Path:
    """A local folder as it is, or else a copy under `copies`, which is fetched again only when the original changes."""
    if isinstance(folder, Path):
        return folder
    versions = {name: version for name, version in folder.versions().items() if not is_hidden(name)}
    if not versions:
        raise LoudarError(f"{folder}: no such folder. Check the address.")
    copy = copies / digest_of([folder, versions]) / folder.name
    missing = [name for name in versions if not (copy / name).exists()]
    with ThreadPoolExecutor(TRANSFERS) as pool:
        list(pool.map(lambda name: (folder / name).download(copy / name), missing))
    return copy


@contextlib.contextmanager
def probe_file(folder: Location) -> Iterator[str]:
    """Yield the name of a new, hidden file in `folder`. It goes again, with any folders that were made for it."""
    name = f".probe-{uuid.uuid4().hex}"
    made: list[Path] = []
    try:
        with explaining(folder, "write", CHECK_THE_DISK):
            if isinstance(folder, Path):
                made = [path for path in (folder, *folder.parents) if not path.exists()]
                folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(b"probe")
        try:
            yield name
        finally:
            (folder / name).unlink(missing_ok=True)
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


def check_writable(folder: Location) -> None:
    """Raise unless a folder can be written. It probes the nearest existing one, so as not to disturb others."""
    with probe_file(_nearest_existing(folder) if isinstance(folder, Path) else folder):
        pass


def check_output(path: Path, size: int = 0) -> None:
    """Raise unless a file of this name, and of so many bytes, could be written."""
    folder = _nearest_existing(path.parent)
    with explaining(path, "write", CHECK_THE_DISK):
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".probe-"):
            free = shutil.disk_usage(folder).free
        longest = os.pathconf(folder, "PC_NAME_MAX") if hasattr(os, "pathconf") else -1
        if 0 < longest < max(len(os.fsencode(part)) for part in path.parts):
            raise OSError(os.strerror(errno.ENAMETOOLONG))
        if 0 < free < size:  # some network disks report no room at all
            raise OSError(f"it needs {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free")
