"""The dimensions of an M2L autoencoder. The defaults are those of every released one."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

_MAX_COUNT, _MAX_SIZE = 32, 2**14


@dataclass(frozen=True)
class Sizes:
    stft_hop: int = 512
    base_width: int = 64
    # One entry for each level of resolution, finest first.
    multipliers: tuple[int, ...] = (1, 2, 4, 4, 4)
    pyramid_blocks: tuple[int, ...] = (1, 1, 1, 1, 1)
    pyramid_attention: tuple[int, ...] = (0, 0, 1, 1, 1)
    unet_blocks: tuple[int, ...] = (2, 2, 2, 2, 2)
    unet_attention: tuple[int, ...] = (0, 0, 1, 1, 1)
    # One entry for each step between levels: 1 divides frequency by four, 0 halves both axes.
    frequency_only: tuple[int, ...] = (1, 0, 0, 0)
    bottleneck_width: int = 512
    bottleneck_blocks: int = 4
    latent_channels: int = 64
    embedding_width: int = 256

    def __post_init__(self) -> None:
        per_level = self.pyramid_blocks, self.pyramid_attention, self.unet_blocks, self.unet_attention
        if {len(entries) for entries in per_level} | {len(self.frequency_only) + 1} != {len(self.multipliers)}:
            raise ValueError("the lists of sizes disagree on the number of levels")
        if min(self.stft_hop, self.latent_channels, *self.pyramid_blocks, *self.unet_blocks) < 1:
            raise ValueError("sizes must be positive")
        if any(width < 4 or width % 4 or width % norm_groups(width) for width in (*self.widths, self.bottleneck_width)):
            raise ValueError("widths must be multiples of 4, and from 128 on of 32")
        if self.embedding_width < 4 or self.embedding_width % 2:
            raise ValueError("the embedding's width must be even and at least 4")
        if self.bins % self._reduction(axis=1):
            raise ValueError(f"{self.bins} frequency bins cannot be divided over these levels")

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(self.base_width * multiplier for multiplier in self.multipliers)

    @property
    def strides(self) -> tuple[tuple[int, int], ...]:
        """The (time, frequency) factors from each level to the next."""
        return tuple((1, 4) if only else (2, 2) for only in self.frequency_only)

    @property
    def bins(self) -> int:
        return 2 * self.stft_hop

    @property
    def coarsest_bins(self) -> int:
        return self.bins // self._reduction(axis=1)

    @property
    def spectra_per_frame(self) -> int:
        return self._reduction(axis=0)

    def _reduction(self, axis: int) -> int:
        return math.prod(stride[axis] for stride in self.strides)


def norm_groups(width: int) -> int:
    return min(width // 4, 32)


def sizes_from(plain: Mapping[str, Any]) -> Sizes:
    """Check and convert sizes that were read from a file. Raises ValueError if they describe no autoencoder."""
    defaults = asdict(Sizes())
    sizes: dict[str, Any] = {}
    for name, value in plain.items():
        is_list = isinstance(defaults.get(name), tuple)
        numbers, limit = (value, _MAX_COUNT) if is_list else ([value], _MAX_COUNT if "blocks" in name else _MAX_SIZE)
        valid = isinstance(numbers, list | tuple) and all(isinstance(n, int) and 0 <= n <= limit for n in numbers)
        if name not in defaults or not valid:
            raise ValueError(f"{name} is unknown, malformed or too large")
        sizes[name] = tuple(value) if is_list else value
    return Sizes(**sizes)
