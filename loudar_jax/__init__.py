"""Blind restoration of vocal and guitar recordings with LOUDAR, in JAX.

The names in `__all__` are the public interface. Modules below this one are not, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loudar_jax.codecs.codec import Codec
    from loudar_jax.effects.chains import apply_steps, random_chain
    from loudar_jax.errors import LoudarError, UsageError
    from loudar_jax.evaluation.comparing import evaluate_folders
    from loudar_jax.evaluation.datasets.degrade import degrade_files
    from loudar_jax.evaluation.embeddings.embedding import Embedding
    from loudar_jax.evaluation.metrics import mel_distance
    from loudar_jax.inverses.inverse import Inverse
    from loudar_jax.models.dit import DiT
    from loudar_jax.models.estimators import FlowDenoiser
    from loudar_jax.operators.low_rank import low_rank
    from loudar_jax.operators.operator import Operator
    from loudar_jax.operators.spectral import spectral
    from loudar_jax.priors.codecs import load_codec
    from loudar_jax.priors.loading import load_prior
    from loudar_jax.priors.prior import Prior
    from loudar_jax.priors.registry import register
    from loudar_jax.priors.saving import save_prior
    from loudar_jax.restoration.arrays import inspect, restore, restore_many
    from loudar_jax.restoration.files.folders import Outcome, restore_files
    from loudar_jax.sampling import solvers
    from loudar_jax.sampling.em import init, step
    from loudar_jax.sampling.loop import Fit, restore_jointly, restore_latent, sample_latent
    from loudar_jax.sampling.rules import (
        Estimate,
        absolute_error,
        denoised,
        direct_sound_guidance,
        normalised_guidance,
        smooth_error,
        unexplained,
        unit_rms,
    )
    from loudar_jax.sampling.solvers._loudar import churn, guided_slope
    from loudar_jax.sampling.state import Info, Level, Solver, State
    from loudar_jax.training.config import load_config
    from loudar_jax.training.train import train_prior

__all__ = [
    "Codec",
    "DiT",
    "Embedding",
    "Estimate",
    "Fit",
    "FlowDenoiser",
    "Info",
    "Inverse",
    "Level",
    "LoudarError",
    "Operator",
    "Outcome",
    "Prior",
    "Solver",
    "State",
    "UsageError",
    "absolute_error",
    "apply_steps",
    "churn",
    "degrade_files",
    "denoised",
    "direct_sound_guidance",
    "evaluate_folders",
    "guided_slope",
    "init",
    "inspect",
    "load_codec",
    "load_config",
    "load_prior",
    "low_rank",
    "mel_distance",
    "normalised_guidance",
    "random_chain",
    "register",
    "restore",
    "restore_files",
    "restore_jointly",
    "restore_latent",
    "restore_many",
    "sample_latent",
    "save_prior",
    "smooth_error",
    "solvers",
    "spectral",
    "step",
    "train_prior",
    "unexplained",
    "unit_rms",
]

# Imported on first use, so that `loudar --help` does not wait for JAX.
_MODULES = {
    "codecs.codec": "Codec",
    "effects.chains": "apply_steps random_chain",
    "errors": "LoudarError UsageError",
    "evaluation.comparing": "evaluate_folders",
    "evaluation.datasets.degrade": "degrade_files",
    "evaluation.embeddings.embedding": "Embedding",
    "evaluation.metrics": "mel_distance",
    "inverses.inverse": "Inverse",
    "models.dit": "DiT",
    "models.estimators": "FlowDenoiser",
    "operators.low_rank": "low_rank",
    "operators.operator": "Operator",
    "operators.spectral": "spectral",
    "priors.codecs": "load_codec",
    "priors.loading": "load_prior",
    "priors.prior": "Prior",
    "priors.registry": "register",
    "priors.saving": "save_prior",
    "restoration.arrays": "inspect restore restore_many",
    "restoration.files.folders": "Outcome restore_files",
    "sampling.em": "init step",
    "sampling.loop": "Fit restore_jointly restore_latent sample_latent",
    "sampling.solvers._loudar": "churn guided_slope",
    "sampling.state": "Info Level Solver State",
    "training.config": "load_config",
    "training.train": "train_prior",
    "sampling.rules": "Estimate absolute_error smooth_error normalised_guidance direct_sound_guidance denoised "
    "unexplained unit_rms",
}


def __getattr__(name: str) -> Any:
    if name == "solvers":
        return import_module(f"{__name__}.sampling.solvers")
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
