"""Solvers for `restore_latent`. Each is blind through the same M-step."""

from loudar_jax.sampling.solvers._daps import daps
from loudar_jax.sampling.solvers._diffpir import diffpir
from loudar_jax.sampling.solvers._loudar import loudar
from loudar_jax.sampling.solvers._red_diff import red_diff

__all__ = ["daps", "diffpir", "loudar", "red_diff"]
