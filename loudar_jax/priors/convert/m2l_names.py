"""What the released M2L checkpoints call each of our parameters."""

import itertools
from collections.abc import Callable, Iterator

from loudar_jax.codecs.m2l.sizes import Sizes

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
