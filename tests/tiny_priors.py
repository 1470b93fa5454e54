"""Priors with random weights and short segments. Equal settings share one compilation across the tests."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from loudar_jax.codecs import mel
from loudar_jax.hybrid.restorers.paper import ByCodec
from loudar_jax.priors.parsing import adjusted, parse
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.recipes import new_spec, with_refiner
from loudar_jax.sampling.loop import Fit
from tests.tiny_m2l import tiny_m2l


def tiny_prior(codec="mel", kind="diffusion", steps=2):
    own = {"architecture": "autoencoder"} if kind == "codec" else {}
    network = {"width": 32, "depth": 1, "heads": 1, "frames": 32, **own}
    spec = new_spec(kind=kind, codec=codec, network=network)
    if kind == "hybrid":
        spec = with_refiner(spec, {"architecture": "unet", **network})
    spec["precision"] = "float32"
    spec["repair"] = spec["repair"] and dict.fromkeys(spec["repair"], False)  # slow to compile, and tested apart
    spec["segment"] = (
        {"frames": 32, "context": 6, "fade": 4} if codec == "mel" else {"frames": 8, "context": 1, "fade": 1}
    )
    spec["sampler"].update({name: value for name, value in {"steps": steps}.items() if name in spec["sampler"]})
    rng = np.random.default_rng(0)
    weights = jax.tree.map(lambda leaf: 0.05 * rng.standard_normal(leaf.shape, np.float32), parse(spec).weight_shapes())
    return Prior(adjusted(parse(spec), {}), weights, mel.MelCodec() if codec == "mel" else tiny_m2l())


@struct.dataclass
class _Halver(ByCodec):
    scheme = None

    def estimate(self, key, z_y, operator_params, valid):
        return Fit(z_y + 2 * np.log(0.5) / mel.LOG_SCALE, valid.sum(), jnp.zeros_like(z_y), None)


@struct.dataclass(eq=False)
class Halving(Prior):
    """A mel prior with a known answer: half the amplitude. Its operator_params count the valid frames."""

    restorer = _Halver()


def snr_db(reference, other):
    reference, other = np.asarray(reference, np.float64), np.asarray(other, np.float64)
    return 10 * np.log10(np.sum(reference**2) / (np.sum((other - reference) ** 2) + 1e-300))


def voice(seconds, rate=48_000, seed=0):
    """Pulsing partials under 3 kHz over a little noise, with no digital silence."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * rate)) / rate
    pitch = rng.uniform(180, 300)
    tone = sum(np.sin(2 * np.pi * pitch * partial * time) / partial for partial in range(1, 9))
    return (0.05 * tone * (1.1 + np.sin(20 * time)) + 1e-4 * rng.standard_normal(len(time))).astype(np.float32)
