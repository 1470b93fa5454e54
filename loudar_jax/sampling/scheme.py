"""The settings of the EM scheme, and its noise schedule."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from loudar_jax.errors import UsageError
from loudar_jax.operators.low_rank import low_rank
from loudar_jax.operators.operator import Operator
from loudar_jax.sampling.rules import Guidance, Loss, Readout, absolute_error, denoised, normalised_guidance
from loudar_jax.sampling.solvers import loudar
from loudar_jax.sampling.state import Solver

Start = Literal["noise", "recording"] | ArrayLike

LEARNING_RATE, WEIGHT_DECAY = 1e-4, 1.0  # of the paper's AdamW
CLIPS = "clips"  # the vmapped axis of `restore_jointly`
_OF_A_PRIOR = {"steps", "zeta", "churn", "guidance"}  # given together, they are a prior's `sampler`


def paper_optimizer(learning_rate: Any, weight_decay: float = WEIGHT_DECAY) -> optax.GradientTransformation:
    """AdamW on φ and r as one flat vector, which makes one fused update in place of one for each array."""
    adamw = optax.adamw(learning_rate, weight_decay=weight_decay)

    def update(gradient: Any, moments: optax.OptState, params: Any = None) -> tuple[Any, optax.OptState]:
        flat, unravel = ravel_pytree(gradient)
        updates, moments = adamw.update(flat, moments, ravel_pytree(params)[0])
        return unravel(updates), moments

    return optax.GradientTransformation(lambda params: adamw.init(ravel_pytree(params)[0]), update)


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
    zeta: ArrayLike | Callable[[Array], ArrayLike] = 0.3
    operator: Operator = low_rank()  # noqa: RUF009 (immutable)
    optimizer: optax.GradientTransformation = paper_optimizer(LEARNING_RATE)  # noqa: RUF009
    learning_rate: ArrayLike | None = None
    fit_below: ArrayLike | None = None
    loss: Loss = absolute_error
    guidance: Guidance = normalised_guidance
    readout: Readout = denoised
    readout_steps: int = 1
    start: Start = "noise"
    operator_params: Any = None
    residual: ArrayLike = 0.0
    valid: ArrayLike | None = None
    solver: Solver = loudar()  # noqa: RUF009
    pooled: bool = False  # it runs under a vmap over `CLIPS`, which share the operator

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("inner_steps", 0), ("readout_steps", 1)):
            if getattr(self, name) < least:
                raise UsageError(f"{name}: expected at least {least}, got {getattr(self, name)}.")
        for name, kind in (("operator", Operator), ("solver", Solver)):
            if not all(hasattr(getattr(self, name), part) for part in kind._fields):
                raise UsageError(f"{name}: expected an lj.{kind.__name__}, got {getattr(self, name)!r}.")
        if isinstance(self.start, str) and self.start not in ("noise", "recording"):
            raise UsageError(f'start: expected "noise", "recording" or a latent, got {self.start!r}.')
        for name in ("zeta", "churn", "sigma_max", "sigma_min", "rho", "learning_rate", "fit_below"):
            if shape := np.shape(getattr(self, name)):
                raise UsageError(f"{name}: expected one number, got the shape {shape}. To try several, use jax.vmap.")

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

    def zeta_at(self, sigma: Array) -> ArrayLike:
        return self.zeta(sigma) if callable(self.zeta) else self.zeta

    def gamma(self, sigma: Array) -> Array:
        """The share by which churn raises this level."""
        low, high = self.churn_window
        return jnp.where((low < sigma) & (sigma < high), jnp.minimum(self.churn / self.length, math.sqrt(2) - 1), 0.0)


KEYWORDS = tuple(name for name in Scheme.__dataclass_fields__ if name != "pooled")


def make_scheme(**settings: Any) -> Scheme:
    """Build the scheme. A setting that is absent or None takes the solver's default, or else the paper's."""
    given = {name: value for name, value in settings.items() if value is not None}
    if "learning_rate" in given:
        if "optimizer" in given:
            raise UsageError("learning_rate: is that of the paper's AdamW, and does nothing beside an optimizer.")
        given["optimizer"] = paper_optimizer(given["learning_rate"])
    return Scheme(**{**getattr(given.get("solver"), "defaults", {}), **given})


def refuse_idle(**settings: Any) -> None:
    """Raise if a keyword would have no effect. A prior's whole `sampler` is accepted with any solver."""
    given = {name for name, value in settings.items() if value is not None}
    causes = dict.fromkeys(getattr(settings.get("solver"), "ignores", ()), "this solver takes none")
    if "sigmas" in given:
        causes |= dict.fromkeys(("steps", "sigma_max", "sigma_min", "rho"), "sigmas gives the whole schedule")
    if not given >= _OF_A_PRIOR and (idle := sorted(given & causes.keys())):
        raise UsageError(f"{idle[0]}: would do nothing, as {causes[idle[0]]}. Leave it out.")
