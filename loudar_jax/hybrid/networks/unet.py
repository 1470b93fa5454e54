"""A small U-Net over time and mel bands. Convolving along frequency lets it serve pitches that it never heard.

A convolution is too narrow to see a harmonic series, so the one that best fits each frame is an input.
"""

from functools import cache, reduce
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from loudar_jax.backend.cpu import pin
from loudar_jax.backend.operations import convolve_trainably, einsum, project
from loudar_jax.codecs import mel
from loudar_jax.codecs.mel import LOG_SCALE, nearness
from loudar_jax.hybrid.networks.cells import Across, Cells, as_cells, dense, fold, unfold
from loudar_jax.models.dit import Block, Linear

PATCH = 4  # bands to a cell at the finest level
TAIL_FRAMES = (2, 8, 32)
NEIGHBOURS = 5  # bands on each side: about the gap between harmonics
KEPT_GAIN = 3.0  # these few weights start at zero in a trained network, and have far to go

Latent = Float[Array, "frames bands"]

_PITCHES = np.geomspace(65, 1100, 196)  # hertz, an eighth of a tone apart
_LOBE_HERTZ, _DRIFT = 14, 0.006  # a partial is as wide as the window makes it, or as a pitch moves within one
_ENVELOPE_BANDS = 9
_DEPTH = 3.5  # under a frame's peak: 45 dB
_SHARPNESS = 4


def _averages(weights: np.ndarray) -> Array:
    return jnp.asarray(weights / weights.sum(axis=-1, keepdims=True), jnp.float32)


def _padded(z: Latent) -> Latent:
    return jnp.pad(z, ((0, -len(z) % 4), (0, 0)), mode="edge")


def _weighed(h: Cells, cues: Cells, name: str) -> Cells:
    """Sum the cues with weights that `h` chooses, so that fine detail need not pass through the features."""
    weighted = dense(h, cues.shape[2], name, starts_at_zero=True) * cues
    return 0.3 * reduce(jnp.add, jnp.split(weighted, cues.shape[2] // PATCH, axis=2))


def _conditioned(h: Cells, kept: Array | None, name: str) -> Cells:
    """Condition `h` on the kinds of effect to keep, by a scale and a shift (FiLM). Keeping none changes nothing."""
    if kept is None:
        return h
    steering = KEPT_GAIN * dense(kept[None, None], 2 * h.shape[2], name, starts_at_zero=True)
    scale, shift = jnp.split(steering, 2, axis=2)
    return h * (1 + jnp.tanh(scale)) + shift


def _contrasts(z: Latent) -> list[Latent]:
    """Input features, slow to learn: each bin against what a tail, distortion or a noise floor would put there."""
    frames, bands = z.shape
    power = jnp.exp(LOG_SCALE * z)
    lag = np.arange(frames)[:, None] - np.arange(frames)[None]
    decays = np.stack([np.where(lag > 0, np.exp(-np.minimum(np.abs(lag) / n, 30)), 0) for n in TAIL_FRAMES])
    tails = einsum("kts,sm->ktm", _averages(decays + 1e-3 * (lag == 0)[None]), power)
    beside = einsum("tn,mn->tm", power, _averages(nearness(bands, NEIGHBOURS + 1)))
    levels = [jnp.log(level) / LOG_SCALE for level in (*tails, beside)]
    before, after = jnp.concatenate([z[:1], z[:-1]]), jnp.concatenate([z[1:], z[-1:]])
    return [*(jnp.tanh(level - z) for level in (*levels, before, after)), jnp.exp(z.min(axis=0, keepdims=True) - z)]


class Convolution(nn.Module):
    """A residual 3 × 3 convolution. If `pooled`, the clip's mean gates its features."""

    pooled: bool = False

    @nn.compact
    def __call__(self, x: Cells) -> Cells:
        features, x = x.shape[-1], pin(x)
        # Stored as a matrix, which is the shape that Muon takes.
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (9 * features, features))
        h = nn.relu(convolve_trainably(x, kernel.reshape(3, 3, features, features)))
        if self.pooled:
            h *= 2 * nn.sigmoid(dense(h.mean(axis=0, keepdims=True), features, "steer"))
        return x + dense(h, features, "mix")


class UNet(nn.Module):
    """Gives the change from a degraded mel latent to the clean one. The sizes are its innermost transformer's."""

    channels: int = 128
    width: int = 128
    depth: int = 2
    heads: int = 2
    precision: str = "float32"
    remat: bool = False
    convolutions: tuple[int, ...] = (1, 2, 2)  # at each level, on the way down and again on the way up
    harmonic: bool = False  # whether it has the cues and layers that span a whole harmonic series

    edge_layers: ClassVar = (
        *("project_in", "project_out", "weigh_cues", "gate", "project_combs", "weigh_combs"),
        *(f"kept_{way}_{level}" for way in ("down", "up") for level in range(3)),
    )
    is_spectral: ClassVar = True  # it is a regressor on mel latents, and nothing else

    @nn.compact
    def __call__(
        self, z: Latent, t: Float[Array, ""] | float, condition: Latent | None = None, kept: Array | None = None
    ) -> Latent:
        """`condition` is the change that EM would make, or zeros. `kept` has a 1 for each kind of effect to leave."""
        frames, z = len(z), _padded(z)
        sizes = self.width // 4, self.width * 3 // 8, self.width * 5 // 8
        spectrum = jnp.log(jnp.exp(LOG_SCALE * z).mean(axis=0, keepdims=True)) / LOG_SCALE
        contrasts = _contrasts(z)
        planes = [z, jnp.broadcast_to(spectrum, z.shape), *(2 * contrast for contrast in contrasts)]
        if condition is not None:
            planes += [2 * _padded(condition), jnp.tanh(8 * _padded(condition))]
        cues = as_cells(planes, PATCH)

        h = dense(cues, sizes[0], "project_in")
        h += self.param("band_embedding", nn.initializers.normal(0.3), (1, *h.shape[1:]))
        if self.harmonic:  # The second comb is of what rises above the tails: the note that is sounding now.
            combs = [likely_comb(z), likely_comb(z - 1.5 * nn.relu(contrasts[1]))]
            h += 2 * dense(as_cells(combs, PATCH), sizes[0], "project_combs", starts_at_zero=True)
        skips = []
        for level, size in enumerate(sizes):
            if level:
                h = dense(fold(h), size, f"block_down_{level}")
            h = _conditioned(h, kept, f"kept_down_{level}")
            for index in range(self.convolutions[level]):
                h = Convolution(pooled=index == 1, name=f"block_encode_{level}_{index}")(h)
            if self.harmonic and level == 1:
                h = Across(3 * self.width // 2, self.precision, name="block_encode_across")(h)
            skips.append(h)

        tokens = Linear(self.width, self.precision, name="block_gather")(h.reshape(len(h), -1))
        block = nn.remat(Block) if self.remat else Block
        for index in range(self.depth):
            tokens = block(self.heads, self.precision, name=f"block_{index}")(tokens)
        tokens = nn.RMSNorm(name="norm")(tokens)
        h += Linear(h[0].size, self.precision, name="block_scatter")(tokens).reshape(h.shape)

        for level in reversed(range(len(sizes))):
            if level < len(sizes) - 1:
                coarse = unfold(dense(h, 4 * sizes[level], f"block_up_{level}"))
                h = skips[level] * (1 + jnp.tanh(coarse[..., ::-1])) + coarse
            h = _conditioned(h, kept, f"kept_up_{level}")
            if self.harmonic and level == 1:
                h = Across(3 * self.width // 2, self.precision, name="block_decode_across")(h)
            for index in range(self.convolutions[level]):
                h = Convolution(pooled=level > 0 and index == 0, name=f"block_decode_{level}_{index}")(h)

        change = dense(h, PATCH, "project_out", starts_at_zero=True) + _weighed(h, cues, "weigh_cues")
        if self.harmonic:  # The pitch is plainer once most of the change is made.
            draft = jax.lax.stop_gradient(z + 0.7 * change.reshape(z.shape))
            change += _weighed(h, as_cells([*combs, likely_comb(draft), ripple(draft)], PATCH), "weigh_combs")
        # One gate for the clip makes it easy to leave a dry one alone. If it could shut, early training would shut it.
        logit = Linear(1, "float32", True, True, name="gate")(tokens.mean(axis=0, keepdims=True))
        gate = 0.55 + 0.45 * nn.soft_sign(0.5 + 0.3 * logit)
        return gate * change.reshape(z.shape)[:frames]


@cache
def _to_ripple() -> np.ndarray:
    nearby = nearness(mel.BANDS, _ENVELOPE_BANDS)
    return (np.eye(mel.BANDS) - nearby / nearby.sum(axis=0)).astype(np.float32)


@cache
def _combs() -> tuple[np.ndarray, np.ndarray]:
    """For each pitch, the ripple of its series, and a filter that looks for it and trusts the low partials most."""
    pitch, hertz, bank = _PITCHES[:, None], mel.BIN_HERTZ, mel.bands_to_bins()
    off, spread = hertz - np.maximum(np.round(hertz / pitch), 1) * pitch, np.hypot(_LOBE_HERTZ, _DRIFT * hertz)
    power = (np.exp(-0.5 * (off / spread) ** 2) * _LOBE_HERTZ / spread) @ bank.T / bank.sum(axis=1)
    combs = np.log(power + 0.01) / mel.LOG_SCALE @ _to_ripple()
    filters = combs / np.sqrt(1 + mel.BAND_HERTZ / 800)
    return combs.astype(np.float32), (filters.T / np.linalg.norm(filters, axis=1)).astype(np.float32)


def ripple(z: Array) -> Array:
    """A latent without its spectral envelope."""
    return project(z, jnp.asarray(_to_ripple()))


def likely_comb(z: Array) -> Array:
    """The ripple that each frame's likeliest pitches would give. It fades where no pitch stands out."""
    combs, filters = map(jnp.asarray, _combs())
    fit = project(ripple(jnp.maximum(z, z.max(axis=1, keepdims=True) - _DEPTH)), filters)
    fit = jnp.pad(fit, ((1, 1), (0, 0)), mode="edge")
    return project(jax.nn.softmax(_SHARPNESS * (fit[1:-1] / 2 + (fit[2:] + fit[:-2]) / 4)), combs)
