import os
import struct

import av
import numpy as np
import pytest
import soundfile as sf

from loudar_jax.audio.formats import AudioInfo, Encoding, choose_encoding, fit_encoding, output_suffix
from loudar_jax.audio.reading import probe, probe_encoding, read_audio
from loudar_jax.audio.writing import write_audio, write_stream
from loudar_jax.errors import LoudarError, UsageError

LOSSLESS = [
    *((".wav", "WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
    (".wav", "WAVEX", "PCM_24"),
    (".wav", "RF64", "PCM_16"),
    (".flac", "FLAC", "PCM_16"),
    (".flac", "FLAC", "PCM_24"),
    (".aiff", "AIFF", "PCM_24"),
    (".caf", "CAF", "FLOAT"),
    (".m4a", "M4A", "ALAC_16"),
    (".m4a", "M4A", "ALAC_24"),
]


def sweep(samples=20_003, channels=2):
    time = np.arange(samples)[:, None]
    return (0.5 * np.sin((0.02 + 0.01 * np.arange(channels)) * time + 2e-6 * time**2)).astype(np.float32)


@pytest.mark.parametrize(("suffix", "container", "subtype"), LOSSLESS)
def test_lossless_round_trip_is_exact(tmp_path, suffix, container, subtype):
    audio, path = np.round(sweep() * 128) / 128, tmp_path / f"a{suffix}"
    info = AudioInfo(44_100, 2, len(audio), Encoding(container, subtype))
    assert write_stream(path, np.array_split(audio, 3), info) == 1
    assert probe(path) == info
    assert probe_encoding(path) == info.encoding
    np.testing.assert_array_equal(read_audio(path)[0], audio)


@pytest.mark.parametrize("suffix", [".ogg", ".opus", ".mp3", ".m4a"])
def test_lossy_files_have_the_exact_length_and_no_shift(tmp_path, suffix):
    audio, path = sweep(), tmp_path / f"a{suffix}"
    write_audio(path, audio, 48_000)
    read, rate = read_audio(path)
    assert (read.shape, rate) == (audio.shape, 48_000)
    errors = [np.std(np.roll(read, shift, axis=0) - audio) for shift in (-1, 0, 1)]
    assert np.argmin(errors) == 1
    np.testing.assert_allclose(read_audio(path, 15_000, 9_000)[0], read[15_000:], atol=1e-4)
    assert output_suffix(path, probe_encoding(path)) == ".wav"


def test_a_variable_rate_mp3_with_no_header_is_read_to_its_end(tmp_path):
    # Loud then silent, so that a length estimated from the first frames is far too short.
    audio = np.concatenate([np.random.default_rng(0).uniform(-0.5, 0.5, 20_000), np.zeros(80_000)]).astype(np.float32)
    with av.open(str(tmp_path / "a.mp3"), "w", options={"write_xing": "0", "id3v2_version": "0"}) as target:
        stream = target.add_stream("mp3", rate=44_100, layout="mono", options={"flags": "+qscale"})
        frame = av.AudioFrame.from_ndarray(audio[None], format="fltp", layout="mono")
        frame.sample_rate = 44_100
        target.mux([*stream.encode(frame), *stream.encode(None)])
    assert 100_000 <= len(read_audio(tmp_path / "a.mp3")[0]) < 103_000


@pytest.mark.parametrize(
    "name", ["A.WAV", "a.mp3", "a.raw", "no extension", "héllo 歌.wav", "-a:b%d.m4a", "\udce9.wav"]
)
@pytest.mark.parametrize("encoding", [Encoding("FLAC", "PCM_16"), Encoding("M4A", "ALAC_16")])
def test_content_decides_and_the_name_plays_no_part(tmp_path, name, encoding):
    write_audio(tmp_path / name, sweep(), 48_000, encoding)
    assert probe(tmp_path / name).encoding == encoding
    np.testing.assert_allclose(read_audio(tmp_path / name)[0], sweep(), atol=2**-16)


def test_floats_pass_full_scale_and_integers_are_turned_down(tmp_path):
    loud = 4 * sweep()
    assert write_audio(tmp_path / "a.wav", loud, 48_000) == 1
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], loud)
    gain = write_audio(tmp_path / "a.flac", loud, 48_000)
    assert gain == pytest.approx(0.5, rel=1e-4)
    np.testing.assert_allclose(read_audio(tmp_path / "a.flac")[0], gain * loud, atol=2e-7)


def test_a_float_wav_holds_no_time_of_writing(tmp_path):
    write_audio(tmp_path / "a.wav", sweep(), 48_000)
    assert b"PEAK" not in (tmp_path / "a.wav").read_bytes()[:200]


def test_a_long_ogg_is_written(tmp_path):
    write_audio(tmp_path / "a.ogg", np.zeros(2_500_000), 8_000)
    assert probe(tmp_path / "a.ogg").frames == 2_500_000


def test_a_wav_whose_recorder_stopped_gives_what_it_holds(tmp_path):
    path = tmp_path / "a.wav"
    sf.write(path, sweep(), 48_000, "PCM_16")
    whole = path.read_bytes()
    path.write_bytes(whole[: 44 + 4000])
    assert (probe(path).frames, probe(path).truncated) == (1000, True)
    for size in (0, 2**32 - 1):  # as written to a pipe
        path.write_bytes(whole[:4] + struct.pack("<I", size or 36) + whole[8:40] + struct.pack("<I", size) + whole[44:])
        assert (len(read_audio(path)[0]), probe(path).truncated) == (20_003, False)


def half_a_flac(path):
    sf.write(path, sweep(200_000), 48_000, format="FLAC")
    os.truncate(path, path.stat().st_size // 2)


def playlist(path):
    write_audio(path.with_name("other.mp3"), sweep(), 48_000)
    path.write_text("ffconcat version 1.0\nfile other.mp3\n")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_text("words " * 100), "not audio"),
        (lambda path: sf.write(path, np.zeros(0), 48_000), "no samples"),
        (lambda path: sf.write(path, np.r_[np.zeros(24_000), np.nan], 48_000, "FLOAT"), "NaN.* 0.50 s"),
        (lambda path: sf.write(path, np.zeros(9), 1_000), "rate of 1000 Hz"),
        (lambda path: sf.write(path, np.zeros((9, 65)), 48_000), "65 channels"),
        (os.mkfifo, "not a regular file"),
        (half_a_flac, "damaged"),
        (playlist, "not audio"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, make, cause):
    make(tmp_path / "take.wav")
    with pytest.raises(LoudarError, match=f"take.wav: .*{cause}"):
        read_audio(tmp_path / "take.wav")


def test_a_day_long_file_is_refused_from_its_header(tmp_path):
    path, samples = tmp_path / "a.wav", 25 * 3600 * 8_000
    sf.write(path, np.zeros(2), 8_000, "PCM_U8")
    header = path.read_bytes()
    path.write_bytes(header[:4] + struct.pack("<I", samples + 36) + header[8:40] + struct.pack("<I", samples))
    os.truncate(path, 44 + samples)  # sparse
    with pytest.raises(LoudarError, match="24 hours"):
        probe(path)


def test_nan_is_never_written(tmp_path):
    with pytest.raises(LoudarError, match="NaN"):
        write_audio(tmp_path / "a.flac", np.array([0, np.nan]), 48_000)
    assert not list(tmp_path.iterdir())


def test_the_output_format_follows_the_name_and_keeps_what_it_can(tmp_path):
    flac = Encoding("FLAC", "PCM_16")
    assert output_suffix(tmp_path / "a.FLAC", flac) == ".FLAC"
    assert output_suffix(tmp_path / "a.mp3", flac) == ".flac"
    assert choose_encoding(tmp_path / "a.wav", flac) == ("WAV", "PCM_16")
    assert choose_encoding(tmp_path / "a.flac", Encoding("WAV", "FLOAT")) == ("FLAC", "PCM_24")
    assert fit_encoding(tmp_path, Encoding("WAV", "FLOAT"), 48_000, 2, 2**29) == ("RF64", "FLOAT")
    with pytest.raises(UsageError, match="names no format"):
        choose_encoding(tmp_path / "a.txt")
    with pytest.raises(LoudarError, match="96000 Hz"):
        write_audio(tmp_path / "a.mp3", sweep(), 96_000)


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".ogg", ".mp3", ".m4a"])
@pytest.mark.parametrize("share", [0.5, 0.999])
def test_a_full_disk_leaves_no_file(tmp_path, suffix, share):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"a{suffix}"
    write_audio(path, sweep(), 48_000)
    room, limits = int(path.stat().st_size * share), resource.getrlimit(resource.RLIMIT_FSIZE)
    path.unlink()
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(LoudarError, match=f"a{suffix}: cannot write"):
            write_audio(path, sweep(), 48_000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("container", ["WAV", "RF64", "W64", "AIFF", "CAF", "AU"])
def test_a_file_that_was_cut_off_says_so(tmp_path, container):
    sf.write(path := tmp_path / "a", np.full(20_001, 0.1), 48_000, "PCM_24", format=container)
    assert not probe(path).truncated
    for size in (path.stat().st_size - 30, 30_000):
        os.truncate(path, size)
        assert probe(path).truncated
