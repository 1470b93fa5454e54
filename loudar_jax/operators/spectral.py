"""An operator on mel latents, made of a few physical effects in the power domain.

The chain is EQ, compression, broadband spread (distortion), echoes, reverb and a noise floor. Parameters are
logarithms or logits that start at 0 or near it, so that one learning rate suits them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.codecs import mel
from loudar_jax.codecs.mel import triangles
from loudar_jax.errors import UsageError
from loudar_jax.operators.operator import Operator, delay

Params = dict[str, Array]

KNOTS = 8  # smooth curves over the bands are interpolated between this many values
FIRST_ECHO, LAST_ECHO = 4, 96  # frames: 64 ms to 1.5 s
TAIL_DOUBLINGS = 8  # the reverb lasts 2**8 frames, 4 s
FRAME_SECONDS = mel.HOP / mel.RATE
DB = 10 / np.log(10)  # per unit of log power

_codec = mel.MelCodec()
_KNOTS_TO_BANDS = triangles(np.arange(mel.BANDS), np.linspace(0, mel.BANDS - 1, KNOTS))
_WHITE = (np.gradient(mel.BAND_HERTZ) / np.median(np.gradient(mel.BAND_HERTZ))).astype(np.float32)


class Effects(NamedTuple):
    """The parameters in physical terms. Levels are power ratios."""

    eq: Array  # (bands,)
    compression: Array  # the share of a frame's level in dB that is taken off
    spread: Array  # (bands,): power added to each band of a loud frame
    knee: Array  # the frame power under which the spread follows it: high for clipping, low for quantisation
    echoes: Array  # (lags,)
    echo_colour: Array  # (bands,)
    reverb: Array  # (bands,): the tail's energy over the direct sound's
    decay: Array  # (bands,): the tail's power ratio from frame to frame
    noise: Array  # (bands,)


def _curve(knots: Array) -> Array:
    return einsum("k,km->m", knots, jnp.asarray(_KNOTS_TO_BANDS))


def _effects(params: Params) -> Effects:
    def curve(name: str) -> Array:
        return params[name] + _curve(params[f"{name}_shape"])

    return Effects(
        eq=jnp.exp(_curve(params["eq_shape"])),
        compression=0.1 * params["compression"],
        spread=jnp.exp(2 * curve("spread") - 11) * _WHITE,
        knee=jnp.exp(2 * params["knee"] - 5),
        echoes=jnp.exp(2 * params["echoes"] - 7),
        echo_colour=jnp.exp(_curve(params["echo_shape"])),
        reverb=jnp.exp(curve("reverb")),
        decay=jnp.exp(-jnp.exp(-curve("decay") - 1.8)),
        noise=jnp.exp(2 * curve("noise") - 16),
    )


def _echo(power: Array, taps: Array) -> Array:
    """Convolve every band with the taps, as a banded matrix. An FFT's rounding would drown the quiet frames."""
    frames, block = len(power), LAST_ECHO
    kernel = jnp.concatenate([taps[::-1], jnp.zeros(FIRST_ECHO + block)])
    # Rows one shorter than the kernel's period shift it by one each: a Toeplitz matrix without a gather.
    matrix = jnp.tile(kernel, block)[: block * 2 * block].reshape(block, 2 * block)
    blocks = jnp.pad(power, ((block, -frames % block), (0, 0))).reshape(-1, block, mel.BANDS)
    history = jnp.concatenate([blocks[:-1], blocks[1:]], axis=1)
    return einsum("ts,bsm->btm", matrix, history).reshape(-1, mel.BANDS)[:frames]


@jax.custom_jvp
def _accumulate(power: Array, decay: Array) -> Array:
    """`y[t] = power[t] + decay·y[t − 1]`, built by doubling its memory."""
    for doubling in range(TAIL_DOUBLINGS):
        power, decay = power + decay[None] * delay(power, 2**doubling), decay**2
    return power


@_accumulate.defjvp
def _accumulate_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The recursion's own derivative. Differentiating each doubling would sum over the frames eight times.
    (power, decay), (power_tangent, decay_tangent) = primals, tangents
    y = _accumulate(power, decay)
    source = power_tangent + decay_tangent[None] * delay(y, 1)
    return y, _accumulate.fun(source, decay)


def spectral(eq_penalty: float = 3000.0, compression_penalty: float = 300.0, shape_penalty: float = 100.0) -> Operator:
    """The operator for mel latents. The penalties hold the EQ flat, the compression low, and other effects even.

    A small prior takes any unfamiliar timbre for EQ, and any even singing for compression. There is no free gain, so
    the direct sound keeps its level from one segment to the next. The reverb starts as loud as the direct sound:
    one that starts small never grows, because ẑ0 takes in the tail first.
    """

    def init(key: Array, z_y: Array) -> Params:
        curves = ("spread", "reverb", "decay", "noise")
        return {
            **{name: jnp.zeros(()) for name in (*curves, "compression", "knee")},
            **{f"{name}_shape": jnp.zeros(KNOTS) for name in (*curves, "eq", "echo")},
            "echoes": jnp.zeros(LAST_ECHO - FIRST_ECHO + 1),
        }

    def apply(params: Params, z: Array) -> Array:
        effects = _effects(params)
        if z.shape[1] != mel.BANDS:
            raise UsageError("operator.name: spectral works on the mel codec's latents alone. Use low_rank.")
        z = jnp.minimum(z, 6.0)  # an early estimate can be wild enough to overflow
        dry = _codec.to_power(z)
        power = dry * effects.eq[None]
        power *= (power.sum(axis=1, keepdims=True) + 1e-3) ** -effects.compression
        loudness = power.sum(axis=1, keepdims=True)
        power += loudness / (loudness + effects.knee) * effects.spread[None]
        power += _echo(power, effects.echoes) * effects.echo_colour[None]
        tail = _accumulate(delay(power, 1), effects.decay)
        power += tail * (effects.reverb * (1 - effects.decay))[None] + effects.noise[None]
        return _codec.to_latent(power) + z - _codec.to_latent(dry)  # the last terms keep a gradient under the floor

    def penalty(params: Params) -> Array:
        shapes = jnp.stack([params[f"{name}_shape"] for name in ("spread", "reverb", "decay", "echo")])
        eq, compression = jnp.sum(params["eq_shape"] ** 2), params["compression"] ** 2
        return eq_penalty * eq + compression_penalty * compression + shape_penalty * jnp.sum(shapes**2)

    return Operator(init, apply, penalty)


def is_spectral(params: Any) -> bool:
    """Whether `params` are this operator's, and so can be described."""
    return isinstance(params, dict) and params.keys() == spectral().init(jnp.zeros(()), jnp.zeros(())).keys()


def describe(params: Params) -> dict[str, Any]:
    """A fit in physical units. Curves run over `hertz`, and `echo_db` over `echo_seconds`."""
    effects = jax.tree.map(np.asarray, _effects(params))
    return {
        "hertz": mel.BAND_HERTZ,
        "eq_db": DB * np.log(effects.eq),
        "compression_ratio": float(1 / (1 - min(effects.compression, 0.95))),
        "spread_db": DB * np.log(effects.spread),
        "reverb_db": DB * np.log(effects.reverb),
        "decay_seconds": -60 * FRAME_SECONDS / (DB * np.log(np.clip(effects.decay, 1e-20, 1 - 1e-6))),
        "echo_seconds": np.arange(FIRST_ECHO, LAST_ECHO + 1) * FRAME_SECONDS,
        "echo_db": DB * np.log(effects.echoes * effects.echo_colour.mean()),
        "noise_db": DB * np.log(effects.noise),
    }
