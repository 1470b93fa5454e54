"""The network that reads a recording's mel latent beside EM's answer, and gives the change that makes it dry."""

from functools import reduce

import flax.linen as nn
import jax.numpy as jnp

from loudar_jax.codecs.mel import LOG_SCALE
from loudar_jax.models.cells import Mix, dense, fold, unfold
from loudar_jax.models.dit import Block, Linear
from loudar_jax.models.unet import Latent, contrasts

PATCH = 4  # bands to a cell at the finest level


def _in_patches(planes: list[Latent]) -> jnp.ndarray:
    return jnp.concatenate([plane.reshape(len(plane), -1, PATCH) for plane in planes], axis=2)


def _cues(z: Latent) -> list[Latent]:
    """Beside the local contrasts, each bin against its band over the clip and against its frame."""
    power = jnp.exp(LOG_SCALE * z)
    band, frame = (jnp.log(power.mean(axis=axis, keepdims=True)) / LOG_SCALE for axis in (0, 1))
    return [z, *(jnp.broadcast_to(level, z.shape) for level in (band, frame)), *(2 * each for each in contrasts(z))]


class Judge(nn.Module):
    """A U-Net, so that it serves pitches that it never heard, around a transformer of the given sizes."""

    width: int = 256
    depth: int = 3
    heads: int = 4
    precision: str = "float32"
    remat: bool = False

    @nn.compact
    def __call__(self, z: Latent, blind: Latent) -> Latent:
        """`blind` is the change that EM would make, or zeros where EM has not run."""
        frames, precision = len(z), self.precision
        z, blind = (jnp.pad(x, ((0, -frames % 4), (0, 0)), mode="edge") for x in (z, blind))
        sizes = self.width * 3 // 16, self.width * 3 // 8, self.width * 5 // 8
        cues, answer = _in_patches(_cues(z)), _in_patches([2 * blind, jnp.tanh(8 * blind)])

        h = 2 * dense(cues, sizes[0], "project_in") + dense(answer, sizes[0], "answer_in", starts_at_zero=True)
        h += self.param("band_embedding", nn.initializers.normal(0.3), (1, *h.shape[1:]))
        skips = []
        for level, size in enumerate(sizes):
            if level:
                h = 1.7 * dense(fold(h), size, f"block_down_{level}", precision)
            for index in range(2 if level else 1):
                h = Mix(precision, 1 + index, steered=index == 1, name=f"block_encode_{level}_{index}")(h)
            skips.append(h)

        tokens = Linear(self.width, precision, name="block_gather")(h.reshape(len(h), -1))
        block = nn.remat(Block) if self.remat else Block
        for index in range(self.depth):
            tokens = block(self.heads, precision, name=f"block_{index}")(tokens)
        tokens = nn.RMSNorm(name="norm")(tokens)
        h += Linear(h[0].size, precision, name="block_scatter")(tokens).reshape(h.shape)

        for level in reversed(range(len(sizes))):
            if level < len(sizes) - 1:
                coarse = unfold(dense(h, 4 * sizes[level], f"block_up_{level}", precision))
                h = skips[level] * (1 + nn.soft_sign(coarse[..., ::-1])) + coarse
            for index in range(2 if level else 1):
                first = level > 0 and index == 0
                h = Mix(precision, 1 + 2 * first, steered=first, name=f"block_decode_{level}_{index}")(h)

        # A gain, and a weight on each cue and on EM's answer: fine detail then need not pass through the features.
        weighed = jnp.concatenate([jnp.ones_like(cues[..., :PATCH]), cues, answer], axis=2)
        terms = dense(h, weighed.shape[2], "project_out", starts_at_zero=True) * weighed
        change = 0.15 * reduce(jnp.add, jnp.split(terms, weighed.shape[2] // PATCH, axis=2))
        # One gate for the clip makes it easy to leave a dry one alone. If it could shut, early training would shut it.
        logit = Linear(1, "float32", True, True, name="gate")(tokens.mean(axis=0, keepdims=True))
        return (1.05 + 0.95 * nn.soft_sign(0.3 * logit)) * change.reshape(z.shape)[:frames]
