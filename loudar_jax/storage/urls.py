"""A place in a bucket, through fsspec. An object appears whole or not at all, and the clients retry a 503."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from loudar_jax.errors import LoudarError, first_line
from loudar_jax.storage.atomic import atomic_file


class Client(NamedTuple):
    package: str
    extra: str


CLIENTS = {"gs": Client("gcsfs", "gcs"), "s3": Client("s3fs", "s3")}


class BucketError(LoudarError):
    """A request failed. That says nothing about the file, so it is no reason to pass over one."""


class NoSuchObjectError(BucketError):
    pass


@dataclass(frozen=True, order=True)
class Url:
    """An address with some of `Path`'s methods. It has no `__fspath__`, so nothing can take it for a local file."""

    scheme: str
    key: PurePosixPath  # begins with the bucket

    def __str__(self) -> str:
        return f"{self.scheme}://{self.key}"

    def __truediv__(self, name: str) -> "Url":
        return Url(self.scheme, self.key / name)

    @property
    def name(self) -> str:
        return self.key.name

    @property
    def stem(self) -> str:
        return self.key.stem

    @property
    def suffix(self) -> str:
        return self.key.suffix

    @property
    def parent(self) -> "Url":
        return Url(self.scheme, self.key.parent)

    @property
    def parents(self) -> list["Url"]:
        return [Url(self.scheme, key) for key in self.key.parents[:-1]]

    def with_name(self, name: str) -> "Url":
        return self.parent / name

    def absolute(self) -> "Url":
        return self

    def resolve(self) -> "Url":
        return self

    def is_file(self) -> bool:
        return self._kind() == "file"

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def exists(self) -> bool:
        return self._kind() is not None

    def versions(self) -> dict[str, str]:
        """For every object under this folder, by its path within it, a text that changes when the object does."""
        try:
            with self._client("list") as client:
                found = client.find(str(self), detail=True)
        except NoSuchObjectError:
            return {}
        prefix = f"{self.key}/"
        return {
            key.removeprefix(prefix): f"{about['size']} {about.get('ETag') or about.get('generation')}"
            for key, about in sorted(found.items())
            # Consoles mark a folder with an empty object.
            if key.startswith(prefix) and about["type"] == "file" and not key.endswith("/")
        }

    def size(self) -> int:
        with self._client("read") as client:
            return int(client.size(str(self)))

    def read_bytes(self, most: int | None = None) -> bytes:
        with self._client("read") as client:
            return client.cat_file(str(self), end=most)

    def write_bytes(self, content: bytes) -> None:
        with self._client("write") as client:
            client.pipe_file(str(self), content)

    def download(self, path: Path) -> None:
        with atomic_file(path) as temporary, self._client("read") as client:
            client.get_file(str(self), str(temporary))

    def upload(self, path: Path) -> None:
        with self._client("write") as client:
            client.put_file(str(path), str(self))

    def unlink(self, missing_ok: bool = False) -> None:
        try:
            with self._client("delete") as client:
                client.rm_file(str(self))
        except NoSuchObjectError:
            if not missing_ok:
                raise

    def _kind(self) -> str | None:
        try:
            with self._client("read") as client:
                return client.info(str(self))["type"]
        except NoSuchObjectError:
            return None

    @contextmanager
    def _client(self, action: str) -> Iterator[Any]:
        import fsspec

        try:
            # Other hosts write here too, so no listing stays true.
            yield fsspec.filesystem(self.scheme, use_listings_cache=False)
        except FileNotFoundError as error:
            cause = "no such bucket" if action == "write" else "no such file"
            raise NoSuchObjectError(f"{self}: {cause}. Check the address.") from error
        except Exception as error:  # Each cloud's client has exceptions of its own.
            remedy = "Check the network, your credentials and the bucket's permissions."
            raise BucketError(f"{self}: cannot {action} ({first_line(error)}). {remedy}") from error
