"""Inputs and outputs in a bucket: reading just their headers for the plan, and copying them through a local folder."""

import shutil
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from loudar_jax.audio.decoding import sndfile
from loudar_jax.audio.formats import SEEKABLE, AudioInfo, Encoding
from loudar_jax.audio.reading import Track, probe
from loudar_jax.audio.spans import Span
from loudar_jax.errors import LoudarError
from loudar_jax.storage.atomic import appeared
from loudar_jax.storage.locations import TRANSFERS, Location, scratch_folder
from loudar_jax.storage.urls import NoSuchObjectError, Url

_HEAD_BYTES = 1 << 16


class Staging:
    """Local copies of one input's files that are in a bucket. A local path stands for itself."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._originals: dict[Path, Url] = {}

    def local(self, location: Location) -> Path:
        if isinstance(location, Path):
            return location
        for copy, url in self._originals.items():
            if url == location:
                return copy
        copy = Path(tempfile.mkdtemp(dir=self._scratch)) / location.name
        self._originals[copy] = location
        return copy

    def fetch(self, location: Location) -> Path:
        if isinstance(location, Url):
            location.download(self.local(location))
        return self.local(location)

    def send(self, location: Location, overwrite: bool) -> None:
        if isinstance(location, Url):
            if not overwrite and location.is_file():
                raise appeared(location)
            location.upload(self.local(location))

    def renamed(self, error: LoudarError) -> LoudarError:
        """Rewrite an error to name the bucket's addresses in place of the local copies."""
        text = str(error)
        for copy, url in self._originals.items():
            text = text.replace(str(copy), str(url))
        return type(error)(text) if self._originals else error

    def clear(self) -> None:
        for copy in self._originals:
            shutil.rmtree(copy.parent, ignore_errors=True)


class Header(NamedTuple):
    size: int
    info: AudioInfo | LoudarError

    def encoding(self) -> Encoding:
        if isinstance(self.info, LoudarError):
            raise self.info
        return self.info.encoding


def read_headers(urls: Sequence[Url], track: int | None) -> dict[Url, Header]:
    """Read in parallel. A failed request raises, or the shards would disagree on which files are damaged."""
    with ThreadPoolExecutor(TRANSFERS) as pool:
        return dict(zip(urls, pool.map(partial(_header, track=track), urls), strict=True))


def _header(url: Url, track: int | None) -> Header:
    try:
        size = url.size()
    except NoSuchObjectError as error:
        return Header(0, error)
    with scratch_folder() as folder:
        staging = Staging(folder)
        copy = staging.local(url)
        with copy.open("wb") as file:
            file.write(url.read_bytes(min(size, _HEAD_BYTES)) if size else b"")
            file.truncate(size)
        if size > _HEAD_BYTES:
            part = sndfile.probe(copy, Span(0, size))
            if part and part.info.encoding.container in SEEKABLE:
                return Header(size, part.info)
            url.download(copy)
        try:
            return Header(size, probe(Track(copy, track)))
        except LoudarError as error:
            return Header(size, staging.renamed(error))
