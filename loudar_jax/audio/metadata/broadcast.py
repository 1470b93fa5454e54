"""The chunks of a WAV that editors read: the broadcast extension, with its timecode, and cue points."""

import struct
from collections.abc import Iterator, Mapping, Sequence

from loudar_jax.audio.metadata.chunks import Layout
from loudar_jax.audio.metadata.model import Cue, Item, gather, shortened, text_of, whole_number
from loudar_jax.audio.spans import little

RIFF = Layout("little")
_TEXTS = {
    "description": slice(0, 256),
    "originator": slice(256, 288),
    "originator_reference": slice(288, 320),
    "origination_date": slice(320, 330),
    "origination_time": slice(330, 338),
}
_TIME, _HISTORY = slice(338, 346), 602
BEXT_TAGS = {*_TEXTS, "time_reference", "coding_history"}


def read_bext(content: bytes) -> dict[str, str]:
    fields = {**_TEXTS, "coding_history": slice(_HISTORY, None)}
    time = str(little(content[_TIME])) if len(content) >= _TIME.stop else ""
    return gather([*((name, text_of(content[place])) for name, place in fields.items()), ("time_reference", time)])


def build_bext(tags: Mapping[str, str]) -> Iterator[Item]:
    """Yield a bext chunk if the tags hold a timecode. A zero there would place the take at midnight."""
    if (time := whole_number(tags.get("time_reference", ""))) is None:
        return
    content = bytearray(_HISTORY)
    for name, place in _TEXTS.items():
        size = place.stop - place.start
        content[place] = shortened(tags.get(name, ""), size).ljust(size, b"\0")
    content[_TIME] = time.to_bytes(8, "little")
    yield b"bext", bytes(content) + tags.get("coding_history", "").encode()


def read_cues(points: bytes, notes: Sequence[Item]) -> tuple[Cue, ...]:
    """Parse the `cue ` chunk, with labels and lengths from the items of the `adtl` list."""
    labels = {content[:4]: text_of(content[4:]) for name, content in notes if name == b"labl"}
    lengths = {content[:4]: little(content[4:8]) for name, content in notes if name == b"ltxt"}
    records = [points[at : at + 24] for at in range(4, len(points) - 23, 24)][: little(points[:4])]
    return tuple(Cue(little(each[20:]), labels.get(each[:4], ""), lengths.get(each[:4], 0)) for each in records)


def build_cues(cues: Sequence[Cue]) -> Iterator[Item]:
    points, notes = [], []
    for number, (position, label, length) in enumerate((cue for cue in cues if cue.position < 2**32), 1):
        points.append(struct.pack("<II4s8xI", number, position, b"data", position))
        if label:
            notes.append((b"labl", struct.pack("<I", number) + label.encode() + b"\0"))
        if length:
            notes.append((b"ltxt", struct.pack("<II4s8x", number, length, b"rgn ")))
    if points:
        yield b"cue ", struct.pack("<I", len(points)) + b"".join(points)
    if notes:
        yield b"LIST", b"adtl" + RIFF.pack(notes)
