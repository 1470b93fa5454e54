"""The EM scheme: its settings, bound once, and the same as functions of keywords."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.errors import UsageError
from loudar_jax.operators.low_rank import low_rank
from loudar_jax.operators.operator import Operator
from loudar_jax.sampling import em, loop
from loudar_jax.sampling.keywords import Keywords
from loudar_jax.sampling.loop import Fit, Record
from loudar_jax.sampling.optimizer import LEARNING_RATE, PaperOptimizer, paper_optimizer
from loudar_jax.sampling.rules import Denoiser, Guidance, Loss, Readout, absolute_error, denoised, normalised_guidance
from loudar_jax.sampling.solvers import loudar
from loudar_jax.sampling.state import Info, Solver, State
from loudar_jax.settings import suggest

Start = Literal["noise", "recording"] | ArrayLike

SCHEDULE = ("steps", "sigma_max", "sigma_min", "rho", "sigmas", "churn", "churn_window")
_OF_A_PRIOR = {"steps", "zeta", "churn", "guidance"}  # given together, they are a prior's `sampler`


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, eq=False)
class Scheme:
    """Blind EM with its settings bound. It is an immutable pytree, whose arrays are leaves, and its methods are pure.

    A keyword that is left out, or None, takes the solver's default, or else the paper's. One that would have no
    effect raises, unless it comes with the rest of a prior's `sampler`.

    Attributes:
        steps: Noise levels, from `sigma_max` to `sigma_min` with EDM's curvature `rho`.
        inner_steps: Optimiser updates in each M-step. 0 freezes the operator.
        sigmas: A falling schedule of your own, without the final 0. It replaces `steps` and those three.
        churn: EDM's S_churn, applied at levels inside `churn_window`.
        zeta: The weight of the guidance, or a function that gives it at each noise level.
        operator: The family of effects to fit.
        optimizer: Any optax transformation. It sees `{"operator": params, "residual": r}`.
        learning_rate: Of the paper's AdamW, or a prior's, in which r keeps its own. It may be traced.
        fit_below: The noise level at which the M-step begins. Above it, the operator stays as it started.
        loss: `loss(prediction, z_y)`, which the M-step minimises.
        guidance: `guidance(estimate, pullback)` gives the direction in which the mismatch grows.
        readout: `readout(estimate)` gives a step's result. The last `readout_steps` are averaged.
        start: "noise", "recording" or a latent. The first level's noise is added to it.
        operator_params: A fit to start from, in place of `operator.init`.
        residual: That fit's r, in place of zeros.
        valid: A mask over frames, 0 on padding, which then counts as unobserved.
        solver: One of `lj.solvers`, or your own. Of those, only the default takes `zeta`, `guidance` and the churn.
    """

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

    def __init__(self, **keywords: Any) -> None:
        self._bind(keywords)
        self._check(() if keywords.keys() >= _OF_A_PRIOR else keywords)

    def init(self, key: Array, z_y: Array) -> State:
        """The state before the first step."""
        return em.init(self, key, z_y)

    def step(self, state: State, z_y: Array, denoise: Denoiser) -> tuple[State, Info]:
        """One step of the solver. Past the last level, the state stays as it is."""
        after, info = em.advance(self, state._replace(taken=jnp.minimum(state.taken, self.length - 1)), z_y, denoise)
        return optax.tree.where(state.taken < self.length, after, state), info

    def restore(self, key: Array, z_y: Array, denoise: Denoiser, record: Record | None = None) -> Fit:
        """`init`, and then a scan of `step`. The arguments are those of `restore_latent`."""
        return loop.restore(self, key, z_y, denoise, record)

    def replace(self, **changes: Any) -> "Scheme":
        """A copy with other keywords."""
        scheme = self.tree_unflatten(None, [self._given | changes])
        scheme._check(changes)
        return scheme

    def tree_flatten(self) -> tuple[list[Keywords], None]:
        return [self._given], None

    @classmethod
    def tree_unflatten(cls, _: None, given: list[Any]) -> "Scheme":
        (scheme := object.__new__(cls))._bind(*given)
        return scheme

    @property
    def _given(self) -> Keywords:
        return vars(self)["_given"]

    def _bind(self, keywords: dict[str, Any]) -> None:
        if unknown := sorted(keywords.keys() - KEYWORDS.keys()):
            raise UsageError(f"{unknown[0]}: lj.Scheme has no such keyword. {suggest(unknown[0], list(KEYWORDS))}")
        given = {name: value for name, value in keywords.items() if value is not None}
        vars(self).update(
            KEYWORDS | dict(getattr(given.get("solver"), "defaults", {})) | given, _given=Keywords(keywords)
        )

    def _check(self, chosen: Collection[str]) -> None:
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
        if self.learning_rate is not None and not isinstance(self.optimizer, PaperOptimizer):
            raise UsageError("learning_rate: is that of the paper's AdamW, and does nothing beside your optimizer.")
        causes = dict.fromkeys(self.solver.ignores, "this solver takes none")
        if self.sigmas is not None:
            causes |= dict.fromkeys(SCHEDULE[:4], "sigmas gives the whole schedule")
        if not self.inner_steps:
            causes |= dict.fromkeys(("learning_rate", "fit_below"), "inner_steps is 0")
        if idle := [name for name in sorted(chosen) if name in causes and self._given[name] is not None]:
            raise UsageError(f"{idle[0]}: would do nothing, as {causes[idle[0]]}. Leave it out.")

    @property
    def m_step_optimizer(self) -> optax.GradientTransformationExtraArgs:
        optimizer: Any = self.optimizer
        rate = self.learning_rate
        return optax.with_extra_args_support(optimizer if rate is None else optimizer.at_rate(rate))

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


KEYWORDS = {each.name: each.default for each in fields(Scheme)}


def restore_latent(key: Array, z_y: Array, denoise: Denoiser, *, record: Record | None = None, **keywords: Any) -> Fit:
    """Estimate one clip's clean latent, and the operator that turned it into `z_y`. Pure: `jit` and `vmap` it.

    Args:
        key: The only source of randomness.
        z_y: The recording's latent, (frames, channels).
        denoise: `denoise(z, sigma)` gives the prior's clean estimate.
        record: `record(state, info)` gives what to keep of each step. `fit.trace` stacks that, in place of `info`.
        keywords: Those of `Scheme`.
    """
    return Scheme(**keywords).restore(key, z_y, denoise, record)


def restore_jointly(
    key: Array, z_ys: Array, denoise: Denoiser, *, record: Record | None = None, **keywords: Any
) -> Fit:
    """Like `restore_latent`, for (clips, frames, channels) that passed through one effect.

    Each M-step fits one operator to the sum of their losses. The other fields of the result have a first axis of clips,
    and `start`, `residual` and `valid` may have one. One clip repeated gives Monte-Carlo EM.
    """
    return loop.restore_jointly(Scheme(**keywords), key, jnp.asarray(z_ys), denoise, record)


def sample_latent(key: Array, shape: tuple[int, int], denoise: Denoiser, **keywords: Any) -> Array:
    """Draw from the prior alone. Of the keywords of `Scheme`, it takes the schedule and the churn."""
    scheme, idle = Scheme(**keywords), sorted(keywords.keys() - SCHEDULE)
    if idle and not keywords.keys() >= _OF_A_PRIOR:
        raise UsageError(f"{idle[0]}: would do nothing, as there is no recording. Leave it out.")
    return loop.sample(scheme, key, shape, denoise)


def init(key: Array, z_y: Array, **keywords: Any) -> State:
    """`Scheme(**keywords).init`."""
    return Scheme(**keywords).init(key, z_y)


def step(state: State, z_y: Array, denoise: Denoiser, **keywords: Any) -> tuple[State, Info]:
    """`Scheme(**keywords).step`. Give it the keywords that `init` had."""
    return Scheme(**keywords).step(state, z_y, denoise)
