"""Each built-in inverse finds its own effect, and leaves alone what has none."""

import re
from functools import cache

import jax
import numpy as np
import pytest
from scipy import signal

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.evaluation.metrics import si_sdr
from loudar_jax.inverses.fitting import BLOCK, fit_and_undo
from loudar_jax.priors import registry
from tests.lowering import check_program

pytestmark = pytest.mark.slow  # each stage takes seconds to compile

RATE = 48_000
TIME = np.arange(BLOCK) / RATE


def noise(seed):
    return np.random.default_rng(seed).standard_normal(BLOCK)


PHRASE = sung_phrase(BLOCK / RATE, RATE)
# With breath, as a voice has: the likelihood learns from what lies between the harmonics.
DRY = PHRASE + 0.03 * noise(0) * np.sqrt(signal.lfilter([0.005], [1, -0.995], PHRASE**2)) + 1e-4 * noise(1)


def tail(seed):
    response = noise(seed) * 10 ** (-3 * TIME / 1.2) * (TIME > 0.04)
    return 0.5 * signal.fftconvolve(DRY, response / np.linalg.norm(response))[:BLOCK]


def swept(delay_ms, depth_ms, hertz):
    fine = signal.resample_poly(DRY, 8, 1)
    places = 8 * RATE * (TIME - (delay_ms + depth_ms * np.sin(2 * np.pi * hertz * TIME)) / 1000)
    return np.interp(places, np.arange(len(fine)), fine, left=0)


def with_events(length, value):
    wet, loud = DRY.copy(), np.flatnonzero(np.abs(DRY) > 0.2)
    for start in loud[np.linspace(0, len(loud) - 1, 8).astype(int)][1:-1]:
        wet[start : start + length] = value(wet[start : start + length])
    return wet


def thumps(*seconds):
    return sum(np.sin(2 * np.pi * 48 * (TIME - at)) * np.exp(-30 * abs(TIME - at)) * (at < TIME) for at in seconds)


# The recording, the least gain in SI-SDR, and the figures.
EFFECTS = {
    "hum": (DRY + sum(0.02 / k * np.sin(2 * np.pi * 60 * k * TIME) for k in range(1, 6)), 15, {"hertz": 60}),
    "clicks": (with_events(12, lambda x: x + 0.6 * (-1) ** np.arange(12)), 12, {"count": 6}),
    "dropouts": (with_events(480, np.zeros_like), 6, {"count": 6}),
    "tremolo": (DRY * (1 + 0.6 * np.sin(2 * np.pi * 7.3 * TIME)), 10, {"rate_hz": 7.3}),
    "comb": (DRY + 0.6 * np.pad(DRY, (350, 0))[:BLOCK], 10, {"delay_ms": 350 / 48}),
    "delay": (DRY + 0.6 * swept(22, 2, 0.7), 6, {"delay_ms": 22, "rate_hz": 0.7}),
    "thumps": (DRY + thumps(1.1, 2.9, 4.4), 15, {"count": 3}),
    "reverb": (DRY + tail(2), 0.7, {}),
}
UNAFFECTED = {
    "a dry phrase": DRY,
    "silence": 0 * DRY,
    "noise": 0.1 * noise(3),
    "a held note": 0.2 * signal.sawtooth(2 * np.pi * 196.3 * TIME) + 1e-4 * noise(4),
    "finger snaps": DRY
    + sum(noise(8) * np.exp(-300 * abs(TIME - at)) * (at < TIME) for at in (0.9, 1.6, 2.3, 3.7, 4.4)),
    "rumble": DRY + 0.3 * np.sin(2 * np.pi * np.cumsum(35 + 9 * np.sin(3 * TIME)) / RATE),
    "plucks on a grid": 0.3 * signal.sawtooth(2 * np.pi * 147 * TIME) * np.exp(-12 * (TIME % 0.25)) + 1e-4 * noise(5),
}


@cache
def program(name):
    stage = registry.make("inverse", name, {}, "")
    return jax.jit(lambda audio, estimate: fit_and_undo(stage, jax.random.key(0), audio, estimate, RATE))


def run(name, audio, estimate):
    with jax.numpy_rank_promotion("raise"):
        return jax.device_get(program(name)(*(np.float32(x).reshape(BLOCK, -1) for x in (audio, estimate))))


@pytest.mark.parametrize("name", EFFECTS)
def test_a_stage_undoes_its_effect_and_reads_its_settings(name):
    wet, least_db, figures = EFFECTS[name]
    undone = run(name, wet, DRY)
    assert undone.evidence > 0
    assert si_sdr(DRY, undone.audio[:, 0]) > si_sdr(DRY, wet) + least_db
    assert {figure: undone.figures[figure] for figure in figures} == pytest.approx(figures, rel=0.03)


@pytest.mark.parametrize("name", EFFECTS)
def test_a_stage_leaves_other_audio_exactly_as_it_is(name):
    changed = [
        about for about, x in UNAFFECTED.items() if not np.array_equal(run(name, x, x).audio[:, 0], np.float32(x))
    ]
    assert changed == []


@pytest.mark.parametrize("pan", [(1, 1), (1, 0.4)])
def test_the_width_of_a_reverb_goes_and_the_voice_stays_where_it_was(pan):
    dry = np.outer(DRY, pan)
    wet = dry + np.stack([tail(6), tail(7)], axis=1)
    undone, side = run("ambience", wet, dry).audio, [pan[1], -pan[0]]
    assert np.std(undone @ side) < 0.3 * np.std(wet @ side)
    assert np.std((undone - wet) @ pan) < 0.02 * np.std(wet @ pan)


def test_a_source_that_is_wide_itself_stays_wide():
    for other in (np.pad(DRY, (600, 0))[:BLOCK], sung_phrase(BLOCK / RATE, RATE, seed=1), DRY):
        wide = np.stack([DRY, other], axis=1)
        assert np.std(run("ambience", wide, wide).audio - wide) < 0.01 * wide.std()


@pytest.mark.parametrize("name", [*EFFECTS, "ambience"])
def test_init_changes_nothing_and_the_stage_lowers_for_accelerators(name):
    stage, audio = registry.make("inverse", name, {}, ""), np.float32(np.outer(DRY, [1, 0.5]))
    audio = audio[:, : stage.channels]
    undone, log_det = stage.undo(stage.init(jax.random.key(0), audio, RATE), audio, RATE)
    np.testing.assert_allclose(undone, audio, atol=1e-5)
    assert abs(log_det) < 1e-5 * audio.size
    text = jax.export.export(program(name), platforms=["tpu", "cuda"])(audio, audio).mlir_module()
    check_program(text, "float32", has_products=False)


@pytest.mark.parametrize("name", ["reverb", "clicks", "delay", "tremolo"])
def test_a_stage_makes_no_batched_lapack_call_which_could_deadlock_beside_another(name):
    audio = np.float32(DRY[:, None])
    calls = re.findall(
        r"custom_call @lapack.*? : \(tensor<([^>]*?)x(?:f32|complex)", program(name).lower(audio, audio).as_text()
    )
    assert calls
    assert [shape for shape in calls if shape.count("x") > 1] == []
