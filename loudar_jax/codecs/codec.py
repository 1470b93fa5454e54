"""What the rest of the package needs from a codec."""

from typing import Protocol

from jax import Array
from jax.typing import ArrayLike


class Codec(Protocol):
    """A pytree, so that its weights pass through `jit` as arguments."""

    @property
    def name(self) -> str: ...

    @property
    def channels(self) -> int: ...

    @property
    def hop(self) -> int:
        """Samples between latent frames."""

    def samples_for(self, frames: int) -> int:
        """The input length that encodes to exactly `frames` frames."""

    def encode(self, mono: ArrayLike, /) -> Array:
        """(samples,) to (frames, channels)."""

    def decode(self, z: Array, key: Array, reference: ArrayLike | None = None) -> Array:
        """(frames, channels) to (samples,). `reference` is the recording behind `z`, and gives the length."""
