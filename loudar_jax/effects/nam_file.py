"""Read a Neural Amp Modeler file: JSON that holds a WaveNet's sizes and one flat list of its weights."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from loudar_jax.audio.finding import find_files
from loudar_jax.errors import LoudarError

USUAL_RATE = 48_000  # what the plug-in takes for files from before the rate was stored
MAX_BYTES, MAX_LAYERS, MAX_MEMORY_SAMPLES = 2**26, 256, 2**17
ACTIVATIONS = ("Tanh", "ReLU", "LeakyReLU", "Sigmoid", "Hardtanh", "Softsign")
_Size = Annotated[int, msgspec.Meta(ge=1)]


class Filter(NamedTuple):
    taps: np.ndarray  # (kernel, outputs, inputs), the oldest sample first
    bias: np.ndarray  # (outputs, 1)


class Layer(NamedTuple):
    dilated: Filter  # has twice the outputs where the layer is gated
    mix_in: Filter
    residual: Filter


class Stack(NamedTuple):
    entry: Filter
    layers: tuple[Layer, ...]
    head: Filter


class Wiring(NamedTuple):
    """The settings of a layer other than its weights."""

    dilation: int
    activation: str
    negative_slope: float


class Capture(NamedTuple):
    path: Path
    rate: float
    wiring: tuple[tuple[Wiring, ...], ...]
    stacks: tuple[Stack, ...]
    scale: float
    memory: int  # how many earlier samples an output depends on


class _Activation(msgspec.Struct):
    type: str
    negative_slope: float = 0.01


class _Head(msgspec.Struct):
    out_channels: _Size
    kernel_size: _Size
    bias: bool


class _Sizes(msgspec.Struct):
    """One stack. Version 0.5 of the format gives one value for all its layers, and later ones a list."""

    channels: _Size
    dilations: Annotated[list[_Size], msgspec.Meta(min_length=1, max_length=MAX_LAYERS)]
    activation: str | _Activation | list[str | _Activation]
    kernel_size: _Size | None = None
    kernel_sizes: list[_Size] | None = None
    gated: bool = False
    head: _Head | None = None
    head_size: _Size = 1
    head_bias: bool = False


def find_captures(source: Path, notify: Callable[[str], None] | None = None) -> list[Capture]:
    """Load one capture, or all under a folder, sorted. With `notify`, any that cannot run is skipped."""
    if not source.is_dir():
        return [load_capture(source)]
    captures = []
    for path in (path for path in find_files(source) if path.suffix.lower() == ".nam"):
        try:
            captures.append(load_capture(path))
        except LoudarError as error:
            if notify is None:
                raise
            notify(f"Skipping {error}")
    if not captures:
        raise LoudarError(f"{source}: holds no .nam files that can be run. Give a folder of WaveNet captures.")
    return captures


def load_capture(path: Path | str) -> Capture:
    """Read a WaveNet capture. Any other file raises `LoudarError`."""
    path = Path(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is over {MAX_BYTES >> 20} MB")
        return _capture(path, msgspec.json.decode(path.read_text(encoding="utf-8-sig"), type=dict))
    except OSError as error:
        raise LoudarError(f"{path}: cannot read ({error.strerror}). Check the path and its permissions.") from error
    except NotImplementedError as error:
        raise LoudarError(f"{path}: {error} is not supported. Use a plain WaveNet capture.") from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, msgspec.MsgspecError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise LoudarError(f"{path}: is not a Neural Amp Modeler capture ({cause}). Download it again.") from error


def _capture(path: Path, model: dict[str, Any]) -> Capture:
    if model["architecture"] == "SlimmableContainer":  # one amplifier in several sizes
        largest = max(model["config"]["submodels"], key=lambda entry: entry["max_value"])["model"]
        model = {"sample_rate": model.get("sample_rate")} | largest
    if model["architecture"] != "WaveNet":
        raise NotImplementedError(f"the architecture {model['architecture']}")
    _refuse_extras(model["config"])
    rate = msgspec.convert(model.get("sample_rate") or USUAL_RATE, Annotated[float, msgspec.Meta(ge=4e3, le=4e5)])
    weights = _Weights(msgspec.convert(model["weights"], list[Annotated[float, msgspec.Meta(ge=-1e30, le=1e30)]]))
    all_sizes = msgspec.convert(model["config"]["layers"], Annotated[list[_Sizes], msgspec.Meta(min_length=1)])
    inputs = [1] + [sizes.channels for sizes in all_sizes]
    stacks = tuple(_stack(sizes, width, weights) for sizes, width in zip(all_sizes, inputs, strict=False))
    if [len(stack.head.bias) for stack in stacks] != [*inputs[2:], 1]:
        raise ValueError("its layers do not lead to one output")
    scale = float(weights.take(1)[0])
    if len(weights.left):
        raise ValueError(f"it has {len(weights.left)} more weights than its layers need")
    wiring = tuple(map(_wiring, all_sizes))
    reaches = [
        (len(layer.dilated.taps) - 1) * wires.dilation
        for stack, stack_wiring in zip(stacks, wiring, strict=True)
        for layer, wires in zip(stack.layers, stack_wiring, strict=True)
    ]
    memory = sum(reaches) + sum(len(stack.head.taps) - 1 for stack in stacks)
    if memory > MAX_MEMORY_SAMPLES or len(reaches) > MAX_LAYERS:
        raise NotImplementedError(f"a network of {len(reaches)} layers that hears {memory} samples")
    return Capture(path, rate, wiring, stacks, scale, memory)


def _refuse_extras(config: dict[str, Any]) -> None:
    """Raise if the file switches on an option of a later format that is not implemented here."""
    for key, value in config.items():
        if key not in ("layers", "head_scale") and value is not None and (key, value) != ("in_channels", 1):
            raise NotImplementedError(f"the option {key}")
    for stack in config["layers"]:
        count = len(stack["dilations"])
        plain = dict.fromkeys(("condition_size", "groups_input", "groups_input_mixin"), 1) | {
            "bottleneck": stack["channels"],
            "layer1x1": {"active": True, "groups": 1},
            "gating_mode": ["none"] * count,
            "secondary_activation": [None] * count,
        }
        for given in stack["activation"] if isinstance(stack["activation"], list) else [stack["activation"]]:
            settings = given if isinstance(given, dict) else {"type": given}
            if settings["type"] not in ACTIVATIONS or settings.keys() - set(_Activation.__struct_fields__):
                raise NotImplementedError(f"the activation {given}")
        # A slimmable network stores the weights of its full size, and that is what plays.
        for key in sorted(stack.keys() - {*_Sizes.__struct_fields__, "input_size", "slimmable"}):
            off = key not in plain and isinstance(stack[key], dict) and stack[key].get("active") is False
            if not off and stack[key] != plain.get(key):
                raise NotImplementedError(f"the option {key}")


class _Weights:
    def __init__(self, values: list[float]):
        self.left = np.array(values, np.float32)

    def take(self, *shape: int) -> np.ndarray:
        if math.prod(shape) > len(self.left):
            raise ValueError("it has fewer weights than its layers need")
        taken, self.left = np.split(self.left, [math.prod(shape)])
        return taken.reshape(shape)

    def filter(self, outputs: int, inputs: int, kernel: int = 1, bias: bool = True) -> Filter:
        taps = np.ascontiguousarray(self.take(outputs, inputs, kernel).transpose(2, 0, 1))
        return Filter(taps, self.take(outputs, 1) if bias else np.zeros((outputs, 1), np.float32))


def _stack(sizes: _Sizes, inputs: int, weights: _Weights) -> Stack:
    width = sizes.channels
    inner = 2 * width if sizes.gated else width
    kernels = sizes.kernel_sizes or ([sizes.kernel_size] * len(sizes.dilations) if sizes.kernel_size else [])
    if len(kernels) != len(sizes.dilations):
        raise ValueError("it does not give each layer a kernel size")
    head = sizes.head or _Head(sizes.head_size, 1, sizes.head_bias)
    entry = weights.filter(width, inputs, bias=False)
    layers = tuple(
        Layer(weights.filter(inner, width, kernel), weights.filter(inner, 1, bias=False), weights.filter(width, width))
        for kernel in kernels
    )
    return Stack(entry, layers, weights.filter(head.out_channels, width, head.kernel_size, head.bias))


def _wiring(sizes: _Sizes) -> tuple[Wiring, ...]:
    given = sizes.activation if isinstance(sizes.activation, list) else [sizes.activation] * len(sizes.dilations)
    if len(given) != len(sizes.dilations):
        raise ValueError("it does not give each layer an activation")
    activations = [_Activation(one) if isinstance(one, str) else one for one in given]
    return tuple(
        Wiring(dilation, activation.type, activation.negative_slope)
        for dilation, activation in zip(sizes.dilations, activations, strict=True)
    )
