"""WebDataset tars as a folder of their audio. A batch may draw from any file, so a stream of them would not do."""

import tarfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from filelock import FileLock

from loudar_jax.audio.finding import AUDIO_SUFFIXES, find_files
from loudar_jax.errors import LoudarError, explaining, first_line
from loudar_jax.priors.downloads import cache_folder
from loudar_jax.storage.atomic import CHECK_THE_DISK, atomic_folder
from loudar_jax.storage.digests import digest_of
from loudar_jax.storage.locations import Location, is_hidden
from loudar_jax.storage.urls import Url
from loudar_jax.training.events import Events

_TARS = (".tar", ".tar.gz", ".tgz")


def is_audio(name: str) -> bool:
    return PurePosixPath(name).suffix.lower() in AUDIO_SUFFIXES


def list_tars(data: Location) -> dict[Location, str]:
    """`data` if it is a tar, or else the tars in a folder that has no audio. Each with a text that changes with it."""
    is_one = data.name.endswith(_TARS) and data.is_file()
    if isinstance(data, Url):
        folder = data.parent if is_one else data
        versions = {folder / name: version for name, version in folder.versions().items() if not is_hidden(name)}
        files: list[Location] = [data] if is_one else [*versions]
    else:
        files = [data] if is_one else [*find_files(data)] if data.is_dir() else []
    if any(is_audio(file.name) for file in files):
        return {}
    tars = (file for file in files if file.name.endswith(_TARS) and (isinstance(file, Url) or file.is_file()))
    return {
        tar: versions[tar] if isinstance(tar, Url) else f"{tar.stat().st_size} {tar.stat().st_mtime_ns}" for tar in tars
    }


def unpacked(tars: Mapping[Location, str], events: Events) -> Path:
    """A folder in this host's cache with the audio files of all these tars, as they are."""
    folder = cache_folder() / "unpacked" / digest_of([(tar.resolve(), version) for tar, version in tars.items()])
    with explaining(folder, "write", CHECK_THE_DISK), FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            with atomic_folder(folder) as temporary:
                for done, tar in enumerate(tars):
                    events.advance("Unpacking", done, len(tars))
                    _unpack(tar, temporary)
                if not any(temporary.iterdir()):
                    raise LoudarError(f"{next(iter(tars))}: holds no audio files. Give tars of recordings.")
    return folder


def _unpack(tar: Location, folder: Path) -> None:
    if isinstance(tar, Url):
        tar.download(folder / ".tar")
    try:
        with tarfile.open(folder / ".tar" if isinstance(tar, Url) else tar) as archive:
            for member in archive:
                if member.isfile() and is_audio(member.name):
                    path = PurePosixPath(member.name.lstrip("/"))
                    if (folder / path).exists():  # each tar may number its files from 0
                        path = path.with_name(f"{digest_of(tar.name)[:8]}-{path.name}")
                    archive.extract(member.replace(name=str(path)), folder, filter="data")
    except (tarfile.TarError, EOFError, OSError) as error:
        raise LoudarError(f"{tar}: cannot unpack ({first_line(error)}). Check the file, and free space.") from error
    (folder / ".tar").unlink(missing_ok=True)
