"""`restore_waveform` is what `restore` runs, and a pure function."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import loudar_jax as lj
from tests.tiny_priors import snr_db, voice

RATE, KEY = 48_000, jax.random.key(0)


def agreement_db(audio, one, other):
    """Between the two changes, which is stricter than between the results."""
    return snr_db(one - audio, np.asarray(other) - audio)


def test_a_vmapped_batch_agrees_with_restore_for_any_codec(prior):
    takes = np.stack([voice(1.6), 1e-20 * voice(1.6, seed=1), voice(1.6, seed=2) + 0.1, 0 * voice(1.6)])
    takes[0, 20_000:40_000] = 0
    keys = jax.vmap(jax.random.key)(np.arange(4))
    results = jax.jit(jax.vmap(lj.restore_waveform, (0, 0, None)))(keys, takes, prior)
    for seed, (take, result) in enumerate(zip(takes[:3], results[:3], strict=True)):
        assert agreement_db(take, lj.restore(take, RATE, prior, seed), result) > 40
    assert not results[3].any()


@pytest.mark.slow
def test_it_groups_the_channels_as_restore_does(mel_prior):
    left = voice(0.4)
    for right in (left, -0.5 * left + 0.01 * left[::-1], voice(0.4, seed=1), 0 * left):
        pair = np.stack([left, right], axis=1)
        restored = lj.restore_waveform(KEY, pair, mel_prior, strength=0.7)
        assert agreement_db(pair, lj.restore(pair, RATE, mel_prior, strength=0.7), restored) > 40


@pytest.mark.slow
def test_a_take_of_several_windows_has_no_seam(halving):
    audio = voice(52)
    prior = type(halving)(halving.with_settings({"segment.frames": 1024}).typed, halving.weights, halving.codec)
    assert np.abs(lj.restore_waveform(KEY, audio, prior) - audio / 2)[200:-200].max() < 0.003 * np.abs(audio).max()


def test_a_prior_is_a_pytree_whose_weights_are_its_leaves(mel_prior):
    doubled = jax.tree.map(lambda leaf: 2 * leaf, mel_prior)
    assert jax.tree.structure(doubled) == jax.tree.structure(mel_prior)
    assert doubled.spec == mel_prior.spec
    np.testing.assert_array_equal(jax.tree.leaves(doubled.weights)[0], 2 * jax.tree.leaves(mel_prior.weights)[0])
    assert jax.tree.structure(mel_prior.with_settings({"sampler.steps": 3})) != jax.tree.structure(mel_prior)


@pytest.mark.parametrize(
    ("audio", "options", "mistake"),
    [
        (np.ones((4, 9_000)), {}, "use jax.vmap"),
        (np.ones(9), {"strength": 2}, "strength"),
        (np.ones(9), {"only": "revreb"}, "no kind of effect"),
        (np.ones(9), {"prior": "voice"}, "load_prior"),
    ],
)
def test_a_mistake_is_named(mel_prior, audio, options, mistake):
    with pytest.raises(lj.UsageError, match=mistake):
        lj.restore_waveform(KEY, audio, **{"prior": mel_prior} | options)


ON_EIGHT_DEVICES = """
import sys, jax, numpy as np, soundfile, loudar_jax as lj
takes = np.stack([soundfile.read(path, dtype="float32")[0] for path in sys.argv[2:]])
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
keys, takes = jax.device_put((jax.vmap(jax.random.key)(np.zeros(8, int)), takes), rows)
results = jax.jit(jax.vmap(lj.restore_waveform, (0, 0, None)))(keys, takes, lj.load_prior("voice"))
assert len(results.sharding.device_set) == 8
np.save(sys.argv[1], results)
"""


@pytest.mark.slow
def test_eight_real_takes_on_eight_devices_agree_with_the_command(shared, loudar, tmp_path):
    import soundfile

    folders = "voice/clip", "voice/echo", "voice/room", "voice/dry", "voice/diffvox", "unheard/hum", "unheard/clicks"
    paths = [tmp_path / "in" / f"{number}.wav" for number in range(8)]
    paths[0].parent.mkdir()
    for path, folder in zip(paths, (*folders, "unheard/tremolo"), strict=True):
        soundfile.write(
            path, soundfile.read(min((shared / "yardstick" / folder).iterdir()))[0][: 4 * RATE], RATE, "FLOAT"
        )
    call = [sys.executable, "-c", ON_EIGHT_DEVICES, tmp_path / "pure.npy", *paths]
    subprocess.run(call, env=os.environ | {"JAX_NUM_CPU_DEVICES": "8"}, check=True)
    assert loudar("restore", tmp_path / "in", "-o", tmp_path / "out", "--prior", "voice").status == 0
    for path, pure in zip(paths, np.load(tmp_path / "pure.npy"), strict=True):
        take, restored = (soundfile.read(each, dtype="float32")[0] for each in (path, tmp_path / "out" / path.name))
        assert np.std(pure - restored) <= 0.01 * np.std(restored - take)
        assert path.stem == "3" or np.std(restored - take) > 0.01 * take.std()  # The fourth is dry.
