"""Files of chunks whose header promises more samples than they hold."""

from loudar_jax.audio.metadata import apple, riff
from loudar_jax.audio.metadata.chunks import Order
from loudar_jax.audio.spans import Data, Span

_STREAMED_SIZES = range(0x7F00_0000, 2**32)  # writers that cannot seek back state a size near 2 or 4 GiB
_UNKNOWN_SIZE = 2**62  # or in a field of 64 bits, a huge one
_PADDING = 8  # bytes. Some writers count it, and leave it out


def is_cut_off(data: Data, start: int) -> bool:
    magic, is_wide = data[start : start + 4], True
    if magic in (b"RIFF", b"RF64", b"BW64", b"riff"):
        layout, first, data_size = riff.structure(data, start)
        samples, is_wide = layout.stated(data, first, b"data", data_size), magic != b"RIFF"
    elif magic == b"FORM":
        samples, is_wide = apple.AIFF.stated(data, start + 12, b"SSND"), False
    elif magic == b"caff":
        samples = apple.CAF.stated(data, start + 8, b"data")
    elif magic in (b".snd", b"dns."):
        order: Order = "big" if magic == b".snd" else "little"
        offset, size = (int.from_bytes(data[at : at + 4], order) for at in (start + 4, start + 8))
        samples, is_wide = Span(start + offset, start + offset + size), False
    else:
        return False
    if samples is None or samples.size >= _UNKNOWN_SIZE or (samples.size in _STREAMED_SIZES and not is_wide):
        return False
    return samples.stop - len(data) >= _PADDING
