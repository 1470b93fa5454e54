"""Dropouts: holes of 1 to 37 ms with sheer sides. Each is filled with the samples that are likeliest, given the rest.

That is least squares, which conjugate gradients solve. EM alternates it with the variances, as Janssen, Veldhuis and
Vries (1986) do with an autoregression.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.inverses import events
from loudar_jax.inverses.events import CELL, Patches, in_cells, mended, taper, variance_of
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import mean_over, smoothed, widened

WINDOW = 4096
SHORTEST, LONGEST, WALL = 4, 220, 10  # cells
FLOORS = np.geomspace(1, 1e-4, 10, dtype=np.float32)  # of the variance, in each round
DEPTH = 0.01  # of a hole's ripple, over the amplitude beside it
FAINTEST_WALL = 0.1  # over the take's RMS
NEAR_ZERO = 0.1  # of the amplitude nearby: a hole lies under this, and a clipped plateau does not
FLAT_STEP = 0.03  # of the largest step nearby: a sample that moves by less is standing still
MOST_STAIRS = 0.15  # beside the holes. Bit-crushing and hard distortion leave flat stretches too, but everywhere


def _runs(flags: Array) -> tuple[Array, Array]:
    """For each cell in a run of flags, the index of the cell before the run and of the one after it."""
    place = jnp.arange(len(flags))
    before = jax.lax.cummax(jnp.where(flags, -1, place))
    return before, jax.lax.cummin(jnp.where(flags, len(flags), place), reverse=True)


def _holes(mono: Array) -> tuple[Array, Array]:
    """A mask of the cells that lie in holes, and the height of each hole's walls, placed at its middle cell."""
    low = smoothed(smoothed(mono, 3), 3)  # a take from a lower rate rings into its holes
    sizes, steps = in_cells(low), in_cells(jnp.diff(low, prepend=0))
    place, nearby = jnp.arange(len(sizes)), widened(sizes, LONGEST // 2)
    flat = (widened(steps, 1) < DEPTH * widened(steps, LONGEST // 2)) & (widened(sizes, 1) < NEAR_ZERO * nearby)
    before, after = _runs(flat)
    middle, length = (before + after) // 2, after - before + 1
    wall_sizes, wall_steps = (
        jnp.minimum(
            *(
                widened(x, WALL).at[side].get(mode="fill", fill_value=0, wrap_negative_indices=False)
                for side in (before, after)
            )
        )
        for x in (sizes, steps)
    )
    sheer = flat & (widened(steps, 1)[middle] < 0.1 * DEPTH * wall_steps) & (length <= LONGEST)
    is_hole = sheer & (length >= SHORTEST) & (wall_sizes > FAINTEST_WALL * jnp.sqrt(jnp.mean(mono**2)))
    return is_hole, wall_sizes * (is_hole & (place == middle))


def _stairs(mono: Array, cells: Array) -> Array:
    """The share of flat samples in those cells, which is high in bit-crushed or hard-clipped audio."""
    steps = jnp.abs(jnp.diff(mono, prepend=0))
    still = steps < FLAT_STEP * jnp.repeat(widened(in_cells(steps), 2), CELL)
    return mean_over(still, jnp.repeat(cells, CELL))


def _filled(stretch: Array, lost: Array) -> Array:
    def again(x: Array, floor: Array) -> tuple[Array, None]:
        precision = 1 / variance_of(x, floor)
        precision /= precision.mean()

        def slope(x: Array) -> Array:
            return jnp.fft.irfft(jnp.fft.rfft(x * taper(WINDOW)) * precision) * taper(WINDOW) * lost

        return x + jax.scipy.sparse.linalg.cg(lambda y: slope(y * lost) + 1e-7 * y, -slope(x), maxiter=25)[0], None

    return jax.lax.scan(again, stretch * (1 - lost), jnp.asarray(FLOORS))[0]


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Patches, Array]:
    mono = audio[:, 0]
    is_hole, walls = _holes(mono)
    lost = widened(is_hole.astype(jnp.float32), 4)
    (before, after), unknown = _runs(lost > 0), jnp.pad(jnp.repeat(lost, CELL), WINDOW // 2)
    evidence = jnp.where(walls.any(), MOST_STAIRS - _stairs(mono, widened(lost, 4 * WALL) - lost), -1.0)

    def mend(stretch: Array, cell: Array) -> Array:
        filled = _filled(stretch, jax.lax.dynamic_slice_in_dim(unknown, cell * CELL, WINDOW))
        cells = cell + (jnp.arange(WINDOW) - WINDOW // 2) // CELL
        return (filled - stretch) * (cells > before[cell]) * (cells < after[cell])

    return mended(mono, walls * (evidence > 0), WINDOW, mend), evidence


dropouts = Inverse(
    events.init, events.undo, fit=fit, describe=events.describe, kind="clicks", guided=False, channels=1, blockwise=True
)
