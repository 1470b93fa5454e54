"""Decode with libsndfile, which reads the length from the header and can seek to a sample."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile as sf

from loudar_jax.audio.decoding.parts import Part
from loudar_jax.audio.formats import AudioInfo, Encoding
from loudar_jax.audio.spans import Excerpt, Span
from loudar_jax.errors import LoudarError

_BLOCK = 1 << 16
_UNKNOWN_LENGTH = 1 << 62


@contextmanager
def _sound_file(path: Path, span: Span) -> Iterator[sf.SoundFile]:
    # By descriptor or with no name, so that neither the extension nor the name's encoding plays a part.
    if span == (0, path.stat().st_size):
        with path.open("rb") as file, sf.SoundFile(os.dup(file.fileno())) as sound:
            yield sound
    else:
        with Excerpt(path, span) as excerpt:
            excerpt.name = ""
            with sf.SoundFile(excerpt) as sound:
                yield sound


def probe(path: Path, span: Span) -> Part | None:
    """Read the header. None where libsndfile cannot read the file, or would misjudge its length."""
    with Excerpt(path, span) as excerpt:
        if excerpt.read(1) == b"\xff":  # its MP3 decoder would complain on stderr
            return None
    try:
        with _sound_file(path, span) as sound:
            if not 0 < sound.frames < _UNKNOWN_LENGTH or sound.subtype.startswith("MPEG") or not sound.seekable():
                return None
            encoding = Encoding(sound.format, sound.subtype)
            info = AudioInfo(sound.samplerate, sound.channels, sound.frames, encoding)
            return Part(span, info)
    except sf.SoundFileError:
        return None


def decode(path: Path, part: Part, start: int, stop: int) -> Iterator[np.ndarray]:
    try:
        with _sound_file(path, part.span) as sound:
            sound.seek(start)
            for position in range(start, stop, _BLOCK):
                yield sound.read(min(_BLOCK, stop - position), dtype="float32", always_2d=True)
    except (sf.SoundFileError, OSError) as error:
        raise LoudarError(f"{path}: is damaged, and cannot be decoded to its end. Export it again.") from error
