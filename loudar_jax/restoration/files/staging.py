"""Audio is read and written on a disk. For a recording in a bucket, its files pass through a folder of their own."""

import shutil
import tempfile
from pathlib import Path

from loudar_jax.errors import LoudarError
from loudar_jax.files import appeared
from loudar_jax.storage.locations import Location
from loudar_jax.storage.urls import Url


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
