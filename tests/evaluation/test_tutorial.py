"""The tutorial notebook, and the examples of docs/paper-system.md, run as they stand."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def test_the_notebook_draws_its_pictures_and_its_table(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    nbclient.NotebookClient(notebook, startup_timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) == 3
    (table,) = (data["text/markdown"] for data in shown if "text/markdown" in data)
    mel = {name: float(value) for name, value in re.findall(r"^\| (\w[\w ]*) \| \**([\d.]+)", table, re.MULTILINE)}
    assert mel["Codec alone"] < mel["Known operator"] < min(mel["Blind"], mel["Scale and shift"], mel["Clipped"])


def test_the_inpainting_example_fills_its_gap_and_leaves_the_rest():
    page = (ROOT / "docs/paper-system.md").read_text(encoding="utf-8")
    example = re.search(r"### Filling a gap.*?```python\n(.*?)```", page, re.DOTALL)[1]
    whole = sung_phrase(3.0, seed=1)
    time = np.arange(len(whole)) / 48_000
    gap, outside = (time > 1.0) & (time < 1.2), (time < 0.85) | (time > 1.35)
    names = {"jax": jax, "np": np, "lj": lj, "mono": whole * ~gap}
    exec(example, names)
    filled = np.asarray(names["filled"])
    np.testing.assert_array_equal(filled[outside], whole[outside])
    assert (whole[outside] == 0).sum() > 4800
    assert 0.3 < filled[gap].std() / whole[gap].std() < 3
    assert lj.mel_distance(whole, filled) < 0.8 * lj.mel_distance(whole, names["mono"])
