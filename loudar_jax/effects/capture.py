"""Play audio through a Neural Amp Modeler capture. The only effect that needs JAX, so others import it late."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.effects.nam_file import Capture, Filter, Stack, Wiring
from loudar_jax.errors import LoudarError

BLOCK = 4096  # a layer's activations then stay in a core's own cache

_ACTIVATIONS: dict[str, Callable[[jax.Array, float], jax.Array]] = {
    "Tanh": lambda x, slope: jnp.tanh(x),
    "ReLU": lambda x, slope: jax.nn.relu(x),
    "LeakyReLU": jax.nn.leaky_relu,
    "Sigmoid": lambda x, slope: jax.nn.sigmoid(x),
    "Hardtanh": lambda x, slope: jax.nn.hard_tanh(x),
    "Softsign": lambda x, slope: jax.nn.soft_sign(x),
}


def play(capture: Capture, mono: np.ndarray, rate: float) -> np.ndarray:
    """Run mono audio through a capture, from its idle state. Keeps the length, and applies no gain of its own."""
    if np.ndim(mono) != 1:
        raise ValueError(f"play takes one channel, of shape (samples,), not {np.shape(mono)}.")
    if not len(mono):
        return np.zeros(0, np.float32)
    # The margin lets the way back end on real output, where the two roundings of the length would come short.
    audio = resample(mono if rate == capture.rate else np.pad(mono, (0, 64)), rate, capture.rate)
    wet = _stream(capture, audio)
    if not np.isfinite(wet).all() and np.isfinite(audio).all():
        raise LoudarError(f"{capture.path}: its output overflows, so its weights are damaged. Download it again.")
    return fit_length(resample(wet, capture.rate, rate), len(mono))


def _stream(capture: Capture, audio: np.ndarray) -> np.ndarray:
    stacks = jax.device_put(capture.stacks)
    past = jax.device_put(list(_empty_past(capture)))
    # With its biases a network at rest holds no zeros, so it first hears as much silence as it remembers.
    idle = capture.memory
    blocks = fit_length(np.pad(audio, (idle, 0)), -(-(idle + len(audio)) // BLOCK) * BLOCK).reshape(-1, BLOCK)
    for block in blocks:
        past, block[:] = _block(capture.wiring, stacks, past, block)
    return blocks.reshape(-1)[idle : idle + len(audio)] * np.float32(capture.scale)


def _empty_past(capture: Capture) -> Iterator[np.ndarray]:
    """The earlier inputs of each filter that has a memory, in the order in which `_block` meets them."""
    for stack, wiring in zip(capture.stacks, capture.wiring, strict=True):
        dilated = [(layer.dilated, wires.dilation) for layer, wires in zip(stack.layers, wiring, strict=True)]
        for (taps, _), dilation in [*dilated, (stack.head, 1)]:
            yield np.zeros((taps.shape[2], (len(taps) - 1) * dilation), np.float32)


@partial(jax.jit, static_argnums=0)
def _block(
    wiring: tuple[tuple[Wiring, ...], ...], stacks: tuple[Stack, ...], past: list[jax.Array], block: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    """Run one block. Signals are (channels, samples), since only the time axis can fill a vector register."""
    earlier, present = iter(past), []

    def remembering(weights: Filter, signal: jax.Array, dilation: int = 1) -> jax.Array:
        extended = jnp.concatenate([next(earlier), signal], axis=1)
        present.append(extended[:, BLOCK:])
        return _convolve(weights, extended, dilation)

    dry = hidden = block[None]
    head = jnp.zeros_like(dry)
    for stack, stack_wiring in zip(stacks, wiring, strict=True):
        hidden = _convolve(stack.entry, hidden)
        for layer, wires in zip(stack.layers, stack_wiring, strict=True):
            inner = remembering(layer.dilated, hidden, wires.dilation) + _convolve(layer.mix_in, dry)
            width = len(hidden)
            active = _ACTIVATIONS[wires.activation](inner[:width], wires.negative_slope)
            if len(inner) > width:
                active *= jax.nn.sigmoid(inner[width:])
            head += active
            hidden += _convolve(layer.residual, active)
        head = remembering(stack.head, head)
    return present, head[0]


def _convolve(weights: Filter, signal: jax.Array, dilation: int = 1) -> jax.Array:
    """One product for all taps, then shifted sums: on a CPU, faster than a convolution or a product a tap."""
    kernel, outputs, inputs = weights.taps.shape
    matrix = weights.taps.reshape(kernel * outputs, inputs)
    products = matrix * signal if inputs == 1 else jnp.matmul(matrix, signal, precision="highest")
    shifted = (products[tap * outputs : (tap + 1) * outputs, tap * dilation :][:, :BLOCK] for tap in range(kernel))
    return sum(shifted, jnp.asarray(weights.bias))
