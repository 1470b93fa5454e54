import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.audio.reading import read_audio
from loudar_jax.training.outputs.previews import mel_distance, mel_levels
from tests.tiny_priors import voice
from tests.training.tiny import TINY, make_corpus, records


def test_the_distance_is_the_one_that_evaluate_reports():
    clean = voice(0.5)
    wet = 3 * np.clip(clean + 0.5 * np.roll(clean, 3000), -0.05, 0.05)
    ours = mel_distance(mel_levels(clean, 48_000), mel_levels(wet, 48_000))
    assert ours == pytest.approx(lj.mel_distance(clean, wet), rel=0.02)
    assert ours > 2


@pytest.mark.slow
def test_each_validation_can_be_heard_and_seen_in_the_folder_the_callback_and_tensorboard(tmp_path):
    pytest.importorskip("tensorboardX")
    own = {"steps": 4, "log.validate_every": 2, "log.previews": 1, "log.tensorboard": True, "sampler.steps": 2}
    own |= {"segment": {"frames": 32, "context": 2, "fade": 2}}
    calls = []
    lj.train_prior(
        make_corpus(tmp_path / "data"), tmp_path / "me", None, TINY | own, callback=lambda *a: calls.append(a)
    )
    assert [(record["step"], len(files)) for record, files in calls] == [(1, 0), (2, 5), (3, 0), (4, 5)]

    (_, earlier), (record, files) = calls[1::2]
    assert files["restored-0"] == tmp_path / "me.training/previews/4/restored-0.flac"
    assert record["mel_distance"] == records(tmp_path / "me")[-1]["mel_distance"]
    clean = read_audio(files["clean-0"])[0]
    for name in ("degraded", "restored"):
        heard = lj.mel_distance(clean, read_audio(files[f"{name}-0"])[0])
        assert record["mel_distance"][name] == pytest.approx(heard, rel=0.1)
    for name in ("restored-0", "drawn-0"):  # the weights have moved
        assert np.std(read_audio(files[name])[0] - read_audio(earlier[name])[0]) > 1e-5
    board = b"".join(path.read_bytes() for path in (tmp_path / "me.training/tensorboard").iterdir())
    assert (board.count(b"audio/wav"), board.count(b"\x89PNG"), board.count(b"mel_distance/restored")) == (8, 2, 2)
