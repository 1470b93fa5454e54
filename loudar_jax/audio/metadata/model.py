"""What a file says besides its samples, in a form that belongs to no format."""

from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from loudar_jax.audio.spans import Span

Item = tuple[bytes, bytes]  # a chunk, block, frame or atom: its identifier and its content
Pieces = list[bytes | Span]  # of a new file. A span is copied from the old one.
LARGEST_ITEM = 2**26


class Cue(NamedTuple):
    position: int  # in samples
    label: str = ""
    length: int = 0  # of a region


class Metadata(NamedTuple):
    tags: Mapping[str, str] = {}  # by FFmpeg's names. The timecode is `time_reference`, in samples since midnight.
    cues: tuple[Cue, ...] = ()
    pictures: tuple[bytes, ...] = ()
    channel_mask: int | None = None  # the speakers, as WAV numbers them
    id3_frames: tuple[Item, ...] = ()  # the unknown ones, such as a rating. Several families can hold them.
    family: str = ""
    items: tuple[Item, ...] = ()  # as that family stores them
    unknown: tuple[str, ...] = ()  # the names of the items that no other family can hold

    @property
    def comment(self) -> str:
        return self.tags.get("comment", "")

    @property
    def room(self) -> int:
        """An upper bound on the bytes that this takes in a file, which may store some of it twice."""
        stored = [*self.pictures, *(content for _, content in self.items + self.id3_frames), *self.tags.values()]
        return 4 * sum(map(len, stored)) + sum(256 + 4 * len(cue.label) for cue in self.cues)

    def items_of(self, family: str) -> list[Item]:
        return list(self.items) if family == self.family else []

    def converted(self, rate_ratio: float, is_mixed_down: bool) -> "Metadata":
        """Adapt to a new rate or a mix-down. Raw chunks and iXML count the old samples, and are dropped."""
        tags = {name: value for name, value in self.tags.items() if name != "ixml"}
        if (start := whole_number(tags.get("time_reference", ""))) is not None:
            tags["time_reference"] = str(round(start * rate_ratio))
        cues = tuple(Cue(round(at * rate_ratio), label, round(length * rate_ratio)) for at, label, length in self.cues)
        mask, dropped = None if is_mixed_down else self.channel_mask, self.unknown + ("iXML",) * ("ixml" in self.tags)
        return Metadata(tags, cues, self.pictures, mask, self.id3_frames, self.family, unknown=dropped)

    def completed_by(self, other: "Metadata") -> "Metadata":
        mask = other.channel_mask if self.channel_mask is None else self.channel_mask
        return self._replace(
            tags={**other.tags, **self.tags},
            cues=self.cues or other.cues,
            pictures=self.pictures or other.pictures,
            channel_mask=mask,
            id3_frames=self.id3_frames or other.id3_frames,
        )


def text_of(raw: bytes) -> str:
    """Decode UTF-8 up to the first NUL."""
    return raw.partition(b"\0")[0].decode(errors="replace")


def names_of(items: Iterable[Item], known: Container[bytes]) -> tuple[str, ...]:
    """The names of the items that are not known."""
    return tuple(text_of(name[:4]) for name, _ in items if name not in known)


def shortened(text: str, size: int) -> bytes:
    """Encode as UTF-8 in at most `size` bytes, without splitting a character."""
    return text.encode()[:size].decode(errors="ignore").encode()


def gather(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Tags by name, without empty ones. The values of a repeated name are joined."""
    values: dict[str, list[str]] = {}
    for name, value in pairs:
        if name and value:
            values.setdefault(name, []).append(value)
    return {name: ("\n" if name == "comment" else "; ").join(each) for name, each in values.items()}


def with_stamp(comment: bytes, stamp: str) -> bytes:
    """Append the stamp to a comment as a new line, keeping the comment's own encoding."""
    return b"\n".join(filter(None, [comment.partition(b"\0")[0], stamp.encode()]))


def stamped(items: list[Item], name: bytes, stamp: str) -> list[Item]:
    """The items, with the stamp added to the last comment among them, or as a new one called `name`."""
    if not stamp:
        return items
    index = max((i for i, (other, _) in enumerate(items) if other.lower() == name.lower()), default=len(items))
    name, comment = items[index] if index < len(items) else (name, b"")
    return [*items[:index], (name, with_stamp(comment, stamp)), *items[index + 1 :]]


def whole_number(text: str) -> int | None:
    """Parse an unsigned integer that fits 64 bits, or return None."""
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None


def media_type(picture: bytes) -> bytes:
    types = {b"\x89PNG": b"png", b"GIF8": b"gif", b"RIFF": b"webp"}
    return b"image/" + types.get(picture[:4], b"bmp" if picture.startswith(b"BM") else b"jpeg")


def size_of(pieces: Pieces) -> int:
    return sum(piece.size if isinstance(piece, Span) else len(piece) for piece in pieces)
