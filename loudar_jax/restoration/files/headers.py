"""What planning needs to know of an input in a bucket, from as little of it as will tell."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from loudar_jax.audio.decoding import sndfile
from loudar_jax.audio.formats import SEEKABLE
from loudar_jax.audio.info import AudioInfo, Encoding
from loudar_jax.audio.reading import probe
from loudar_jax.audio.spans import Span
from loudar_jax.errors import LoudarError
from loudar_jax.restoration.files.staging import Staging
from loudar_jax.storage.locations import TRANSFERS, scratch_folder
from loudar_jax.storage.urls import NoSuchObjectError, Url

_HEAD_BYTES = 1 << 16


class Header(NamedTuple):
    size: int
    info: AudioInfo | LoudarError

    def encoding(self) -> Encoding:
        if isinstance(self.info, LoudarError):
            raise self.info
        return self.info.encoding


def read_headers(urls: Sequence[Url]) -> dict[Url, Header]:
    """Read in parallel. A failed request raises, or the shards would disagree on which files are damaged."""
    with ThreadPoolExecutor(TRANSFERS) as pool:
        return dict(zip(urls, pool.map(_header, urls), strict=True))


def _header(url: Url) -> Header:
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
            return Header(size, probe(copy))
        except LoudarError as error:
            return Header(size, staging.renamed(error))
