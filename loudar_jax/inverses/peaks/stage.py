"""Choose between a curve and a plateau, with or without a coupling capacitor after it, and undo what is chosen.

Give it audio at the recording's own rate, since resampling hides a plateau. Each search is a scan over its candidates,
so that the fit and the declipper are compiled once.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.branching import either, when
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import TINY, before_padding, mean_over
from loudar_jax.inverses.peaks.clipping import Plateau, declip, find_plateau, find_soft_plateau
from loudar_jax.inverses.peaks.coupling import coupling_cutoff, uncoupler, without_drift
from loudar_jax.inverses.peaks.curve import KNOTS, Curve, fit_curve, straight

# Under the first, a plateau may be the flat end of a smooth curve. Over the second, it outweighs a doubtful curve.
SURE_EXCESS, CLEAR_EXCESS, LEAST_EXCESS = 100.0, 15.0, 4.0
CLEAR_SOFT_EXCESS, LEAST_SOFT_EXCESS = 1.4, 1.2  # of a soft plateau: on one side, and then on the other
LEAST_GROWTH = 1.08  # of declipped peaks. Those of dry takes stay under 1
LEAST_EVIDENCE = 0.15  # real dry takes stay under 0.03, and a synthesised sawtooth voice near 0.1
STEEPEST = 12.0  # where the inverse's slope is this many times its mean, it would amplify only noise
RIM = 0.95  # of the peak
SAME_HEIGHT = 0.05  # the share by which the two plateaus of symmetric clipping may differ
_USUAL_CUTOFFS = (6.0, 12.0, 24.0)  # hertz
_REFINEMENTS = np.array([1, 1 / 1.16, 1.16, 1 / 1.06, 1.06, 1 / 1.02, 1.02], np.float32)  # of the cutoff
_RATES = np.array([8_000, 16_000, 48_000, 96_000, 192_000])

Uncoupled = Callable[[Array], Array]


class Peaks(NamedTuple):
    error: Array  # (samples,)
    curve: Curve
    limits: Array  # (2,): the top and the bottom amplitude, as sizes, beyond which samples were declipped
    declipped: Array  # the share of samples that were


class _Finding(NamedTuple):
    cutoff: Array  # of the high pass that was undone first
    curve: Curve
    sides: Plateau  # the top's and the bottom's

    @property
    def excess(self) -> Array:
        return self.sides.excess.max(axis=-1)


def nominal_rate(rate: int) -> int:
    """A nearby rate to tell the stage. That sets only its windows' lengths, so that few programs serve all rates."""
    return int(_RATES[np.abs(np.log(_RATES / rate)).argmin()])


def _on_each_side(find: Callable[[Array], Plateau], mono: Array) -> Plateau:
    return jax.vmap(find)(jnp.stack([mono, -mono]))


def _behind_a_capacitor(mono: Array, uncoupled: Uncoupled, rate: int) -> _Finding:
    """Examine the audio as it is, and with each likely high pass undone. Clean audio skips the search."""
    nothing = _Finding(jnp.float32(0), straight(mono), Plateau(jnp.zeros(2), jnp.zeros(2)))

    def examined(cutoff: Array) -> _Finding:
        sides = _on_each_side(find_plateau, audio := uncoupled(cutoff))
        curve = when(sides.excess.max() < SURE_EXCESS, lambda: fit_curve(audio, rate), straight(audio))
        return _Finding(cutoff, curve, sides)

    def tried(plain: _Finding, candidate: tuple[Array, Array]) -> tuple[_Finding, _Finding]:
        number, cutoff = candidate
        likely = jnp.where(number == 1, cutoff > 0, plain.curve.evidence >= LEAST_EVIDENCE)
        found = when((number == 0) | (likely & (plain.excess < SURE_EXCESS)), lambda: examined(cutoff), nothing)
        return either(number == 0, found, plain), found

    cutoffs = jnp.array([0, coupling_cutoff(mono, rate), *_USUAL_CUTOFFS])
    plain, each = jax.lax.scan(tried, nothing, (jnp.arange(len(cutoffs)), cutoffs))
    flattest, likeliest = each.excess.argmax(), each.curve.evidence.argmax()
    is_likelier = each.curve.evidence.max() > jnp.maximum(LEAST_EVIDENCE, plain.curve.evidence + LEAST_EVIDENCE / 3)
    is_flatter = each.excess.max() > jnp.maximum(10, 2 * plain.excess)
    best = jnp.select([each.excess.max() >= SURE_EXCESS, is_likelier, is_flatter], [flattest, likeliest, flattest], 0)
    return jax.tree.map(lambda leaf: leaf[best], each)


def _refined(found: _Finding, uncoupled: Uncoupled, rate: int, knots: int) -> _Finding:
    """Refit the curve with more knots, and search for the cutoff to a few percent, as a sharp knee needs both."""

    def tried(state: tuple[_Finding, Array], factor: Array) -> tuple[tuple[_Finding, Array], None]:
        best, centre = state
        centre = jnp.where(factor < 1, best.cutoff, centre)
        cutoff, is_first = centre * factor, factor == 1
        curve = when(is_first | (cutoff > 0), lambda: fit_curve(uncoupled(cutoff), rate, knots), best.curve)
        is_better = is_first | (curve.evidence > best.curve.evidence)
        return (either(is_better, best._replace(cutoff=cutoff, curve=curve), best), centre), None

    (best, _), _ = jax.lax.scan(tried, (found, found.cutoff), jnp.asarray(_REFINEMENTS))
    return either(best.curve.clean, best, found)


def _edges(sides: Plateau) -> Array:
    """The clipping levels. A faint plateau counts if the other side has a clear one as high."""
    symmetric = jnp.ptp(sides.edge) < SAME_HEIGHT * sides.edge.min()
    return jnp.where(jnp.where(symmetric, sides.excess.max(), sides.excess) > LEAST_EXCESS, sides.edge, jnp.inf)


def _invertible_to(curve: Curve) -> Array:
    """The amplitudes at which the inverse gets too steep: at least the rim if it is clean, else at most that."""
    wet, dry = (jnp.stack([x, -x[::-1]]) for x in (curve.wet, curve.dry))
    steep = (jnp.diff(dry) * wet[:, 1:] > STEEPEST * dry[:, 1:] * jnp.diff(wet)) & (wet[:, :-1] > 0.3 * wet[:, -1:])
    first, rim = wet[:, :-1].min(axis=1, where=steep, initial=jnp.inf), RIM * wet[:, -1]
    return jnp.where(curve.clean, jnp.maximum(first, rim), jnp.minimum(first, rim))


def fit(audio: Array, estimate: Array, rate: int, clipping: bool, knots: int) -> tuple[Peaks, Array]:
    mono = audio[:, 0]
    live = before_padding(mono)
    if knots:
        uncoupled = uncoupler(mono, live, rate)
        found = _behind_a_capacitor(mono, uncoupled, rate)
    else:
        found = _Finding(jnp.float32(0), straight(mono), _on_each_side(find_plateau, mono))
    is_bent = (found.curve.evidence >= LEAST_EVIDENCE) & (found.curve.clean | (found.excess < CLEAR_EXCESS))
    if knots not in (0, KNOTS):
        found = when(is_bent & found.curve.clean, partial(_refined, found, uncoupled, rate, knots), found)
    wet = uncoupled(found.cutoff) if knots else mono
    curve = either(is_bent, found.curve, straight(wet))

    def inverted(limits: Array) -> tuple[Array, Array, Array]:
        over, under = wet > limits[0], wet < -limits[1]
        share, within = mean_over(over | under, live), wet.clip(-limits[1], limits[0])
        dry = jnp.where(is_bent, curve.inverse(within), within)
        dry = when(share > 0, lambda: declip(dry, rate, over, under, share), dry)
        return dry, share, jnp.linalg.norm(dry * (over | under)) > LEAST_GROWTH * jnp.linalg.norm(wet * (over | under))

    def tried(state: Any, candidate: tuple[Array, ...]) -> tuple[Any, None]:
        (is_done, *_), (wanted, limits, must_grow) = state, candidate
        dry, share, grew = when(wanted & ~is_done, lambda: inverted(limits), (wet, jnp.float32(0), jnp.bool(False)))
        return either(wanted & ~is_done & (grew | ~must_grow), (wanted, dry, share, limits), state), None

    # A soft plateau is confirmed by declipping it: that raises clipped peaks, but lowers those of a steady note.
    soft, edges = _on_each_side(find_soft_plateau, wet), _edges(found.sides)
    is_soft = clipping & ~is_bent & (found.excess < 2 * LEAST_EXCESS) & (soft.excess.max() > CLEAR_SOFT_EXCESS)
    candidates = (
        (is_soft, jnp.where(soft.excess > LEAST_SOFT_EXCESS, soft.edge, jnp.inf), True),
        (is_bent | (clipping & (edges.min() < jnp.inf)), jnp.where(is_bent, _invertible_to(curve), edges), False),
    )
    start = jnp.bool(False), mono, jnp.float32(0), jnp.full(2, jnp.inf, jnp.float32)
    (is_found, dry, share, limits), _ = jax.lax.scan(tried, start, tuple(map(jnp.array, zip(*candidates, strict=True))))
    # A curve's gain cannot be known, so the result keeps the recording's level.
    dry *= jnp.where(is_bent, mono.std() / (dry.std() + TINY), 1) * live
    if knots:
        dry = when(is_found & (found.cutoff > 0), lambda: without_drift(dry, live, rate), dry)
    return Peaks(mono - dry, curve, limits, share), jnp.where(is_found, 1.0, -1.0)


def init(key: Array, audio: Array, rate: int) -> Peaks:
    return Peaks(jnp.zeros(len(audio)), straight(audio[:, 0]), jnp.full(2, jnp.inf), jnp.zeros(()))


def undo(params: Peaks, audio: Array, rate: int) -> tuple[Array, float]:
    return audio - params.error[:, None], 0.0


def describe(params: Peaks, rate: int) -> dict[str, Any]:
    """The share that was declipped, and for a picture, the curve as far as it was inverted."""
    wet = params.curve.wet[::8].clip(-params.limits[1], params.limits[0])
    flat_ends = jnp.abs(params.curve.wet[np.array([0, -1])]) > params.limits[::-1]
    shape = {"wet": wet, "dry": params.curve.inverse(wet), "flat_ends": flat_ends}
    return {"clipped_share": params.declipped, "is_bent": params.curve.evidence > 0, **shape}


@cache
def peaks(clipping: bool = True, knots: int = KNOTS) -> Inverse:
    """`knots` is of the curve, on each side. With 0, no curve is sought."""
    fitted = partial(fit, clipping=clipping, knots=knots)
    return Inverse(
        init, undo, fit=fitted, describe=describe, kind="distortion", guided=False, channels=1, blockwise=True
    )
