"""Copies behind moving delays: a chorus, a flanger or a doubler, with any shape of sweep.

wet = dry + Σ delayed(mix·dry + feedback·wet), over the voices. A path search starts each voice, and Gauss–Newton steps
on the likelihood refine its track and gains, at a third of the sample rate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum, solve_positive
from loudar_jax.codecs.stft import stft
from loudar_jax.inverses.delay_search import ABOVE_THE_BASS, BLOCK, CEPSTRAL_LAGS, LAGS, SHORTEST, find_track
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.interpolation import Reader, between_knots, reader
from loudar_jax.inverses.likelihood import floor_of, mean_over, power, smoothed, sounding

DECIMATION, VOICES = 3, 3
WINDOW, HOP = 512, 2 * BLOCK  # a track has a knot at each frame
TOP = 0.75  # of the band. Above that, the interpolation is poor
ROUNDS, OVERSHOOT = 20, 1.5  # EM creeps, since the variance follows the error
FIRST_MIX, MOST_MIX = 0.45, 0.93  # the latter of all voices together: at one, the notches are bottomless
PATH_PRECISION = 2.0  # of the path that the search found, per sample²
PATH_JERK, TRACK_JERK = 0.15, 0.03  # samples: the usual third difference, before and after refining
MOST_FEEDBACK = 0.9  # a fit that asks for more is predicting a held note
LEAST_SWEEP = 2.5  # samples, RMS. A track that stands still is a comb, or a held note
LEAST_PATH = 0.59  # chance gives a path 0.4 to 0.5
LEAST_GAIN = 0.04  # nats a bin, to pay for a free track
FEEDBACK_PRICE = 0.15  # more, for a feedback of one: it can predict any note that rings
POWER_SLACK = 0.35  # nats, by which the fall in power may differ from the gain in likelihood without a penalty
LONGEST_STEP = 1.5  # samples: the most that a knot moves in a round, beyond which the linearisation fails
SERIES_ERROR = 0.003  # in amplitude, −50 dB: the Neumann series stops at a term this small


class Voices(NamedTuple):
    tracks: Array  # (voices, knots): delays in samples at the lower rate
    gains: Array  # (voices, 2): mix and feedback
    counted: Array | None = None  # (knots,): 1 where there was sound to fit them to


def _reader(track: Array, factor: int, samples: int) -> Reader:
    """Read through a voice's delay, at `factor` times the track's rate."""
    return reader(factor * between_knots(track, HOP * factor)[:samples].clip(SHORTEST / 2, LAGS))


def _undone(wet: Array, guess: Array, readers: Reader, gains: Array, voices: Array, terms: int | Array) -> Array:
    """Invert the effect by so many `terms` of its Neumann series, starting from `guess`."""

    def term(_: Array, dry: Array) -> Array:
        def without(k: Array, rest: Array) -> Array:
            return rest - Reader(readers.starts[k], readers.weights[k])(gains[k, 0] * dry + gains[k, 1] * wet)

        return jax.lax.fori_loop(0, voices, without, wet)

    return jax.lax.fori_loop(0, terms, term, guess)


def _smooth_step(track: Array, slope: Array, curvature: Array, least_jerk: Array | float) -> Array:
    """A Newton step under Student's t on the track's third differences, which lets it turn a corner."""
    stiffness = 1 / (smoothed(jnp.diff(track, 3) ** 2, 1) + least_jerk**2)

    def pull(x: Array) -> Array:
        return -jnp.diff(jnp.pad(stiffness * jnp.diff(x, 3), 3), 3)

    step = jax.scipy.sparse.linalg.cg(lambda x: curvature * x + pull(x), slope - pull(track), maxiter=150)[0]
    return track + step.clip(-LONGEST_STEP, LONGEST_STEP)


def _weighted_cepstra(dry: Array, changes: Array, variance: Array) -> Array:
    """The dry frames' cepstra, then their derivative for each change, all divided by the former's spread."""
    slopes = 2 * smoothed((changes * dry.conj()[None]).real, 1) / variance[None]
    cepstra = jnp.fft.irfft(jnp.concatenate([jnp.log(variance)[None], slopes]) * ABOVE_THE_BASS[None, None])
    cepstra = cepstra[..., 2 * SHORTEST : CEPSTRAL_LAGS]
    return cepstra * jax.lax.rsqrt(smoothed(smoothed(cepstra[0] ** 2, 3), 3) + 1e-3)[None]


def _newton(dry: Array, of_dry: Array, of_wet: Array, gains: Array, progress: Array) -> tuple[Array, Array, Array]:
    """One Gauss–Newton step for a voice. Returns its new gains, and the slope and curvature at each knot."""
    radians = np.linspace(0, np.pi, WINDOW // 2 + 1, dtype=np.float32)[None]
    changes = jnp.stack([of_dry, of_wet, -1j * radians * (gains[0] * of_dry + gains[1] * of_wet)])
    variance = smoothed(power(dry), 1) + 100 * floor_of(power(dry))
    # The track starts out a sample or so wrong. Only the low bins bear that, and they with some doubt.
    doubt = 0.3 * (1 - progress) ** 4 * smoothed(power(of_dry), 1)
    scale = (radians < np.pi * jnp.minimum(0.3 + progress, TOP)) * jax.lax.rsqrt(variance + doubt)
    white = jnp.concatenate([dry[None], changes]) * scale[None]
    rows = jnp.concatenate([white.real, white.imag, _weighted_cepstra(dry, changes, variance)], axis=2)
    rows *= sounding(power(dry), 1)[None, :, None]
    gram = einsum("itf,jtf->ij", rows[1:3], rows[:3])
    step = solve_positive(gram[:, 1:] + (0.01 * jnp.trace(gram[:, 1:]) + 1) * jnp.eye(2), gram[:, :1])[:, 0]
    return gains + OVERSHOOT * step, OVERSHOOT * jnp.sum(rows[3] * rows[0], axis=1), jnp.sum(rows[3] ** 2, axis=1)


def _refined(wet: Array, dry: Array, start: Voices, voices: Array, rounds: Array) -> tuple[Voices, Array]:
    """Refine the first `voices` in turn, newest first. Also returns the dry audio."""

    def turn(number: Array, state: tuple[Voices, Array]) -> tuple[Voices, Array]:
        (tracks, gains, _), dry = state
        k = voices - 1 - number % voices
        readers = jax.vmap(lambda track: _reader(track, 1, len(wet)))(tracks)
        dry, delayed = _undone(wet, dry, readers, gains, voices, 4), Reader(readers.starts[k], readers.weights[k])
        left, of_dry, of_wet = (stft(x, WINDOW, HOP) for x in (dry, delayed(dry), delayed(wet)))
        own, slope, curvature = _newton(left, of_dry, of_wet, gains[k], number / (voices * ROUNDS))
        slope += PATH_PRECISION * (start.tracks[k] - tracks[k])
        track, gains = _smooth_step(tracks[k], slope, curvature + PATH_PRECISION, TRACK_JERK), gains.at[k].set(own)
        gains = gains.at[:, 0].multiply(MOST_MIX / jnp.maximum(jnp.abs(gains[:, 0]).sum(), MOST_MIX))
        return Voices(tracks.at[k].set(track), gains), dry

    return jax.lax.fori_loop(0, rounds * voices, turn, (start, dry))


def _gain(before: Array, after: Array) -> Array:
    """The log-likelihood gained, less a penalty if too much power went: then the track has followed the pitch."""
    old, new = (power(stft(x, WINDOW, HOP))[:, : round(TOP * WINDOW / 2)] for x in (before, after))
    floor = 100 * floor_of(old)
    gain = mean_over(jnp.log((smoothed(old, 1) + floor) / (smoothed(new, 1) + floor)).mean(axis=1), sounding(old, 1))
    fall = jnp.log((old.sum() + floor) / (new.sum() + floor))
    return gain - 0.5 * jax.nn.relu(jnp.abs(fall - gain) - POWER_SLACK)


class _Search(NamedTuple):
    params: Voices
    dry: Array
    tried: Array  # voices
    evidence: Array  # for each voice


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Voices, Array]:
    samples = len(audio) // DECIMATION
    low = jnp.fft.rfft(audio[:, 0])[: samples // 2 + 1]
    wet = jnp.fft.irfft(low * jnp.linspace(16, 0, len(low)).clip(0, 1), samples)
    wet *= jnp.repeat(sounding(audio.reshape(-1, DECIMATION * BLOCK) ** 2, 0), BLOCK)  # it rings into digital silence
    counted = sounding(power(stft(wet, WINDOW, HOP)), 1)

    def with_voice(state: _Search) -> _Search:
        (tracks, gains, _), k = state.params, state.tried
        path, sign, strength = find_track(state.dry)
        at_knots = 0.25 * jnp.append(path, path[-1]) + 0.75 * jnp.append(path[0], path)
        track = _smooth_step(at_knots, 0 * at_knots, jnp.full_like(at_knots, 3 * PATH_PRECISION), PATH_JERK)
        start = Voices(tracks.at[k].set(track), gains.at[k, 0].set(FIRST_MIX * sign))
        params, dry = _refined(wet, state.dry, start, k + 1, ROUNDS * (strength > LEAST_PATH))
        sweep = jnp.sqrt(mean_over((params.tracks[k] - mean_over(params.tracks[k], counted)) ** 2, counted))
        feedback = jnp.abs(params.gains[k, 1])
        price = LEAST_GAIN + FEEDBACK_PRICE * feedback
        margins = _gain(state.dry, dry) - price, MOST_FEEDBACK - feedback, sweep - LEAST_SWEEP
        evidence = jnp.array(margins).min()
        params = jax.tree.map(lambda new, old: jnp.where(evidence > 0, new, old), params, state.params)
        return _Search(params, dry, k + 1, state.evidence.at[k].set(evidence))

    def goes_on(state: _Search) -> Array:
        return (state.tried < VOICES) & (state.evidence.min() > 0)

    found = jax.lax.while_loop(
        goes_on, with_voice, _Search(init(None, audio, rate), wet, jnp.int32(0), jnp.ones(VOICES))
    )
    return found.params._replace(counted=counted), found.evidence[0]


def init(key: Array | None, audio: Array, rate: int) -> Voices:
    return Voices(jnp.zeros((VOICES, -(-len(audio) // (DECIMATION * HOP)) + 1)), jnp.zeros((VOICES, 2)))


def undo(params: Voices, audio: Array, rate: int) -> tuple[Array, float]:
    """Subtract the delayed copies. That is causal, so the Jacobian is triangular with a unit diagonal."""
    readers = jax.vmap(lambda track: _reader(track, DECIMATION, len(audio)))(params.tracks)
    voices = jnp.sum(jnp.any(params.gains != 0, axis=1))
    terms = (np.log(SERIES_ERROR) / jnp.log(jnp.abs(params.gains[:, 0]).sum().clip(SERIES_ERROR, 0.9))).astype(int) + 1
    return _undone(audio[:, 0], audio[:, 0], readers, params.gains, voices, terms)[:, None], 0.0


def describe(params: Voices, rate: int) -> dict[str, Array]:
    """Report the first voice's mean delay and sweep rate, over the frames that have sound."""
    track, size = params.tracks[0], 16 * params.tracks.shape[1]
    counted = jnp.ones_like(track) if params.counted is None else params.counted
    middle = mean_over(track, counted)
    sweep = power(jnp.fft.rfft((track - middle) * counted, size)).argmax() / size
    return {"delay_ms": middle * DECIMATION * 1000 / rate, "rate_hz": sweep * rate / (DECIMATION * HOP)}


delay = Inverse(init, undo, fit=fit, describe=describe, kind="modulation", guided=False, channels=1, blockwise=True)
