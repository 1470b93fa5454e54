import contextlib
import pickle
import sys
import zipfile

import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.errors import LoudarError
from loudar_jax.priors.convert.torch_file import read_tensors, unpickle
from tests.checkpoints import Call, Name, view, write_checkpoint

VALUES = np.arange(12, dtype=np.float32)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    settings = Call(Name("omegaconf.dictconfig", "DictConfig"), state={"_content": {"lr": 1e-4}})
    content = {"it": 3, "network": {"w": VALUES}, "ema": {"w": VALUES.reshape(3, 4) + 1}, "args": settings}
    return write_checkpoint(tmp_path_factory.mktemp("sound") / "model.pt", content)


def test_the_first_section_with_tensors_is_read(sound):
    tensors = read_tensors(sound, ["absent", "args", "ema", "network"])
    assert list(tensors) == ["w"]
    np.testing.assert_array_equal(tensors["w"], VALUES.reshape(3, 4) + 1)
    assert list(read_tensors(sound)) == ["network.w", "ema.w"]


def test_views_follow_their_offset_and_strides(tmp_path):
    content = {"transposed": view(VALUES, 2, (3, 2), (1, 5)), "scalar": view(VALUES, 7, (), ())}
    tensors = read_tensors(write_checkpoint(tmp_path / "model.pt", content))
    assert tensors["transposed"].tolist() == [[2, 7], [3, 8], [4, 9]]
    assert tensors["scalar"].tolist() == 7


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16, np.float64, np.int64])
def test_number_types_in_both_formats(tmp_path, dtype):
    safetensors.numpy.save_file({"w": VALUES.astype(dtype)}, tmp_path / "model.safetensors")
    for path in write_checkpoint(tmp_path / "model.pt", {"w": VALUES.astype(dtype)}), tmp_path / "model.safetensors":
        np.testing.assert_array_equal(read_tensors(path)["w"].astype(np.float32), VALUES)


def test_nothing_that_a_file_names_is_imported_or_called(tmp_path, monkeypatch):
    (tmp_path / "named_by_the_file.py").write_text("def run(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    content = {
        "call": Call(Name("os", "mkdir"), (str(tmp_path / "made"),)),
        "import": Call(Name("named_by_the_file", "run")),
        "w": VALUES,
    }
    assert list(read_tensors(write_checkpoint(tmp_path / "model.pt", content))) == ["w"]
    assert not (tmp_path / "made").exists()
    assert "named_by_the_file" not in sys.modules


@pytest.mark.parametrize(
    "layout", [(8, (5,), (1,)), (0, (3, 5), (4, 1)), (-1, (2,), (1,)), (5, (2,), (-9,)), (0, (10**12,), (0,))]
)
def test_a_tensor_cannot_reach_past_its_data(tmp_path, layout):
    with pytest.raises(LoudarError, match="damaged"):
        read_tensors(write_checkpoint(tmp_path / "model.pt", {"w": view(VALUES, *layout)}))


def test_a_container_that_holds_itself(tmp_path):
    content = {"w": VALUES}
    content.update(dict.fromkeys(map(str, range(200)), content))
    assert list(read_tensors(write_checkpoint(tmp_path / "model.pt", content))) == ["w"]


def test_sizes_that_a_file_claims_are_not_allocated(tmp_path):
    with pytest.raises(ValueError, match="memo"):
        unpickle(pickle.NONE + pickle.LONG_BINPUT + (2**24).to_bytes(4, "little") + pickle.STOP)
    with zipfile.ZipFile(tmp_path / "model.pt", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data.pkl", bytes(2**25))
    with pytest.raises(LoudarError, match="implausible size"):
        read_tensors(tmp_path / "model.pt")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"<!doctype html>", "not a PyTorch checkpoint"),
        (b"\x80\x02\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19.", "before 1.6"),
        (b"PK\x05\x06" + bytes(18), "Unpack it"),
        ((500).to_bytes(8, "little") + b'{"w":', "truncated"),
    ],
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, cause):
    (tmp_path / "model.pt").write_bytes(content)
    with pytest.raises(LoudarError, match=cause):
        read_tensors(tmp_path / "model.pt")


@given(share=st.floats(0.01, 0.99))
def test_a_truncated_file_says_so(sound, share):
    data, cut = sound.read_bytes(), sound.with_name("cut.pt")
    cut.write_bytes(data[: int(share * len(data))])
    with pytest.raises(LoudarError, match=r"cut\.pt: truncated"):
        read_tensors(cut)


@given(share=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255))
def test_a_changed_byte_gives_an_error_or_the_same_values(sound, share, flip):
    data, changed = bytearray(sound.read_bytes()), sound.with_name("changed.pt")
    data[int(share * len(data))] ^= flip
    changed.write_bytes(data)
    with contextlib.suppress(LoudarError):
        np.testing.assert_array_equal(read_tensors(changed, ["network"])["w"], VALUES)
