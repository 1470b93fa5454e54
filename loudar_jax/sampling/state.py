"""What a solver is, and what it is given."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from loudar_jax.sampling.rules import Denoiser, Estimate

UNGUIDED = ("zeta", "guidance", "churn", "churn_window")  # the keywords that only LOUDAR's solver takes


class State(NamedTuple):
    """What the sampler carries from step to step."""

    key: Array
    taken: Array  # steps so far
    z: Array  # the solver's iterate; for most, the noisy latent
    z0: Array  # the read-out so far
    operator_params: Any
    residual: Array
    optimizer_state: optax.OptState
    memory: Any = ()  # whatever else the solver carries from step to step


class Info(NamedTuple):
    """The diagnostics of one step."""

    sigma: Array  # the noise level, after churn
    loss: Array  # the M-step's loss after its updates, per latent entry
    mismatch: Array  # the RMS of z_y − g(ẑ0) − r


class Level(NamedTuple):
    """What a solver's step is given: its noise levels, a key, the denoiser and the settings."""

    sigma: Array
    next_sigma: Array  # 0 at the last step
    key: Array  # new at each step
    denoise: Denoiser
    scheme: Any  # the `Scheme`


# (state, ẑ0, the noisy latent and the level that it came from) ↦ the state with φ and r fitted to ẑ0, and the estimate
MStep = Callable[[State, Array, Array, Array], tuple[State, Estimate]]


class Solver(NamedTuple):
    """A way to draw on the prior and the recording, with the operator left to the M-step.

    `init(state, clean)` gets the common start, whose `z` is `clean` plus the first level's noise.
    `step(state, level, m_step)` gives the next state, and the estimate from which the result is read out.
    """

    init: Callable[[State, Array], State]
    step: Callable[[State, Level, MStep], tuple[State, Estimate]]
    defaults: Mapping[str, Any] = {}  # for keywords of `Scheme` that the caller leaves out
    ignores: tuple[str, ...] = ()  # keywords that mean nothing to it

    def __hash__(self) -> int:
        return hash((self.init, self.step))


def is_known(condition: Any) -> bool:
    """Whether a condition on a hyperparameter is known to hold. False if it is traced."""
    return not isinstance(condition, jax.core.Tracer) and bool(condition)


def unchanged(state: State, clean: Array) -> State:
    return state
