"""What the embeddings that run in PyTorch share."""

import hashlib
import importlib
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from loudar_jax.errors import LoudarError


def require(module: str, remedy: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LoudarError(f"this embedding needs {module}, which does not import ({error}). {remedy}.") from error


def extra(name: str) -> str:
    return f'In the loudar-jax checkout, run pip install ".[{name}]"'


def device() -> str:
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


def on_arrays(forward: Callable[[Any], Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Turn a function of one tensor into a function of one array, run without gradients."""
    import torch

    def run(audio: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return forward(torch.from_numpy(audio).to(device())).float().cpu().numpy()

    return run


def fingerprint(model: Any, recipe: str, ignore: Collection[str] = ()) -> str:
    """A hash of the weights themselves, so that a changed checkpoint never meets another's cached vectors."""
    digest = hashlib.sha256(recipe.encode())
    for name, tensor in sorted(model.state_dict().items()):
        if name not in ignore:
            digest.update(tensor.detach().cpu().float().contiguous().numpy())
    return digest.hexdigest()
