"""An operator with nothing to fit, made from the true effect."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.operators.operator import Operator

_FIRST_ROUNDS, _ROUNDS = 32, 3  # of the search for the dry level: once for the recording, and then from there
_QUIET = 1e-4  # of the loudest frame's power. Frames under it have little say in that level


def known(effect: Callable[[Array], Array], codec: Codec, recording: ArrayLike) -> Operator:
    """The operator `g(z) = z + E(effect(D(z))) − E(D(z))`, in which the codec's own error cancels.

    A latent does not say how loud the dry sound was, which matters to an effect such as clipping. So `D(z)` is
    brought to the level at which the effect's output follows the recording's loudness.

    Args:
        effect: A differentiable JAX function from the dry waveform to the recording, both (samples,).
        codec: The prior's.
        recording: The mono audio that `z_y` was encoded from.
    """
    recording = jnp.asarray(recording, jnp.float32)
    if recording.ndim != 1:
        raise UsageError(f"recording: expected one channel, (samples,), got {recording.shape}. Use jax.vmap for more.")
    if (shape := jax.eval_shape(effect, recording).shape) != recording.shape:
        raise UsageError(f"effect: gives {shape} for {recording.shape}. Cut its output to the length of its input.")

    def powers(audio: Array) -> Array:
        return jnp.mean(jnp.pad(audio, (0, -len(audio) % codec.hop)).reshape(-1, codec.hop) ** 2, axis=1)

    heard = powers(recording)
    floor = _QUIET * heard.max() + 1e-30

    def closer(gain: Array, dry: Array) -> Array:
        return gain * jnp.exp(jnp.mean(jnp.log((heard + floor) / (powers(effect(gain * dry)) + floor))) / 2)

    first_gain = jax.lax.fori_loop(0, _FIRST_ROUNDS, lambda _, gain: closer(gain, recording), jnp.ones(()))

    def apply(params: Any, z: Array) -> Array:
        dry, gain = codec.decode(z, jax.random.key(0), recording), first_gain
        for _ in range(_ROUNDS):
            gain = closer(gain, dry)
        return z + codec.encode(effect(jax.lax.stop_gradient(gain) * dry)) - codec.encode(dry)

    return Operator(lambda key, z_y: (), apply)
