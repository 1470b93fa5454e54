"""The settings of the EM scheme, and its noise schedule."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.errors import UsageError
from loudar_jax.operators.low_rank import low_rank
from loudar_jax.operators.operator import Operator
from loudar_jax.sampling.rules import Guidance, Loss, Readout, absolute_error, denoised, normalised_guidance
from loudar_jax.sampling.solvers import loudar
from loudar_jax.sampling.state import Solver

Start = Literal["noise", "recording"] | ArrayLike


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """The keywords of `restore_latent`, which describes them. The defaults are the paper's."""

    steps: int = 300
    inner_steps: int = 10
    sigma_max: ArrayLike = 30.0
    sigma_min: ArrayLike = 1e-4
    rho: ArrayLike = 7.0
    sigmas: ArrayLike | None = None
    churn: ArrayLike = 20.0
    churn_window: tuple[float, float] = (0.0, math.inf)
    zeta: ArrayLike = 0.3
    operator: Operator = low_rank()  # noqa: RUF009 (immutable)
    optimizer: optax.GradientTransformation = optax.adamw(1e-4, weight_decay=1.0)  # noqa: RUF009
    loss: Loss = absolute_error
    guidance: Guidance = normalised_guidance
    readout: Readout = denoised
    readout_steps: int = 1
    start: Start = "noise"
    operator_params: Any = None
    residual: ArrayLike = 0.0
    valid: ArrayLike | None = None
    solver: Solver = loudar()  # noqa: RUF009

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("inner_steps", 0), ("readout_steps", 1)):
            if getattr(self, name) < least:
                raise UsageError(f"{name}: expected at least {least}, got {getattr(self, name)}.")
        for name, kind in (("operator", Operator), ("solver", Solver)):
            if not all(hasattr(getattr(self, name), part) for part in kind._fields):
                raise UsageError(f"{name}: expected an lj.{kind.__name__}, got {getattr(self, name)!r}.")
        if isinstance(self.start, str) and self.start not in ("noise", "recording"):
            raise UsageError(f'start: expected "noise", "recording" or a latent, got {self.start!r}.')

    @property
    def levels(self) -> Array:
        """The noise level at which each step begins, then 0."""
        if self.sigmas is not None:
            return jnp.append(jnp.asarray(self.sigmas, jnp.float32), 0.0)
        first, last = jnp.power(self.sigma_max, 1 / self.rho), jnp.power(self.sigma_min, 1 / self.rho)
        return jnp.append(jnp.linspace(first, last, self.steps) ** self.rho, 0.0)

    @property
    def length(self) -> int:
        return self.steps if self.sigmas is None else len(jnp.asarray(self.sigmas))

    def gamma(self, sigma: Array) -> Array:
        """The share by which churn raises this level."""
        low, high = self.churn_window
        return jnp.where((low < sigma) & (sigma < high), jnp.minimum(self.churn / self.length, math.sqrt(2) - 1), 0.0)


KEYWORDS = tuple(Scheme.__dataclass_fields__)


def make_scheme(**settings: Any) -> Scheme:
    """A setting that is absent or None is the solver's default, or else the paper's."""
    given = {name: value for name, value in settings.items() if value is not None}
    return Scheme(**{**getattr(given.get("solver"), "defaults", {}), **given})
