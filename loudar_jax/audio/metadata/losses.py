"""Name what an output has not kept of its input's metadata, by reading it back."""

from collections.abc import Iterator, Sequence

from loudar_jax.audio.metadata.model import Cue, Metadata

_PROSE = ("comment", "description")  # Programs write either for the other.
_PLAIN_MASKS = (None, 0, 3, 4)  # none, stereo and mono, which need no saying


def losses(wanted: Metadata, written: Metadata, rate: int) -> Iterator[str]:
    prose = "\n".join(written.tags.get(name, "") for name in _PROSE)
    for name, value in wanted.tags.items():
        if name == "creation_time" and name in written.tags:  # FFmpeg spells it in its own way
            continue
        if value not in (prose if name in _PROSE else written.tags.get(name, "")):
            yield "timecode" if name == "time_reference" else f"tag {name}"
        elif "\ufffd" in value and not wanted.items_of(written.family):
            yield f"letters of the tag {name} that are not UTF-8"
    if not _agree(wanted.cues, written.cues, rate):
        yield "cue points"
    elif any(cue.length for cue in wanted.cues) and not any(cue.length for cue in written.cues):
        yield "lengths of regions"
    if set(wanted.pictures) - set(written.pictures):
        yield "further pictures" if written.pictures else "pictures"
    if wanted.channel_mask not in (*_PLAIN_MASKS, written.channel_mask):
        yield "channel mask"
    yield from (f"chunk {name.strip()}" for name in dict.fromkeys(wanted.unknown) if name not in written.unknown)
    yield from (
        f"ID3 frame {name.decode()}" for name in dict(wanted.id3_frames) if name not in dict(written.id3_frames)
    )


def _agree(wanted: Sequence[Cue], written: Sequence[Cue], rate: int) -> bool:
    """Whether all are there, to the millisecond that chapters are rounded to."""
    pairs = zip(sorted(wanted), sorted(written), strict=False)
    is_close = all(a.label == b.label and abs(a.position - b.position) <= rate / 1000 for a, b in pairs)
    return is_close and len(written) >= len(wanted)
