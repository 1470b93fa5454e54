"""Our DiT's sizes and parameters from the state dict of Stable Audio's, or of the LOUDAR authors' copy of it."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from loudar_jax.errors import LoudarError
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import parameter_shapes
from loudar_jax.priors.convert.matching import match_params, strip_prefix
from loudar_jax.priors.convert.torch_file import Tensors, read_tensors

_WHAT = "an unconditional Stable Audio DiT"
_SECTIONS = ("ema", "state_dict", "network", "model")
_ANCHOR = "transformer.project_in.weight"
_COMPANIONS = r"(^|\.)(pretransform\.|initted$|step$|n_averaged$)"  # a codec; the counters of a moving average
_ROTARY = "transformer.rotary_pos_emb.inv_freq"
_NORM_BIAS = r"^transformer\.layers\.\d+\.(pre|ff)_norm\.beta$"

_OUTER = {
    "time_frequencies": "timestep_features.weight",
    "time_in": "to_timestep_embed.0",
    "time_out": "to_timestep_embed.2",
    "preprocess": "preprocess_conv",
    "project_in": "transformer.project_in",
    "project_out": "transformer.project_out",
    "postprocess": "postprocess_conv",
}
_IN_A_BLOCK = {
    "attention_norm": "pre_norm",
    "qkv": "self_attn.to_qkv",
    "attention_out": "self_attn.to_out",
    "feedforward_norm": "ff_norm",
    "expand": "ff.ff.0.proj",
    "contract": "ff.ff.2",
}
_LEAVES = {"kernel": "weight", "bias": "bias", "scale": "gamma"}


class ImportedDiT(NamedTuple):
    params: dict[str, Any]
    channels: int
    width: int
    depth: int
    possible_heads: list[int]  # The shapes do not always tell. The paper's choice, 32 dimensions a head, is first.


def read_dit(path: Path) -> ImportedDiT:
    """Read a DiT from a checkpoint, taking the moving average of its weights where there is one."""
    tensors = strip_prefix(read_tensors(path, _SECTIONS), _ANCHOR, _COMPANIONS, path, _WHAT)
    if tensors[_ANCHOR].ndim != 2 or not tensors[_ANCHOR].size:
        raise LoudarError(f"{path}: not {_WHAT}, since {_ANCHOR} is no matrix. Check the file.")
    width, channels = tensors[_ANCHOR].shape
    depth = len({match[1] for name in tensors if (match := re.match(r"transformer\.layers\.(\d+)\.", name))})
    heads = _possible_heads(tensors, width)
    shapes = parameter_shapes(DiT(channels, width, max(depth, 1), heads[0]), channels, conditional=False)
    # The norms' biases are stored zeros. One that was trained would be lost, so it counts as unexpected.
    tensors = {name: tensor for name, tensor in tensors.items() if not re.match(_NORM_BIAS, name) or tensor.any()}
    params = match_params(tensors, shapes, released_name, r"\.inv_freq$", path, _WHAT)
    return ImportedDiT(params, channels, width, depth, heads)


def _possible_heads(tensors: Tensors, width: int) -> list[int]:
    """The head counts that fit the stored rotary frequencies. Heads of 32 to 64 dimensions look alike."""
    pairs = tensors[_ROTARY].size if _ROTARY in tensors else 16
    return [width // size for size in range(32, width + 1) if not width % size and max(size // 4, 16) == pairs] or [1]


def released_name(path: str) -> str:
    match path.split("/"):
        case [block, module, leaf]:
            return f"transformer.layers.{block.removeprefix('block_')}.{_IN_A_BLOCK[module]}.{_LEAVES[leaf]}"
        case [module, leaf]:
            return f"{_OUTER[module]}.{_LEAVES[leaf]}"
    return _OUTER[path]
