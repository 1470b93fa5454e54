"""What the rest of the package needs from a codec."""

from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.errors import UsageError


class Codec(struct.PyTreeNode):
    """A frozen dataclass and a pytree, so that its weights pass through `jit` as arguments.

    A subclass gives `name`, `channels`, `hop`, `samples_for`, `encode` and `decode`. The rest suits a codec that
    generates a waveform from its latent, and may be overridden.
    """

    if TYPE_CHECKING:  # each may be a constant, a field or a property

        @property
        def name(self) -> str: ...

        @property
        def channels(self) -> int: ...

        @property
        def hop(self) -> int:
            """Samples between latent frames."""

    sample_rate: ClassVar[int] = 48_000  # at which a new prior feeds it
    keeps_phase: ClassVar[bool] = False  # it decodes by filtering the recording, whose channels can then share a latent
    is_cheap: ClassVar[bool] = True  # enough to encode each training example afresh, and to run once on every core
    slack: ClassVar[int] = 0  # samples past `samples_for` that it would drop anyway
    margin: ClassVar[int] = 0  # frames at each end that hear the cut, and that `encode_excerpt` drops

    def samples_for(self, frames: int) -> int:
        """The input length that encodes to exactly `frames` frames."""
        raise NotImplementedError

    def encode(self, mono: ArrayLike, /) -> Array:
        """(samples,) to (frames, channels)."""
        raise NotImplementedError

    def decode(self, z: Array, key: Array, reference: ArrayLike | None = None) -> Array:
        """(frames, channels) to (samples,). `reference` is the recording behind `z`, and gives the length.

        With a reference, this is how `loudar restore` decodes. A codec that `keeps_phase` then filters the reference,
        and gives it back unchanged for its own latent.
        """
        raise NotImplementedError

    def fill(self, z: Array, key: Array, reference: ArrayLike, valid: ArrayLike) -> Array:
        """The mono `reference`, with sound made from `z` alone in the frames where `valid` is 0.

        Filtering cannot fill a gap, as it holds nothing to filter. Each join is a fade of one frame.
        """
        reference, valid = jnp.asarray(reference, jnp.float32), jnp.asarray(valid, jnp.float32)
        if reference.ndim != 1 or valid.shape != z.shape[:1]:
            wanted = f"a reference of (samples,) and a mask over the {len(z)} frames"
            raise UsageError(f"fill: expected {wanted}, got {reference.shape} and {valid.shape}.")
        made = self.decode(z, key)[: len(reference)]
        made = jnp.pad(made, (0, len(reference) - len(made)))
        kept = jnp.interp(jnp.arange(len(reference)) / self.hop, jnp.arange(len(z)), valid)
        gain = jnp.linalg.norm(kept * reference) / jnp.maximum(jnp.linalg.norm(kept * made), 1e-20)
        return jnp.sqrt(kept) * reference + jnp.sqrt(1 - kept) * gain * made  # their phases differ, so powers add

    def with_precision(self, precision: str) -> Self:
        return self

    def encode_excerpt(self, mono: Array, level: float) -> Array:
        """Encode a training crop from a take whose loudest 400 ms have an RMS of `level`."""
        return self.encode(mono)

    def encode_segment(self, audio: Array, min_level: Array) -> Array:
        """Encode a segment to restore: (samples, channels), with one channel unless the codec `keeps_phase`.

        A codec that levels its input takes it as no quieter than a mean square of `min_level`.
        """
        return self.encode(audio[:, 0])

    def decode_segment(self, audio: Array, z_y: Array, change: Array, key: Array) -> Array:
        """Decode `z_y + change` to audio of the segment's shape."""
        return self.decode(z_y + change, key, reference=audio[:, 0])[:, None]


def change_from(z_y: Array, z: Array) -> Array:
    """`z − z_y`, where `z_y` is the latent of the reference that `z` is decoded with."""
    if jnp.shape(z) != z_y.shape:
        raise UsageError(f"decode: the reference's latent is {z_y.shape}, but z is {jnp.shape(z)}. Give z's own audio.")
    return z - z_y
