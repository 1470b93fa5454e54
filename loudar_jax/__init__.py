"""Blind restoration of vocal and guitar recordings with LOUDAR, in JAX.

The names in `__all__` are the public interface. Modules below this one are not, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loudar_jax.effects.chains import apply_steps, random_chain
    from loudar_jax.errors import LoudarError
    from loudar_jax.evaluation.comparing import evaluate_folders
    from loudar_jax.evaluation.embeddings.embedding import Embedding
    from loudar_jax.operators.low_rank import low_rank
    from loudar_jax.operators.operator import Operator
    from loudar_jax.operators.spectral import spectral
    from loudar_jax.priors.codecs import load_codec
    from loudar_jax.priors.loading import load_prior
    from loudar_jax.priors.prior import Prior
    from loudar_jax.restoration.arrays import restore, restore_many
    from loudar_jax.restoration.files.folders import restore_files
    from loudar_jax.sampling.em import init, step
    from loudar_jax.sampling.loop import Fit, restore_latent
    from loudar_jax.training.config import load_config
    from loudar_jax.training.train import train_prior

__all__ = [
    "Embedding",
    "Fit",
    "LoudarError",
    "Operator",
    "Prior",
    "apply_steps",
    "evaluate_folders",
    "init",
    "load_codec",
    "load_config",
    "load_prior",
    "low_rank",
    "random_chain",
    "restore",
    "restore_files",
    "restore_latent",
    "restore_many",
    "spectral",
    "step",
    "train_prior",
]

# Imported on first use, so that `loudar --help` does not wait for JAX.
_MODULES = {
    "Embedding": "evaluation.embeddings.embedding",
    "Fit": "sampling.loop",
    "LoudarError": "errors",
    "Operator": "operators.operator",
    "Prior": "priors.prior",
    "apply_steps": "effects.chains",
    "evaluate_folders": "evaluation.comparing",
    "init": "sampling.em",
    "load_codec": "priors.codecs",
    "load_config": "training.config",
    "load_prior": "priors.loading",
    "low_rank": "operators.low_rank",
    "random_chain": "effects.chains",
    "restore": "restoration.arrays",
    "restore_files": "restoration.files.folders",
    "restore_latent": "sampling.loop",
    "restore_many": "restoration.arrays",
    "spectral": "operators.spectral",
    "step": "sampling.em",
    "train_prior": "training.train",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
