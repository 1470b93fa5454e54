import io
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile as sf
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imsave

from loudar_jax.audio.ffmpeg import open_input
from loudar_jax.audio.formats import AudioInfo, Encoding, choose_encoding
from loudar_jax.audio.metadata.carrying import read_metadata
from loudar_jax.audio.metadata.general import timecode_seconds
from loudar_jax.audio.metadata.losses import losses
from loudar_jax.audio.metadata.model import Cue, Metadata
from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.writing import write_audio, write_stream
from tests.media import RATE, chunk, id3_frame, id3_tag, mux, noise, with_chunks

SUFFIXES = [".wav", ".rf64", ".w64", ".aiff", ".caf", ".flac", ".ogg", ".opus", ".mp3", ".m4a"]
TAGS = {"title": "Ångström 歌", "artist": "Ann", "album": "Takes", "track": "3", "comment": "mine", "mood": "calm"}
TAGS |= {"time_reference": str(5 * 2**32 + 1), "description": "Scene 4", "ixml": "<BWFXML/>"}
CUES = (Cue(480, "Verse"), Cue(4_800, "Refrän"))


def picture():
    """Larger than an Ogg page."""
    file = io.BytesIO()
    imsave(file, np.random.default_rng(0).random((160, 160, 3)), format="png")
    return file.getvalue()


RICH = Metadata(TAGS, CUES, (picture(),))


def written(path, metadata, stamp="", channels=1, source=None):
    audio = np.tile(noise(0.2)[:-1, None], channels)
    write_stream(
        path, [audio], AudioInfo(RATE, channels, len(audio), choose_encoding(path, source), comment=stamp), metadata
    )
    return path


def copied(source, suffix, stamp="ours"):
    info = probe(source)
    return written(source.with_name(f"copy{suffix}"), read_metadata(source, RATE), stamp, info.channels, info.encoding)


def lost(metadata, path):
    return list(losses(metadata, read_metadata(path, RATE), RATE))


def prose(metadata):
    """An Ogg has one tag for both."""
    return "\n".join(metadata.tags[name] for name in ("description", "comment") if name in metadata.tags)


@pytest.mark.parametrize("first", SUFFIXES)
@pytest.mark.parametrize("second", SUFFIXES)
def test_metadata_goes_from_any_format_to_any_other(tmp_path, first, second):
    found = read_metadata(copied(written(tmp_path / f"a{first}", RICH), second), RATE)
    assert prose(found) == "Scene 4\nmine\nours"
    assert found.tags | {"description": "Scene 4", "comment": "mine"} == TAGS
    assert found.tags["description"] == "Scene 4" or {".ogg", ".opus"} & {first, second}
    assert found.cues == CUES
    assert found.pictures == (() if {".caf", ".w64"} & {first, second} else RICH.pictures)
    assert list(losses(RICH, found, RATE)) == ["pictures"] * (not found.pictures)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_metadata_changes_no_sample(tmp_path, suffix):
    plain, tagged = written(tmp_path / f"a{suffix}", None), written(tmp_path / f"b{suffix}", RICH, "ours")
    np.testing.assert_array_equal(read_audio(tagged)[0], read_audio(plain)[0])
    assert probe(tagged)[:5] == probe(plain)[:5]


@pytest.mark.parametrize("suffix", [suffix for suffix in SUFFIXES if suffix != ".w64"])
def test_ffmpeg_reads_what_is_written(tmp_path, suffix):
    with written(tmp_path / f"a{suffix}", RICH).open("rb") as file, open_input(file) as source:
        tags = {name.lower(): value for name, value in {**source.metadata, **source.streams.audio[0].metadata}.items()}
        assert (tags["title"], tags["time_reference"]) == (TAGS["title"], TAGS["time_reference"])
        if suffix != ".caf":
            starts = [(each["start"] * each["time_base"], each["metadata"]["title"]) for each in source.chapters()]
            assert starts[-2:] == [(Fraction(1, 100), "Verse"), (Fraction(1, 10), "Refrän")]
            assert len(source.streams.video) == 1
        assert sum(frame.samples for frame in source.decode(audio=0)) >= 9_599


@pytest.mark.parametrize("suffix", [suffix for suffix in SUFFIXES if suffix != ".m4a"])
@pytest.mark.parametrize("size", [4_901, 9_001, 30_001, 300_001])
def test_libsndfile_opens_a_file_with_much_metadata(tmp_path, suffix, size):
    cues = tuple(Cue(position, "a cue") for position in range(0, min(size // 100, 900) * 10, 10))
    metadata = Metadata({"ixml": "x" * size, "comment": "y" * size}, cues)
    path = written(tmp_path / f"a{suffix}", metadata, "ours")
    assert len(sf.read(path)[0]) == 9_599
    assert bool(lost(metadata, path)) == (suffix in (".caf", ".w64") and size > 5_000)
    assert prose(read_metadata(path, RATE)).endswith("ours")


BEXT = b"Take 2".ljust(338, b"\0") + struct.pack("<QH", 172_800_000, 1) + bytes(range(254)) + b"A=PCM,\r\n"
RECORDERS = [
    chunk(b"bext", BEXT),
    chunk(b"iXML", b"<BWFXML><SCENE>4</SCENE></BWFXML>"),
    chunk(b"cue ", struct.pack("<III4sIII", 1, 9, 0, b"data", 0, 0, 777)),
    chunk(b"LIST", b"adtl" + chunk(b"labl", b"\x09\0\0\0Slate\0") + chunk(b"ltxt", struct.pack("<II12x", 9, 50))),
    chunk(b"smpl", bytes(12) + b"\x3c" + bytes(23)),
    chunk(b"what", b"odd"),
]


@pytest.fixture
def recorded(tmp_path):
    sf.write(tmp_path / "a.wav", noise(0.2), RATE, "PCM_24")
    texts = chunk(b"LIST", b"INFO" + chunk(b"ICMT", b"caf\xe9\0") + chunk(b"ISRC", b"tape 7\0"))
    return with_chunks(
        tmp_path / "a.wav", b"".join(RECORDERS[:2]), b"".join(RECORDERS[2:]) + texts + chunk(b"MD5 ", bytes(16))
    )


@pytest.mark.parametrize("suffix", [".wav", ".rf64"])
def test_a_recorders_chunks_are_copied_byte_for_byte(recorded, suffix):
    content = copied(recorded, suffix).read_bytes()
    for expected in [*RECORDERS, chunk(b"ICMT", b"caf\xe9\nours\0"), chunk(b"ISRC", b"tape 7\0")]:
        assert content.count(expected) == 1
    assert b"MD5 " not in content
    assert content.index(b"bext") < content.index(b"data")
    assert len(content) - 8 == int.from_bytes(content[4:8] if suffix == ".wav" else content[20:28], "little")


def test_a_recorders_chunks_are_understood(recorded):
    found = read_metadata(recorded, RATE)
    assert (found.tags["time_reference"], found.tags["description"], found.comment) == (
        "172800000",
        "Take 2",
        "caf\ufffd",
    )
    assert found.cues == (Cue(777, "Slate", 50),)


def test_a_stamp_does_not_hide_the_description_from_ffmpeg(tmp_path):
    path = written(tmp_path / "a.wav", Metadata({"description": "Take 2", "time_reference": "1"}), "ours")
    with av.open(str(path)) as other:
        assert other.metadata["comment"] == "Take 2"


def test_the_reported_take_keeps_its_broadcast_chunk(shared, tmp_path):
    source = shared / "cases" / "timecode.wav"
    assert source.read_bytes()[12:622] in written(tmp_path / "a.wav", read_metadata(source, RATE)).read_bytes()


@pytest.mark.parametrize("suffix", [".wav", ".rf64", ".w64", ".flac", ".aiff", ".caf"])
def test_the_channel_mask_is_kept(tmp_path, suffix):
    source = tmp_path / "a.wav"
    sf.write(source, np.zeros((9, 4)), RATE, "PCM_24", format="WAVEX")
    source.write_bytes(source.read_bytes()[:40] + struct.pack("<I", 0x107) + source.read_bytes()[44:])
    copy = copied(source, suffix)
    assert read_metadata(copy, RATE).channel_mask == 0x107
    np.testing.assert_allclose(read_audio(copy)[0][:, 3], noise(0.2)[:-1], atol=1e-6)
    with av.open(str(copy)) as other:
        assert [each.name for each in other.streams.audio[0].codec_context.layout.channels] == ["FL", "FR", "FC", "BC"]


@pytest.mark.parametrize("suffix", [".wav", ".aiff", ".mp3"])
def test_an_id3_tags_frames_are_copied(tmp_path, suffix):
    rating = id3_frame(b"POPM", b"me\0\xff")
    tag = id3_tag(id3_frame(b"TIT2", b"\0caf\xe9") + rating + id3_frame(b"COMM", b"\0eng\0mine"), padding=20)
    write_audio(tmp_path / "a.mp3", noise(), RATE)
    (tmp_path / "a.mp3").write_bytes(tag + (tmp_path / "a.mp3").read_bytes())
    copy = copied(tmp_path / "a.mp3", suffix)
    assert rating in copy.read_bytes()
    assert lost(read_metadata(copy, RATE), copied(tmp_path / "a.mp3", ".flac")) == ["ID3 frame POPM"]
    assert read_metadata(copy, RATE).tags == {"title": "café", "comment": "mine\nours"}


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [(".mp3", "mp3"), (".m4a", "aac"), (".wma", "wmav2"), (".mka", "flac"), (".flac", "flac"), (".opus", "libopus")],
)
def test_another_programs_tags_are_kept_but_not_its_notes_on_the_encoding(tmp_path, suffix, codec):
    tags = {"title": "歌", "artist": "Ann", "comment": "mine"}
    source = mux(tmp_path / f"a{suffix}", codec, [(0, noise())], tags=tags)
    with sf.SoundFile(copied(source, ".wav")) as sound:
        assert (sound.title, sound.artist, sound.comment) == ("歌", "Ann", "mine\nours")
    assert not {"encoder", "duration", "major_brand"} & read_metadata(tmp_path / "copy.wav", RATE).tags.keys()


def test_a_tag_that_is_not_utf_8_does_not_stop_the_reading(tmp_path):
    path = mux(tmp_path / "a.m4a", "aac", [(0, noise())], tags={"title": "cafe"})
    path.write_bytes(path.read_bytes().replace(b"cafe", b"caf\xe9"))
    assert probe(path).frames == RATE
    assert lost(read_metadata(path, RATE), copied(path, ".wav")) == ["letters of the tag title that are not UTF-8"]


def test_a_videos_timecode_becomes_the_takes(tmp_path):
    source = mux(tmp_path / "a.mov", "aac", [(0.2, noise())], picture_at=0, tags={"timecode": "01:00:00:05"})
    assert read_metadata(copied(source, ".wav"), RATE).tags["time_reference"] == str(3_600 * RATE + RATE // 5)
    assert timecode_seconds("01:00:00;00", Fraction(30_000, 1_001)) == Fraction(107_892 * 1_001, 30_000)
    assert timecode_seconds("01:00:00:00", Fraction(24_000, 1_001)) == Fraction(36_036, 10)


@pytest.mark.parametrize("suffix", [".m4a", ".wav"])
def test_a_phones_time_and_place_are_kept(tmp_path, suffix):
    tags = {"title": "Take", "creation_time": "2021-01-02T03:04:05Z", "location": "+01.0000+002.0000/"}
    source = mux(tmp_path / "a.m4a", "aac", [(0, noise(0.2))], tags=tags)
    assert read_metadata(source, RATE).tags.keys() >= tags.keys()
    assert lost(read_metadata(source, RATE), copied(source, suffix)) == []


def test_what_an_output_has_not_kept_is_named(tmp_path, recorded):
    assert {"tag title", "timecode", "cue points", "pictures"} < set(lost(RICH, written(tmp_path / "a.au", RICH)))
    more = RICH._replace(channel_mask=0x107, pictures=(*RICH.pictures, RICH.pictures[0] + b"\0"))
    assert lost(more, written(tmp_path / "a.ogg", more, channels=4)) == ["further pictures", "channel mask"]
    assert lost(more, written(tmp_path / "a.flac", more, channels=4)) == []
    take, unknown = read_metadata(recorded, RATE), ["chunk smpl", "chunk what", "chunk ISRC"]
    letters = "letters of the tag comment that are not UTF-8"
    assert lost(take, copied(recorded, ".wav")) == []
    assert lost(take, copied(recorded, ".flac")) == [letters, "lengths of regions", *unknown]
    mixed_down = take.converted(1, is_mixed_down=True)
    assert lost(mixed_down, written(tmp_path / "b.wav", mixed_down)) == [letters, *unknown, "chunk iXML"]


def test_a_flacs_own_comments_and_blocks_are_copied(tmp_path):
    entries = [b"Artist=Ann", b"Artist=Bob", b"DESCRIPTION=Scene 4", b"COMMENT=mine"]
    comments = struct.pack("<II", 0, 4) + b"".join(struct.pack("<I", len(each)) + each for each in entries)
    own = Metadata(family="flac", items=((b"\4", comments), (b"\2", b"whatever")))
    source = written(tmp_path / "a.flac", own)
    content, found = copied(source, ".flac").read_bytes(), read_metadata(source, RATE)
    assert [content.count(each) for each in (*entries, b"whatever")] == [1] * 5
    assert found.tags == {"artist": "Ann; Bob", "description": "Scene 4", "comment": "mine"}
    assert lost(found, copied(source, ".wav")) == ["chunk what"]


@pytest.mark.parametrize("samples", [1, 100, 20_003, 200_001])
@pytest.mark.parametrize("suffix", [".ogg", ".opus"])
def test_tags_leave_an_oggs_length_alone(tmp_path, suffix, samples):
    path = tmp_path / f"a{suffix}"
    write_stream(path, [noise(5)[:samples, None]], AudioInfo(RATE, 1, samples, choose_encoding(path), comment="ours"))
    assert len(sf.read(path)[0]) == samples


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzed")


TEXT = st.text(st.characters(codec="utf-8", exclude_categories=["Cc"], exclude_characters="\ufeff"), min_size=1)


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=15)
@given(title=TEXT, label=TEXT.filter(lambda text: len(text) < 32))
def test_any_text_comes_back(folder, suffix, title, label):
    metadata = Metadata({"title": title}, (Cue(48, label),))
    assert read_metadata(written(folder / f"a{suffix}", metadata), RATE)[:2] == metadata[:2]


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=30)
@given(data=st.data(), target=st.sampled_from(SUFFIXES))
def test_damaged_metadata_still_gives_a_whole_output(folder, suffix, data, target):
    source = folder / f"whole{suffix}"
    content = bytearray(
        (source if source.exists() else written(source, Metadata(TAGS, CUES, (b"\x89PNG",)))).read_bytes()
    )
    for at, patch in data.draw(
        st.lists(st.tuples(st.integers(-900, 900), st.binary(min_size=1, max_size=4)), max_size=20)
    ):
        content[at : at + len(patch) or None] = patch
    (folder / "damaged").write_bytes(content)
    output = written(folder / f"out{target}", read_metadata(folder / "damaged", RATE), "ours")
    assert (len(read_audio(output)[0]), probe(output).encoding[0] in ("WAV", "WAVEX")) == (9_599, target == ".wav")
    assert prose(read_metadata(output, RATE)).endswith("ours")


def test_other_programs_read_the_tags_of_a_w64(tmp_path):
    tags = {"title": "Süß 歌", "artist": "Ann"}
    info = AudioInfo(48_000, 1, 100, Encoding("W64", "PCM_16"))
    write_stream(tmp_path / "a.w64", [np.zeros((100, 1))], info, Metadata(tags))
    with av.open(str(tmp_path / "a.w64")) as file:
        assert file.metadata == tags
    assert read_metadata(tmp_path / "a.w64", 48_000).tags == tags
