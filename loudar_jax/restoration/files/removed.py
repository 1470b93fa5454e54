"""What was taken away: the input, less the output as it was written, so that the two files add up exactly."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile as sf

from loudar_jax.audio.formats import choose_encoding
from loudar_jax.audio.info import AudioInfo
from loudar_jax.audio.metadata.model import Metadata
from loudar_jax.audio.reading import read_blocks
from loudar_jax.audio.writing import write_stream
from loudar_jax.restoration.take.segments import in_even_blocks


def write_removed(
    path: Path,
    whole: Callable[[], Iterable[np.ndarray]],
    output: Path,
    info: AudioInfo,
    metadata: Metadata,
    overwrite: bool,
) -> float:
    """`whole` gives the input at the output's rate and channels. Returns the gain, as `write_stream` does."""

    def blocks() -> Iterator[np.ndarray]:
        streams = (in_even_blocks(each, info.frames) for each in (whole(), read_blocks(output)))
        return (before - after for before, after in zip(*streams, strict=True))

    encoding = choose_encoding(path, info.encoding)
    if sf.check_format(encoding.container, "FLOAT") and any(np.abs(block).max() >= 1 for block in blocks()):
        encoding = encoding._replace(subtype="FLOAT")
    return write_stream(path, blocks(), info._replace(encoding=encoding), metadata, overwrite)
