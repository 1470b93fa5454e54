"""A window through the prior, segment by segment: encode, estimate the clean latent, decode."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.audio.samples import MAX_RAISE_DB
from loudar_jax.backend.branching import either
from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.mel import MelCodec
from loudar_jax.hybrid.restorers.hybrid import told_to_keep
from loudar_jax.hybrid.restorers.paper import Repaired, Restorer
from loudar_jax.hybrid.waveform.calls import Call, Samples, Steps
from loudar_jax.hybrid.waveform.levels import PAUSE_DB, hop_powers, lead_in, loudest_levels
from loudar_jax.hybrid.waveform.listening import summed
from loudar_jax.hybrid.waveform.orders import Order
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.hybrid.waveform.segments import Segment, fitted, join, plan_segments
from loudar_jax.sampling.scheme import Scheme
from loudar_jax.sampling.state import Info

EXCERPTS = 3
QUIETEST_EXCERPT = 0.01  # of the loudest one's power. A part that is 20 dB down holds only tails and noise
_WINDOW_STRIDE = 1 << 16  # between the numbers of two windows' first segments


class SegmentFit(NamedTuple):
    segment: Segment
    operator_params: Any
    trace: Info | None


class _Piece(NamedTuple):
    order: Order
    segment: Segment
    number: Any  # with the key, it alone decides the noise
    undone: Samples  # the audio after the stages, without DC, and padded
    blended: Samples  # the same after only `strength` of the stages' change
    peak_fill: Samples
    valid: np.ndarray  # a mask over frames, 0 on the padding
    wanted: Any


def refine(
    key: Array,
    window: Any,
    plan: Plan,
    restorer: Restorer,
    orders: Sequence[Order],
    undone: Samples,
    blended: Samples,
    peak_fill: Samples,
    strength: Any,
) -> Steps[tuple[Samples, list[SegmentFit]]]:
    """What the prior adds to `blended`. With a codec that makes the audio anew, it is the result itself."""
    xp, codec = undone.__array_namespace__(), plan.codec
    segments = plan_segments(undone.shape[1], plan.layout)

    def piece(order: Order, segment: Segment) -> _Piece:
        before, blend, fill = (x[order.channels, segment.start : segment.stop] for x in (undone, blended, peak_fill))
        offset, spare = before.mean(axis=1, keepdims=True), plan.layout.length - before.shape[1]
        before, blend, fill = (fitted(x, plan.layout.length) for x in (before - offset, blend - offset, fill))
        valid = (np.arange(plan.frames) < plan.frames - max(spare, 0) // codec.hop).astype(np.float32)
        number = window * np.uint32(_WINDOW_STRIDE) + np.uint32(segment.number)
        return _Piece(order, segment, number, before, blend, fill, valid, order.wanted & before.any())

    pieces = [piece(order, segment) for order in orders for segment in segments]
    context = plan.layout.context
    openings: list[_Piece] = []
    if len(segments) > 1 and not restorer.scheme and 0 < 2 * context <= plan.layout.length:
        pieces, openings = _led_into_pauses(pieces, lead_in(undone, context, plan.rate), plan.rate)
        pieces += openings
    blank, is_heavy = np.zeros((plan.frames, codec.channels), np.float32), not codec.is_cheap
    encoded = yield [Call(_encode, (codec,), (x.undone, x.order.min_level), x.wanted, blank, is_heavy) for x in pieces]
    latents = [each.result for each in encoded]

    def estimating(piece: _Piece, z_y: Samples, start: Any, is_warm: Any, share: float = 0.0) -> Call:
        row = z_y, piece.valid, piece.number, start, is_warm, piece.order.kept
        return Call(_estimate, (restorer, key), row, piece.wanted, (z_y, start), is_brief=codec.is_cheap, share=share)

    # On mel, every segment of a long take starts from the median operator of a few loud excerpts.
    can_warm = restorer.scheme and restorer.scheme.operator_params is None and codec.name == MelCodec.name
    starts = [_blank_fit(restorer.scheme, blank) if can_warm else None] * len(orders)
    is_warm = np.bool_(starts[0] is not None and len(segments) > EXCERPTS)
    if is_warm:
        thirds = np.array_split(np.arange(len(pieces)).reshape(len(orders), -1), EXCERPTS, axis=1)
        excerpts = [_loudest([(pieces[k], latents[k]) for k in part]) for third in thirds for part in third]
        fits = yield [estimating(piece, z_y, starts[0], np.False_) for _, piece, z_y in excerpts]
        rated = [(power, fit.result[1]) for (power, *_), fit in zip(excerpts, fits, strict=True)]
        starts = [_median(rated[number :: len(orders)]) for number in range(len(orders))]
    estimates = yield [
        estimating(piece, z_y, starts[number // len(segments) % len(orders)], is_warm, 0.5 / len(segments))
        for number, (piece, z_y) in enumerate(zip(pieces, latents, strict=True))
    ]
    decoded = yield [
        Call(
            _decode,
            (codec, restorer, key),
            (piece.blended, piece.peak_fill, z_y, strength * (estimate.result[0] - z_y), piece.number),
            piece.wanted,
            xp.zeros(piece.blended.shape, np.float32),
            is_heavy,
        )
        for piece, z_y, estimate in zip(pieces, latents, estimates, strict=True)
    ]
    changes, count = [each.result for each in decoded], len(orders) * len(segments)
    for first, opening, change in zip(range(0, count, len(segments)), openings, changes[count:], strict=False):
        opened = xp.concatenate([change[:, context : 2 * context], changes[first][:, context:]], axis=1)
        changes[first] = xp.where(opening.wanted, opened, changes[first])
    results = [
        (x.segment, fitted(y, x.segment.stop - x.segment.start)) for x, y in zip(pieces[:count], changes, strict=False)
    ]
    by_order = (results[first : first + len(segments)] for first in range(0, len(results), len(segments)))
    change = summed([xp.concatenate(list(join(each, codec.keeps_phase)), axis=1) for each in by_order])
    return change, [SegmentFit(x.segment, *y.notes) for x, y in zip(pieces, estimates, strict=True) if y.notes]


def _led_into_pauses(pieces: list[_Piece], lead: Samples, rate: int) -> tuple[list[_Piece], list[_Piece]]:
    """Mix the lead-in into each pause's context. Alone, or after silence, its noise would pass for the performance.

    A first segment has no context to spare, so it gets an opening too: a further piece for what the lead-in covers.
    """
    xp, context, led, openings = lead.__array_namespace__(), lead.shape[1], [], []
    for piece in pieces:
        level = piece.order.min_level**0.5 * 10 ** (MAX_RAISE_DB / 20)
        is_pause = loudest_levels(hop_powers(piece.undone, rate)).max() < level * 10 ** (-PAUSE_DB / 20)
        audio, own = (piece.undone, piece.blended), lead[piece.order.channels] + piece.undone[:, :context]
        undone, blended = (xp.where(is_pause, xp.concatenate([own, x[:, context:]], axis=1), x) for x in audio)
        led.append(piece._replace(undone=undone, blended=blended))
        if not piece.segment.number:
            undone, blended = (xp.concatenate([own, x[:, :-context]], axis=1) for x in audio)
            fill, wanted = xp.zeros_like(undone), piece.wanted & is_pause
            openings.append(piece._replace(undone=undone, blended=blended, peak_fill=fill, wanted=wanted))
    return led, openings


@jax.jit
def _blank_fit(scheme: Scheme, z_y: Array) -> Any:
    return jax.tree.map(jnp.zeros_like, scheme.operator.init(jax.random.key(0), z_y))


def _loudest(candidates: list[tuple[_Piece, Samples]]) -> tuple[Samples, _Piece, Samples]:
    """The power, the piece and the latent of the loudest candidate."""
    pieces, latents = zip(*candidates, strict=True)
    xp = pieces[0].undone.__array_namespace__()
    powers = xp.stack([(piece.undone**2).sum() for piece in pieces])
    number, wanted, z_y = (
        xp.stack(each)[powers.argmax()] for each in ([x.number for x in pieces], [x.wanted for x in pieces], latents)
    )
    return powers.max(keepdims=True), pieces[0]._replace(number=number, wanted=wanted), z_y


def _median(fits: list[tuple[Samples, Any]]) -> Any:
    powers, params = zip(*fits, strict=True)
    xp = powers[0].__array_namespace__()
    least = QUIETEST_EXCERPT * xp.stack(powers).max()

    def median(*values: Samples) -> Samples:
        counted = [xp.where(power[0] >= least, x, np.nan) for power, x in zip(powers, values, strict=True)]
        return xp.nanmedian(xp.stack(counted), axis=0)

    return jax.tree.map(median, *params)


def _keys(key: Array, number: Array) -> Array:
    return jax.random.split(jax.random.fold_in(key, number))


def _encode(codec: Codec, audio: Array, min_level: Array) -> tuple[Array, None]:
    return codec.encode_segment(audio.T, min_level), None


def _estimate(
    restorer: Restorer, key: Array, z_y: Array, valid: Array, number: Array, start: Any, is_warm: Array, kept: Array
) -> tuple[tuple[Array, Any], tuple[Any, Info | None]]:
    if restorer.scheme and start is not None:  # One key for all the segments, or their fits could not be averaged.
        start = either(is_warm, start, restorer.scheme.operator.init(key, z_y))
    fit = told_to_keep(restorer, kept).estimate(_keys(key, number)[0], z_y, start, valid)
    return (fit.z0, None if start is None else fit.operator_params), (fit.operator_params, fit.trace)


def _decode(
    codec: Codec,
    restorer: Restorer,
    key: Array,
    audio: Array,
    peak_fill: Array,
    z_y: Array,
    change: Array,
    number: Array,
) -> tuple[Array, None]:
    restored = restorer.decode(codec, Repaired(audio.T, peak_fill.T, z_y), change, _keys(key, number)[1]).T
    return restored - audio if codec.keeps_phase else restored, None
