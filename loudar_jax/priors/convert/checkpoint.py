"""Make a prior folder from a PyTorch checkpoint.

What a state dict does not record is found by trying each possibility on a known latent.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.audio.samples import loudest_rms
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import TIME_INPUTS
from loudar_jax.priors.codecs import load_codec
from loudar_jax.priors.convert.m2l_release import RELEASES
from loudar_jax.priors.convert.stable_audio import ImportedDiT, read_dit
from loudar_jax.priors.downloads import UnavailableError
from loudar_jax.priors.folder import holds_prior, write_prior
from loudar_jax.priors.kinds import Spec
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.recipes import new_spec
from loudar_jax.priors.spec import Network
from loudar_jax.settings import Settings, check_choice, override
from loudar_jax.storage.digests import sha256_of

PHRASE_SAMPLES = 2**17  # 2.7 s at 48 kHz
SIGMAS = (0.2, 0.7, 2.0, 6.0)
CLEARLY_BETTER = 0.9

AUTHORS_SHA256 = "d86e08bbb94bb12cef0b907dd7f3fd67ba112cc463c8ee0e964855155985c297"

# A value of 0 or "" is found from the checkpoint.
DEFAULTS = {"codec": "m2l", "recipe": "", "sample_rate": 48_000, "frames": 128, "heads": 0, "sign": 0, "time_input": ""}


class Reading(NamedTuple):
    """One interpretation of a network's weights: the settings that a state dict does not record."""

    heads: int
    sign: int
    time_input: str

    def __str__(self) -> str:
        return f"heads={self.heads} sign={self.sign:+d} time_input={self.time_input}"


def possible_readings(heads: Sequence[int], sign: int | None, time_input: str | None) -> list[Reading]:
    """Every reading that agrees with what is given, ours first."""
    signs, times = [sign] if sign else [-1, 1], [time_input] if time_input else list(TIME_INPUTS)
    return [Reading(*choice) for choice in itertools.product(heads, signs, times)]


def phrase_latent(codec: Codec, rate: int, level_db: float) -> Array:
    phrase = sung_phrase(PHRASE_SAMPLES / rate, rate)
    return codec.encode(phrase * (10 ** (level_db / 20) / loudest_rms(phrase, rate)))


def denoising_errors(dit: ImportedDiT, readings: Sequence[Reading], z0: Array) -> dict[Reading, float]:
    """The squared error of each reading's estimate of `z0`, over that of a network that always answers zero.

    Errors are divided by t², as in training, so that no noise level outweighs the others.
    """
    sigmas = np.array(SIGMAS, np.float32)
    t = (sigmas / (1 + sigmas))[:, None, None]
    noise = np.random.default_rng(0).standard_normal((len(sigmas), *z0.shape), np.float32)
    noisy, target = (1 - t) * np.asarray(z0) + t * noise, noise - np.asarray(z0)
    params, errors = jax.device_put(dit.params), {}
    for heads, sign, time_input in readings:
        network = DiT(dit.channels, dit.width, dit.depth, heads)
        velocity = -sign * np.asarray(_outputs(network, params, noisy, TIME_INPUTS[time_input](jnp.asarray(sigmas))))
        error = float(np.mean((velocity - target) ** 2) / np.mean(target**2))
        errors[Reading(heads, sign, time_input)] = error if np.isfinite(error) else np.inf
    return errors


@jax.jit(static_argnums=0)
def _outputs(network: DiT, params: Any, noisy: Array, times: Array) -> Any:
    return jax.vmap(lambda x, time: network.apply({"params": params}, x, time))(noisy, times)


def choose_reading(errors: Mapping[Reading, float]) -> Reading:
    """The first reading, unless another is clearly better than it, and than no network at all.

    Among those about as good as the best, the one listed first wins, so that chance decides nothing.
    """
    best = min(errors.values())
    if best > CLEARLY_BETTER:
        return next(iter(errors))
    return next(reading for reading, error in errors.items() if CLEARLY_BETTER * error <= best)


class Conversion(NamedTuple):
    spec: Spec
    reading: Reading
    errors: dict[Reading, float]  # empty where the codec could not be had

    @property
    def network(self) -> Network:
        return self.spec.networks["network"]


def convert_checkpoint(
    checkpoint: Path,
    output: Path,
    codec_source: Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    warn: Callable[[str], None] = lambda message: None,
) -> Conversion:
    """Write a prior folder. With `codec_source`, it holds the codec too. `overrides` replace `DEFAULTS`."""
    options = _checked(override(DEFAULTS, overrides or {}))
    holds_prior(output, overwrite)
    dit, digest = read_dit(checkpoint), sha256_of(checkpoint)
    codec: Codec | None = None
    try:
        codec = load_codec(options["codec"], codec_source)
    except UnavailableError as error:
        warn(f"{error} Without the codec nothing can be measured, so our reading of the network stands.")
    conversion = describe(checkpoint, digest, dit, codec, options)
    if conversion.errors and conversion.errors[conversion.reading] > CLEARLY_BETTER:
        warn(f"{checkpoint}: it hardly denoises the test phrase. Check that it was trained on {options['codec']}.")
    card = model_card(checkpoint, digest, conversion)
    write_prior(output, conversion.spec, {"network": dit.params}, card, codec if codec_source else None, overwrite)
    return conversion


def describe(checkpoint: Path, digest: str, dit: ImportedDiT, codec: Codec | None, options: Settings) -> Conversion:
    """The prior's settings, with the reading of the network that denoises a synthesised phrase best."""
    if options["heads"] and dit.width % options["heads"]:
        raise UsageError(f"heads: {options['heads']} does not divide the width, {dit.width}.")
    recipe = options["recipe"] or ("released" if digest == AUTHORS_SHA256 and options["codec"] != "mel" else None)
    sizes = {"width": dit.width, "depth": dit.depth, "frames": options["frames"]}
    spec = new_spec(kind="diffusion", codec=options["codec"], network=sizes, recipe=recipe)
    spec["sample_rate"], network = options["sample_rate"], spec["networks"]["network"]
    if dit.channels != (channels := codec.channels if codec else network["channels"]):
        cause = f"its network takes {dit.channels} channels, but {options['codec']} gives {channels}"
        raise LoudarError(f"{checkpoint}: {cause}. Name the codec that it was trained on with --set codec=NAME.")
    heads = [options["heads"]] if options["heads"] else dit.possible_heads
    readings, errors = possible_readings(heads, options["sign"], options["time_input"]), {}
    if codec:
        z0 = phrase_latent(codec, spec["sample_rate"], spec["level"]["rms_db"])[: options["frames"]]
        errors = denoising_errors(dit, readings, z0)
    reading = choose_reading(errors) if errors else readings[0]
    network.update(channels=channels, **reading._asdict())
    return Conversion(parse(spec), reading, errors)


def _checked(options: Settings) -> Settings:
    check_choice(("mel", *RELEASES), options["codec"], "codec")
    if options["sign"]:
        check_choice((-1, 1), options["sign"], "sign")
    if options["time_input"]:
        check_choice(TIME_INPUTS, options["time_input"], "time_input")
    if options["frames"] < 2 or options["heads"] < 0:
        raise UsageError("frames and heads: expected at least 2 frames and 1 head.")
    usual = new_spec(kind="diffusion", codec=options["codec"], network={}, recipe=options["recipe"])["sample_rate"]
    lowest, highest = (usual, usual) if options["codec"] == "mel" else (8_000, 192_000)
    if not lowest <= options["sample_rate"] <= highest:
        raise UsageError(f"sample_rate: expected {lowest} to {highest} Hz, got {options['sample_rate']}.")
    return options


def model_card(checkpoint: Path, digest: str, conversion: Conversion) -> str:
    spec, network, codec = conversion.spec, conversion.network, conversion.spec.codec.name
    name = "".join(c if c.isprintable() and c != "`" else "_" for c in checkpoint.name)
    terms = "The weights keep the licence of that checkpoint."
    if digest == AUTHORS_SHA256:
        terms = "These are the LOUDAR authors' guitar weights: tagged MIT, and trained on non-commercial data (GOAT)."
    if codec in RELEASES:
        terms += f" The codec's weights are from {RELEASES[codec].repo} ({RELEASES[codec].licence})."
    lines = [
        "# A converted LOUDAR prior\n",
        f"Made by `loudar convert` from `{name}` (SHA-256 `{digest}`). {terms}\n",
        f"A DiT of width {network.width} and depth {network.depth} on `{codec}` latents at "
        f"{spec.sample_rate} Hz, read as `{conversion.reading}`.\n",
    ]
    if not conversion.errors:
        return "\n".join([*lines, "The codec was not at hand, so that reading was not checked.\n"])
    lines += ["| Reading | Denoising error on a synthesised phrase (1 is no network) |", "|---|---|"]
    return "\n".join([*lines, *(f"| `{reading}` | {error:.3f} |" for reading, error in conversion.errors.items()), ""])
