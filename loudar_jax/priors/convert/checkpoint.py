"""A prior folder from a PyTorch checkpoint."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from loudar_jax.codecs.codec import Codec
from loudar_jax.digests import sha256_of
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.models.estimators import TIME_INPUTS
from loudar_jax.priors.codecs import load_codec
from loudar_jax.priors.convert.conventions import (
    CLEARLY_BETTER,
    Reading,
    choose_reading,
    denoising_errors,
    phrase_latent,
    possible_readings,
)
from loudar_jax.priors.convert.m2l_release import RELEASES
from loudar_jax.priors.convert.stable_audio import ImportedDiT, read_dit
from loudar_jax.priors.downloads import UnavailableError
from loudar_jax.priors.folder import holds_prior
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.recipes import new_spec
from loudar_jax.priors.saving import write_prior
from loudar_jax.priors.spec import Network
from loudar_jax.settings import Settings, check_choice, override

AUTHORS_SHA256 = "d86e08bbb94bb12cef0b907dd7f3fd67ba112cc463c8ee0e964855155985c297"

# A value of 0 or "" is found from the checkpoint.
DEFAULTS = {"codec": "m2l", "recipe": "", "sample_rate": 48_000, "frames": 128, "heads": 0, "sign": 0, "time_input": ""}


class Conversion(NamedTuple):
    spec: Settings
    reading: Reading
    errors: dict[Reading, float]  # empty where the codec could not be had

    @property
    def network(self) -> Network:
        return parse(self.spec).networks["network"]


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
    return Conversion(spec, reading, errors)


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
    spec, network = conversion.spec, conversion.spec["networks"]["network"]
    codec = spec["codec"]["name"]
    name = "".join(c if c.isprintable() and c != "`" else "_" for c in checkpoint.name)
    terms = "The weights keep the licence of that checkpoint."
    if digest == AUTHORS_SHA256:
        terms = "These are the LOUDAR authors' guitar weights: tagged MIT, and trained on non-commercial data (GOAT)."
    if codec in RELEASES:
        terms += f" The codec's weights are from {RELEASES[codec].repo} ({RELEASES[codec].licence})."
    lines = [
        "# A converted LOUDAR prior\n",
        f"Made by `loudar convert` from `{name}` (SHA-256 `{digest}`). {terms}\n",
        f"A DiT of width {network['width']} and depth {network['depth']} on `{codec}` latents at "
        f"{spec['sample_rate']} Hz, read as `{conversion.reading}`.\n",
    ]
    if not conversion.errors:
        return "\n".join([*lines, "The codec was not at hand, so that reading was not checked.\n"])
    lines += ["| Reading | Denoising error on a synthesised phrase (1 is no network) |", "|---|---|"]
    return "\n".join([*lines, *(f"| `{reading}` | {error:.3f} |" for reading, error in conversion.errors.items()), ""])
