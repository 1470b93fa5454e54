import struct

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.audio.decoding.parts import Edit, apply_edits, edited_length, find_edits
from loudar_jax.audio.reading import Track, probe, probe_encoding, read_audio
from loudar_jax.audio.spans import Excerpt, Span
from loudar_jax.audio.writing import write_audio
from loudar_jax.errors import LoudarError
from tests.media import RATE, id3_frame, id3_tag, mux, noise, position


def ape(content, header):
    item = struct.pack("<II", len(content), 2) + b"Cover Art (Front)\0" + content
    ends = [b"APETAGEX" + struct.pack("<IIII8x", 2000, len(item) + 32, 1, flags) for flags in (0xA << 28, header << 31)]
    return ends[0] * header + item + ends[1]


ID3V1 = b"TAG" + b"A title".ljust(125, b"\0")
JPEG = b"\xff\xd8\xff\xe0" + np.random.default_rng(0).bytes(60_000)
EXTRAS = {
    "nothing": b"",
    "zeros": bytes(4096),
    "ones": b"\xff" * 4096,
    "id3v1": ID3V1,
    "id3v2": id3_tag(id3_frame(b"APIC", b"\0image/jpeg\0\3\0" + JPEG)),
    "lyrics3": b"LYRICSBEGININD0000210LYR00005la la000034LYRICS200" + ID3V1,
    "ape": ape(JPEG, header=True) + ID3V1,
    "ape footer": ape(JPEG, header=False),
}


def encoded(path, audio, rate=RATE):
    """The file's bytes, and what they decode to."""
    if path.suffix in (".aac", ".ac3", ".mp2"):
        mux(path, path.suffix[1:], [(0, audio)], rate=rate)
    else:
        write_audio(path, audio, rate)
    return path.read_bytes(), read_audio(path)[0]


@pytest.mark.parametrize("suffix", [".mp3", ".mp2", ".aac", ".ac3", ".ogg", ".opus", ".flac", ".wav", ".aiff", ".m4a"])
@pytest.mark.parametrize("extra", EXTRAS)
def test_what_follows_the_audio_changes_nothing(tmp_path, suffix, extra):
    content, expected = encoded(tmp_path / f"a{suffix}", noise())
    (tmp_path / "b").write_bytes(content + EXTRAS[extra])
    np.testing.assert_array_equal(read_audio(tmp_path / "b")[0], expected)
    assert probe(tmp_path / "b") == probe(tmp_path / f"a{suffix}")


@pytest.mark.parametrize("suffix", [".mp3", ".aac", ".ogg", ".flac", ".wav", ".rf64", ".aiff", ".caf", ".m4a"])
@pytest.mark.parametrize("tags", [id3_tag(padding=63), EXTRAS["id3v2"] * 2, id3_tag(padding=9) + bytes(99)], ids=len)
def test_tags_in_front_change_nothing(tmp_path, suffix, tags):
    content, expected = encoded(tmp_path / f"a{suffix}", noise())
    (tmp_path / "b").write_bytes(tags + content)
    np.testing.assert_array_equal(read_audio(tmp_path / "b")[0], expected)
    assert probe_encoding(tmp_path / "b") == probe_encoding(tmp_path / f"a{suffix}")


@pytest.mark.parametrize("suffix", [".mp3", ".ogg", ".opus"])
@pytest.mark.parametrize("between", EXTRAS)
def test_joined_files_give_each_in_turn(tmp_path, suffix, between):
    (a, first), (b, second) = (encoded(tmp_path / f"{n}{suffix}", noise(0.5 + n, seed=n)) for n in (0, 1))
    (tmp_path / "joined").write_bytes(EXTRAS[between].join([a, a, b]))
    expected = np.concatenate([first, first, second])
    np.testing.assert_array_equal(read_audio(tmp_path / "joined")[0], expected)
    np.testing.assert_allclose(read_audio(tmp_path / "joined", 47_000, 2_000)[0], expected[47_000:49_000], atol=1e-3)
    assert not probe(tmp_path / "joined").notes


@pytest.mark.parametrize("suffix", [".aac", ".mp2"])
@pytest.mark.parametrize("between", ["nothing", "id3v1", "id3v2"])
def test_joined_streams_with_no_header_are_read_through(tmp_path, suffix, between):
    content, once = encoded(tmp_path / f"a{suffix}", noise())
    (tmp_path / "joined").write_bytes(content + EXTRAS[between] + content)
    assert len(read_audio(tmp_path / "joined")[0]) == 2 * len(once)


@pytest.mark.parametrize("suffix", [".mp3", ".ogg", ".opus"])
@pytest.mark.parametrize(
    ("rate", "channels", "change"), [(24_000, 1, "rate from 48000 to 24000 Hz"), (RATE, 2, "channels from 1 to 2")]
)
def test_links_that_differ_are_told(tmp_path, suffix, rate, channels, change):
    first, _ = encoded(tmp_path / f"a{suffix}", noise())
    second, _ = encoded(tmp_path / f"b{suffix}", np.tile(noise()[:, None], channels), rate)
    (tmp_path / "joined").write_bytes(first + second)
    with pytest.raises(LoudarError, match=f"joined: changes its {change} at 1.00 s"):
        probe(tmp_path / "joined")


def test_an_mp3_with_a_hole_or_no_end_says_so(tmp_path):
    content, _ = encoded(tmp_path / "a.mp3", noise(2))
    (tmp_path / "hole.mp3").write_bytes(content[:5000] + bytes(2000) + content[7000:])
    assert probe(tmp_path / "hole.mp3").notes_on("it")
    (tmp_path / "cut.mp3").write_bytes(content[: len(content) // 2])
    assert probe(tmp_path / "cut.mp3").truncated


@pytest.mark.parametrize(
    ("name", "frames"),
    [
        ("joined.mp3", 288_000),
        ("zeros_after.mp3", 144_000),
        ("id3_first.wav", 48_000),
        ("chained.ogg", 288_000),
        ("voice_note.amr", 40_000),
    ],
)
def test_reported_files_are_read_whole(shared, name, frames):
    assert len(read_audio(shared / "cases" / name)[0]) == frames


@pytest.mark.parametrize("codec", ["wmav1", "wmav2"])
@pytest.mark.parametrize("rate", [16_000, 22_050, 48_000])
def test_wma_is_in_time_and_whole(tmp_path, codec, rate):
    audio = noise(rate=rate)
    read, _ = read_audio(mux(tmp_path / "a.wma", codec, [(0, audio)], rate=rate))
    assert position(audio, read) == 0
    assert len(read) >= len(audio)
    assert np.corrcoef(read[:500, 0], audio[:500])[0, 1] > 0.9


VIDEOS = [
    *((".mov", codec) for codec in ("aac", "pcm_s16le", "alac")),
    *((".mp4", codec) for codec in ("aac", "ac3", "libopus")),
    *((".mkv", codec) for codec in ("aac", "libopus", "mp3", "ac3", "flac", "pcm_s16le")),
    *((".ts", codec) for codec in ("aac", "mp2", "ac3")),
    (".mpg", "mp2"),
    (".flv", "aac"),
    (".wmv", "wmav2"),
]
MILLISECOND = RATE // 1000  # to which most containers round


@pytest.mark.parametrize(("suffix", "codec"), VIDEOS)
@pytest.mark.parametrize("start", [0, 0.5])
def test_a_videos_sound_is_on_its_timeline(tmp_path, suffix, codec, start):
    path = mux(tmp_path / f"a{suffix}", codec, [(start, noise(2))], picture_at=0)
    read, _ = read_audio(path)
    assert position(noise(2), read) == pytest.approx(start * RATE, abs=MILLISECOND)
    assert len(read) >= (start + 2) * RATE - MILLISECOND
    assert ["after its picture" in note for note in probe(path).notes] == [True] * bool(start)


@pytest.mark.parametrize(
    ("suffix", "codec"), [(".mov", "aac"), (".mkv", "libopus"), (".mkv", "flac"), (".ts", "ac3"), (".mka", "aac")]
)
@pytest.mark.parametrize("gap", [0.03, 0.7])
def test_a_gap_is_filled(tmp_path, suffix, codec, gap):
    first, second = noise(), noise(seed=1)
    picture_at = None if suffix == ".mka" else 0
    path = mux(tmp_path / f"a{suffix}", codec, [(0, first), (1 + gap, second)], picture_at=picture_at)
    read, _ = read_audio(path)
    assert position(first, read) == pytest.approx(0, abs=MILLISECOND)
    assert position(second, read) == pytest.approx((1 + gap) * RATE, abs=2 * MILLISECOND)
    assert "gaps" in probe(path).notes[0]


@pytest.mark.parametrize(("codec", "early"), [("aac", 0.4), ("flac", 0.04), ("libopus", 0.04)])
def test_sound_from_before_the_picture_is_kept_and_told(tmp_path, codec, early):
    path = mux(tmp_path / "a.mkv", codec, [(0, noise())], picture_at=early)
    assert position(noise(), read_audio(path)[0]) == 0
    assert "s before its picture" in probe(path).notes[0]


@pytest.mark.parametrize("suffix", [".mkv", ".mov"])
def test_the_default_track_is_taken_and_the_others_are_told(tmp_path, suffix):
    path = mux(tmp_path / f"a{suffix}", "pcm_s16le", [(0, noise())], [(0, noise(seed=1))], picture_at=0, default=1)
    np.testing.assert_allclose(read_audio(path)[0][:, 0], noise(seed=1), atol=1e-4)
    assert probe(path).notes == ("has 2 sound tracks. Took track 2. Add --track N for another.",)
    np.testing.assert_allclose(read_audio(Track(path, 1))[0][:, 0], noise(), atol=1e-4)
    assert not probe(Track(path, 1)).notes
    with pytest.raises(LoudarError, match=r"has no sound track 3. Give --track 1 to 2"):
        probe(Track(path, 3))


def test_each_track_of_an_ogg_can_be_taken(tmp_path):
    path = mux(tmp_path / "a.ogg", "libopus", [(0, noise())], [(0, noise(seed=1))])
    for seed in (0, 1):
        assert np.corrcoef(read_audio(Track(path, seed + 1))[0][:RATE, 0], noise(seed=seed))[0, 1] > 0.9
    assert "has 2 sound tracks" in probe(path).notes[0]


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".ogg", ".mp3"])
def test_a_plain_file_has_one_track(tmp_path, suffix):
    write_audio(path := tmp_path / f"a{suffix}", noise(0.2), RATE)
    assert probe(Track(path, 1)) == probe(path)
    with pytest.raises(LoudarError, match=r"has no sound track 2. Leave --track out"):
        probe_encoding(Track(path, 2))


def test_the_pauses_that_a_voice_note_leaves_out_become_silence(tmp_path):
    speech, noise_level, nothing = b"\x3c" + bytes(range(31)), b"\x44" + bytes(5), b"\x7c"  # AMR's frames, of 20 ms
    frames = [nothing, *[speech] * 30, noise_level, nothing, nothing, *[speech] * 30, noise_level]
    (tmp_path / "a.amr").write_bytes(b"#!AMR\n" + b"".join(frames))
    audio, rate = read_audio(tmp_path / "a.amr")
    assert rate == 8_000
    assert audio.reshape(-1, 160).any(axis=1).tolist() == [frame == speech for frame in frames]
    assert probe(tmp_path / "a.amr").notes[0].startswith("0.100 s of it holds no sound")


def test_a_damaged_packet_becomes_silence_and_a_track_of_them_is_refused(tmp_path):
    content, whole = encoded(tmp_path / "a.m4a", noise())
    with av.open(str(tmp_path / "a.m4a")) as source:
        places = [(packet.pos, packet.size) for packet in source.demux() if packet.size]
    for name, ruined in {"one": places[20:21], "all": places}.items():
        damaged = bytearray(content)
        for at, size in ruined:
            damaged[at : at + size] = b"\x40" * size
        (tmp_path / name).write_bytes(damaged)
    np.testing.assert_allclose(read_audio(tmp_path / "one")[0][30_000:], whole[30_000:], atol=1e-3)
    assert probe(tmp_path / "one").notes[0].startswith("0.021 s of it holds no sound")
    with pytest.raises(LoudarError, match="damaged"):
        probe(tmp_path / "all")


def test_the_reported_video_starts_late(shared):
    read, rate = read_audio(shared / "cases" / "late.mov")
    assert len(read) / rate == pytest.approx(3.5, abs=0.002)
    assert not read[: round(0.47 * rate)].any()


def test_jitter_and_a_restarted_clock_are_no_gaps_but_an_overlap_is_cut():
    times, sizes = np.arange(500) * 0.02, [20] * 500
    assert find_edits(times + np.random.default_rng(0).uniform(0, 0.04, 500), sizes, 1000) == []
    assert find_edits(times % 5, sizes, 1000) == []
    assert find_edits(times + 100 * (times >= 5), sizes, 1000, longest_gap=10) == []
    assert find_edits(times - 0.05 * (times >= 5), sizes, 1000) == [Edit(5000, -50)]


@given(st.lists(st.tuples(st.floats(-1, 3) | st.just(np.nan), st.integers(1, 200)), min_size=1, max_size=30))
def test_the_length_is_that_of_the_edited_audio(packets):
    times, sizes = zip(*packets, strict=True)
    edits = find_edits(times, sizes, 100)
    blocks = apply_edits((np.ones((size, 1), np.float32) for size in sizes), edits)
    assert sum(map(len, blocks)) == edited_length(sum(sizes), edits)


@given(st.integers(0, 50), st.integers(0, 50), st.integers(0, 99), st.integers(0, 99))
def test_an_excerpt_reads_as_its_span(tmp_path_factory, start, length, offset, size):
    path, content = tmp_path_factory.getbasetemp() / "counting", bytes(range(100))
    path.write_bytes(content)
    with Excerpt(path, Span(start, start + length)) as excerpt:
        excerpt.seek(offset)
        assert excerpt.read(size) == content[start : start + length][offset : offset + size]
