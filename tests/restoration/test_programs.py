"""Traced programs that are kept between runs."""

import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.backend import programs
from tests.tiny_priors import snr_db, voice

TAKE = voice(0.3)


@pytest.fixture
def kept(tmp_path):
    programs.keep_programs(tmp_path)
    return tmp_path


def as_a_new_process(prior):
    programs._compiled.clear()
    return lj.restore(TAKE, 48_000, prior)


def test_a_later_run_traces_nothing_and_damage_is_mended(mel_prior, tmp_path, monkeypatch):
    plain = lj.restore(TAKE, 48_000, mel_prior)
    programs.keep_programs(tmp_path)
    first = as_a_new_process(mel_prior)
    assert snr_db(plain, first) > 60
    with monkeypatch.context() as patch:
        patch.setattr(programs.export, "export", None)
        np.testing.assert_array_equal(as_a_new_process(mel_prior), first)
    smallest = min(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    whole = smallest.stat().st_size
    smallest.write_bytes(smallest.read_bytes()[: whole // 2])
    np.testing.assert_array_equal(lj.restore(TAKE, 48_000, mel_prior), first)
    np.testing.assert_array_equal(as_a_new_process(mel_prior), first)
    assert smallest.stat().st_size > 0.9 * whole


def test_another_setting_gets_another_program(mel_prior, kept):
    before = lj.restore(TAKE, 48_000, mel_prior)
    assert snr_db(before, lj.restore(TAKE, 48_000, mel_prior.with_settings({"sampler.inner_steps": 0}))) < 40


def test_nothing_is_kept_of_a_users_own_parts(mel_prior, halving, kept):
    lj.restore(TAKE, 48_000, halving)
    assert not list(kept.iterdir())
    lj.register("readout", "kept_never", lambda estimate: estimate.z_y)
    assert mel_prior.is_stock
    assert not mel_prior.with_sampler(readout=lambda estimate: estimate.z_y).is_stock
    assert not mel_prior.with_settings({"sampler.readout": "kept_never"}).is_stock
