"""Read M2L codecs from the files that their authors published, under the names that those give each parameter."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import yaml

from loudar_jax.codecs.m2l import codec, networks
from loudar_jax.codecs.m2l.codec import M2LCodec, parameter_shapes
from loudar_jax.codecs.m2l.layers import HEADS
from loudar_jax.codecs.m2l.sizes import Sizes, sizes_from
from loudar_jax.errors import LoudarError
from loudar_jax.priors.convert.matching import match_params, strip_prefix
from loudar_jax.priors.convert.torch_file import read_tensors

# The decoder's bottleneck blocks are built with a projection of the noise level, which they are never given.
UNUSED = r"^decoder\.bottleneck_layers\.\d+\.proj_emb\."

_LEAVES = {"kernel": "weight", "scale": "weight", "bias": "bias"}
_IN_A_BLOCK = {
    "shortcut": "res_conv.",
    "embedding": "proj_emb.",
    "attention/norm": "att.norm.",
    "attention/qkv": "att.mha.in_proj_",
    "attention/out": "att.mha.out_proj.",
}


class Release(NamedTuple):
    repo: str
    files: tuple[str, ...]  # the weights, then any files of settings
    licence: str


def _linear_cae(run: str) -> Release:
    settings = [f"{part}_kwargs_last.yaml" for part in ("frontend", "generator", "diffusion")]
    files = tuple(f"{run}_weights/{name}" for name in ("autoencoder_inference_model_last.pth", *settings))
    return Release("BernardoTorres/linear_consistency_autoencoders", files, "reported as Apache-2.0")


RELEASES = {
    "m2l": _linear_cae("1511f18a"),
    "lin-cae": _linear_cae("0a3afbec"),
    "lin-cae-2": _linear_cae("2f4c6d21"),
    "music2latent": Release("SonyCSLParis/music2latent", ("music2latent.pt",), "CC BY-NC 4.0, non-commercial use only"),
}

SIZE_NAMES = {
    "hop": "stft_hop",
    "base_channels": "base_width",
    "multipliers_list": "multipliers",
    "layers_list_encoder": "pyramid_blocks",
    "attention_list_encoder": "pyramid_attention",
    "layers_list": "unet_blocks",
    "attention_list": "unet_attention",
    "freq_downsample_list": "frequency_only",
    "bottleneck_base_channels": "bottleneck_width",
    "num_bottleneck_layers": "bottleneck_blocks",
    "bottleneck_channels": "latent_channels",
    "cond_channels": "embedding_width",
}
# Another value of one of these would change the sound, mostly without changing the shape of any tensor.
_FIXED = {
    "n_fft_factor": codec.OVERLAP,
    "alpha_rescale": codec.EXPONENT,
    "beta_rescale": codec.GAIN,
    "sigma_min": networks.SIGMA_MIN,
    "sigma_max": networks.SIGMA_MAX,
    "sigma_data": networks.SIGMA_DATA,
    "heads": HEADS,
    "data_channels": 2,
    "frequency_scaling": True,
    "use_fourier": False,
    "padding_mode": "zeros",
}
_MAX_SETTINGS_BYTES = 2**16


def read_release(name: str, weights: Path, settings: Sequence[Path]) -> M2LCodec:
    """Load a codec from its released files. Without `settings`, the sizes are those of the released models."""
    sizes, what = _read_sizes(settings), "an M2L autoencoder"
    tensors = read_tensors(weights, ["gen_state_dict"])
    # linear-cae stores its window, and a second copy of the encoder if it was used before it was saved.
    tensors = strip_prefix(tensors, "conv_decoded.weight", r"^(frontend|encoder)\.", weights, what)
    params = match_params(tensors, parameter_shapes(sizes), released_names(sizes), UNUSED, weights, what)
    return M2LCodec(jax.device_put(params), name, sizes)


def _read_sizes(paths: Sequence[Path]) -> Sizes:
    sizes: dict[str, Any] = {}
    sources: dict[str, str] = {}
    for path in paths:
        for key, value in _read_settings(path).items():
            key = "hop" if key == "hop_size" else key
            if key in _FIXED and value != _FIXED[key]:
                raise LoudarError(f"{path}: {key} must be {_FIXED[key]}, as in every released model. Fetch it again.")
            if key in SIZE_NAMES and sizes.setdefault(SIZE_NAMES[key], value) != value:
                raise LoudarError(f"{path}: its {key} differs from that in {sources[key]}. Fetch both again.")
            sources[key] = path.name
    try:
        return sizes_from(sizes)
    except ValueError as error:
        raise LoudarError(f"{paths[0].parent}: {error} in its *_kwargs_last.yaml. Fetch them again.") from error


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            text = file.read(_MAX_SETTINGS_BYTES + 1)
        settings = yaml.safe_load(text) if len(text) <= _MAX_SETTINGS_BYTES else []
    except (OSError, ValueError, yaml.YAMLError, RecursionError) as error:
        raise LoudarError(f"{path}: cannot read ({' '.join(str(error).split())[:160]}). Fetch it again.") from error
    if not isinstance(settings, dict):
        raise LoudarError(f"{path}: not a short YAML file of settings. Fetch the raw file again.")
    return settings


def released_names(sizes: Sizes) -> Callable[[str], str]:
    """A function from our path, such as `unet/down_0_1/conv1/kernel`, to the checkpoint's key."""
    modules = {
        "encoder": {ours: f"encoder.{theirs}" for ours, theirs in _encoder(sizes)},
        "decoder": {ours: f"decoder.{theirs}" for ours, theirs in _decoder(sizes)},
        "unet": dict(_unet(sizes)),
    }

    def name_of(path: str) -> str:
        if path == "encoder/bin_gains":
            return "encoder.gain.scale"
        network, module, *inner, leaf = path.split("/")
        part = "/".join(inner)
        return f"{modules[network][module]}.{_IN_A_BLOCK.get(part, part and f'{part}.')}{_LEAVES[leaf]}"

    return name_of


def _encoder(sizes: Sizes) -> Iterator[tuple[str, str]]:
    yield from {
        "stem": "conv_inp",
        "bottleneck_in": "bottleneck_layers.0",
        "norm_out": "norm_out",
        "out": "conv_out",
    }.items()
    for i in range(sizes.bottleneck_blocks):
        yield f"bottleneck_{i}", f"bottleneck_layers.{i + 1}"
    index = itertools.count()
    for level, blocks in enumerate(sizes.pyramid_blocks):
        for i in range(blocks):
            yield f"down_{level}_{i}", f"down_layers.{next(index)}"
        step = f"down_layers.{next(index)}"
        yield f"norm_{level}", f"{step}.norm" if level < len(sizes.strides) else "prenorm_1d_to_2d"
        yield f"coarser_{level}", f"{step}.c"


def _decoder(sizes: Sizes) -> Iterator[tuple[str, str]]:
    yield from {"bottleneck_in": "conv_inp", "bottleneck_out": "conv_out_bottleneck"}.items()
    for i in range(sizes.bottleneck_blocks):
        yield f"bottleneck_{i}", f"bottleneck_layers.{i}"
    index = itertools.count()
    for level, blocks in reversed(list(enumerate(sizes.pyramid_blocks))):
        for i in range(blocks):
            yield f"up_{level}_{i}", f"up_layers.{next(index)}"
        yield f"finer_{level}", f"up_layers.{next(index)}.c"


def _unet(sizes: Sizes) -> Iterator[tuple[str, str]]:
    yield from {"stem": "conv_inp", "out_features": "conv_decoded", "norm_out": "norm_out", "out": "conv_out"}.items()
    for ours, theirs in {"embedding": "emb_proj", "gains_in": "scale_inp", "gains_out": "scale_out"}.items():
        for i in range(3):
            yield f"{ours}_{i}", f"{theirs}.{2 * i}"
    levels = list(enumerate(sizes.unet_blocks))
    for way, step, order in ("down", "coarser", levels), ("up", "finer", levels[::-1]):
        index = itertools.count()
        for level, blocks in order:
            for i in range(blocks):
                yield f"{way}_{level}_{i}_features", f"{way}_layers.{next(index)}"
                yield f"{way}_{level}_{i}", f"{way}_layers.{next(index)}"
            yield f"{step}_{level}", f"{way}_layers.{next(index)}.c"
