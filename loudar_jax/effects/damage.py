"""Clipping, bit-crushing, noise and codecs."""

import math

import numpy as np
import soxr
from scipy import fft, ndimage

from loudar_jax.codecs.sine_frames import overlap_add, short_spectra
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude, random_spectra
from loudar_jax.errors import UsageError


def clip(audio: Audio, rate: int, threshold_db: float) -> Audio:
    """Pedalboard's `Clipping`: the threshold is in dB of full scale."""
    return np.clip(audio, -amplitude(threshold_db), amplitude(threshold_db))


def crush(audio: Audio, rate: int, bit_depth: float) -> Audio:
    """Pedalboard's `Bitcrush`: 2^bit_depth steps from zero to full scale, so one bit finer than PCM of that depth."""
    steps = np.float32(2 ** float(np.float32(bit_depth)))
    return np.rint(audio * steps) * (1 / steps)


def gsm(audio: Audio, rate: int) -> Audio:
    """Pedalboard's `GSMFullRateCompressor`: the real GSM 06.10 codec, at 8 kHz."""
    require_pedalboard()
    import pedalboard

    # Pedalboard guesses which axis holds the channels, and cannot for a very short clip.
    padded = np.pad(audio, (0, max(0, 2 - len(audio))))
    return pedalboard.GSMFullRateCompressor()(padded, rate)[: len(audio)]


def require_pedalboard() -> None:
    try:
        import pedalboard  # noqa: F401
    except ImportError as error:
        raise UsageError(
            f"gsm needs Pedalboard ({error}). Install it with `pip install pedalboard`, or use the effect codec."
        ) from error


def noise(audio: Audio, rate: int, snr_db: float, tilt_db: float, hum: float, mains_hz: float, seed: int) -> Audio:
    """Steady noise, `snr_db` under the loudest 400 ms. It tilts by `tilt_db` an octave; `hum` is hum's share of it."""
    rng, hop = np.random.default_rng(seed), 512
    freqs = fft.rfftfreq(2 * hop, 1 / rate)
    colour = np.maximum(freqs, 100) ** (tilt_db / 6.02) * (freqs > 0)
    rms = loud_level(audio, rate) * amplitude(-snr_db)
    spectra = random_spectra(rng, len(audio) // hop + 2, hop + 1)
    spectra *= (colour * rms * math.sqrt((1 - hum) / np.mean(colour**2))).astype(np.float32)
    result = audio + overlap_add(spectra)[: len(audio)]
    if hum:
        result += np.resize(_hum(rng, rate, mains_hz) * (rms * math.sqrt(hum)), len(audio))
    return result


def _hum(rng: np.random.Generator, rate: int, mains_hz: float) -> Audio:
    """One period of mains hum, at unit power."""
    period = round(rate / mains_hz)
    harmonics = np.arange(1, period // 2)
    weights = rng.normal(size=(len(harmonics), 2)) @ [1, 1j] * harmonics ** -rng.uniform(0.7, 2.0)
    cycle = fft.irfft(np.r_[0, weights], period)
    return (cycle / cycle.std()).astype(np.float32)


def codec(
    audio: Audio,
    rate: int,
    bandwidth_hz: float,
    snr_db: float,
    droop_db: float,
    frame_ms: float,
    holes: bool,
    alias: bool,
    seed: int,
) -> Audio:
    """What a low-rate codec does to sound, without a bit stream: a narrow band, and error under the spectral envelope.

    A speech codec fills the gaps between harmonics with noise. With `holes`, weak components vanish instead, as in
    a transform codec. The top of the band loses `droop_db`. With `alias`, the rate is changed by plain interpolation,
    which leaves aliases below the band's edge and images above it.
    """
    codec_rate = min(2 * bandwidth_hz, rate)
    # The padding lets the resampler return enough samples from a clip of any length.
    padded = np.pad(audio, (0, math.ceil(4 * rate / codec_rate)))
    quality = "QQ" if alias else "MQ"
    resampled = soxr.resample(padded, rate, codec_rate, quality)
    hop = fft.next_fast_len(max(8, round(frame_ms * codec_rate / 2000)), real=True)
    spectra = short_spectra(resampled, hop)
    power = ndimage.uniform_filter1d(np.abs(spectra) ** 2, max(3, round(1000 * hop / codec_rate)), axis=1)
    # Codecs spend their bits on the formants and on low frequencies: valleys and treble are coded worse.
    tilt = 1 / (1 + np.linspace(0, codec_rate / 2000, hop + 1, dtype=np.float32))
    power = np.maximum(power, 1e-20)
    error = np.minimum(power**0.8 * power.mean(1, keepdims=True) ** 0.2 * (amplitude(-2 * snr_db) / tilt), 2 * power)
    if holes:
        step = np.sqrt(6 * error)
        coded = np.round(spectra / step) * step
    else:
        # Overlap-add keeps the power of independent frames of noise, so the envelope stays where it was.
        hiss = random_spectra(np.random.default_rng(seed), *spectra.shape) * np.sqrt(error)
        coded = (spectra + hiss) * np.sqrt(power / (power + error))
    coded *= amplitude(-droop_db) ** np.linspace(0, 1, hop + 1, dtype=np.float32) ** 3
    return soxr.resample(overlap_add(coded), codec_rate, rate, quality)[: len(audio)]
