"""The examples in docs/extending.md, run as they stand."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

from loudar_jax.audio.synth import sung_phrase

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
SET_UP, *EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
TITLES = re.findall(r"^## (.*)", PAGE, re.MULTILINE)


@pytest.mark.parametrize("example", EXAMPLES, ids=TITLES)
def test_an_example_runs(example, tmp_path, monkeypatch):
    assert len((SET_UP + example).splitlines()) < 40
    monkeypatch.chdir(tmp_path)
    soundfile.write("take.wav", sung_phrase(2.0, 44_100), 44_100)
    names = {}
    exec(SET_UP + example, names)
    z0 = np.asarray(names["fit"].z0)
    assert np.isfinite(z0).all()
    assert z0.std() > 0.3
