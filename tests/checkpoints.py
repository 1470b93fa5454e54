"""Checkpoints in PyTorch's zip layout, written without it. The slow tests read files from PyTorch itself."""

import io
import pickle
import zipfile
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import yaml
from flax.traverse_util import flatten_dict

from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import parameter_shapes
from loudar_jax.priors.convert import m2l_release, stable_audio
from loudar_jax.priors.convert.m2l_release import released_names
from tests.tiny_m2l import random_params

STORAGES = {"float32": "Float", "float16": "Half", "bfloat16": "BFloat16", "float64": "Double", "int64": "Long"}


class Name(NamedTuple):
    """A reference to any class or function."""

    module: str
    name: str


class Call(NamedTuple):
    function: Name
    arguments: tuple = ()
    state: object = None


class Data(NamedTuple):
    values: np.ndarray


def view(values, offset, shape, strides):
    return Call(Name("torch._utils", "_rebuild_tensor_v2"), (Data(values), offset, shape, strides, False, {}))


class _Pickler(pickle._Pickler):
    def __init__(self, file):
        super().__init__(file, protocol=2)
        self.storages = []

    def persistent_id(self, value):
        if isinstance(value, Data):
            self.storages.append(value.values)
            kind = Name("torch", f"{STORAGES[value.values.dtype.name]}Storage")
            return "storage", kind, str(len(self.storages) - 1), "cuda:0", value.values.size

    def save(self, value, save_persistent_id=True):
        if isinstance(value, np.ndarray):
            value = value.copy(order="C")
            value = view(value, 0, value.shape, tuple(stride // value.itemsize for stride in value.strides))
        if isinstance(value, Name):
            self.write(pickle.GLOBAL + f"{value.module}\n{value.name}\n".encode())
        elif isinstance(value, Call):
            self.save(value.function)
            self.save(value.arguments)
            self.write(pickle.REDUCE)
            if value.state is not None:
                self.save(value.state)
                self.write(pickle.BUILD)
        else:
            super().save(value, save_persistent_id)


def write_checkpoint(path, content):
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    pickler.dump(content)
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("archive/data.pkl", buffer.getvalue())
        for key, values in enumerate(pickler.storages):
            archive.writestr(f"archive/data/{key}", values.tobytes())
    return path


def state_dict(params, name_of, prefix=""):
    return {prefix + name_of(path): np.asarray(value).T for path, value in flatten_dict(params, sep="/").items()}


def dit_params(width=64, depth=1, channels=64, seed=0):
    return random_params(parameter_shapes(DiT(channels, width, depth, 1), channels, False), seed)


def dit_state(params=None, prefix=""):
    return state_dict(params or dit_params(), stable_audio.released_name, prefix)


def write_release(folder, codec):
    """A copy of the hub's files for one of the linear-cae codecs."""
    weights, frontend, generator, diffusion = (folder / name for name in m2l_release.RELEASES[codec.name].files)
    state = state_dict(codec.params, released_names(codec.sizes), "generator.")
    write_checkpoint(weights, {**state, "frontend.window": np.ones(4, np.float32)})
    sizes = asdict(codec.sizes)
    generator.write_text(yaml.safe_dump({theirs: sizes[ours] for theirs, ours in m2l_release.SIZE_NAMES.items()}))
    frontend.write_text(yaml.safe_dump({"hop_size": codec.sizes.stft_hop, "alpha_rescale": 0.65}))
    diffusion.write_text(yaml.safe_dump({"sigma_max": 80.0, "rho": 7.0}))
    return folder
