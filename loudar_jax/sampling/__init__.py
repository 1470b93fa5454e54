"""The paper's sampler: the schedule, the M-step and the loop. It knows no network or codec."""

from loudar_jax.sampling import solvers as solvers
