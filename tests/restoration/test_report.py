import base64
import io
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.writing import write_audio
from loudar_jax.effects.filters import biquad, run_sections
from loudar_jax.restoration.files.folders import restore_files
from loudar_jax.restoration.report import page as report
from loudar_jax.restoration.report import pictures
from loudar_jax.restoration.report.html import SCRIPT
from loudar_jax.restoration.report.pictures import long_term_spectrum
from tests.stages import restore_peaks
from tests.tiny_priors import snr_db, voice


def players(page):
    sources = re.findall(r'aria-label="(\w+)" src="data:audio/flac;base64,([^"]+)"', page)
    return {title: sf.read(io.BytesIO(base64.b64decode(data)))[0] for title, data in sources}


def test_the_page_is_whole_and_names_stay_text(command, monkeypatch):
    monkeypatch.setattr(report, "EXCERPT_SECONDS", 1)
    audio = np.concatenate([0.1 * voice(2), voice(0.4)])
    write_audio("<script>&.wav", audio, 48_000)
    command("<script>&.wav", "-o", "dry.wav")
    written = Path("dry.wav").stat().st_mtime_ns
    assert command("<script>&.wav", "-o", "dry.wav", "--report").status == 0
    assert Path("dry.wav").stat().st_mtime_ns == written
    page = Path("dry.html").read_text(encoding="utf-8")
    assert re.findall("<script>(.*?)</script>", page, re.DOTALL) == [SCRIPT]
    assert all(url.startswith("data:") for url in re.findall(r'(?:src|href)="([^"]*)', page))
    for part in ("&lt;script&gt;&amp;.wav", "1.4–2.4 s", "Spectrograms", "EQ curve", "EM trace", "sampler.zeta"):
        assert part in page
    clips = players(page)
    assert np.corrcoef(clips["Before"], audio[-48_000:])[0, 1] > 0.999
    assert snr_db(clips["Before"], clips["After"] + clips["Removed"]) > 40
    assert "finished already" in command("<script>&.wav", "-o", "dry.wav", "--report").stderr


def test_a_page_of_the_users_is_left_alone(command):
    write_audio("a.wav", voice(0.2), 48_000)
    Path("a.restored.html").write_text("mine")
    assert command("a.wav", "--report").status == 1
    assert Path("a.restored.html").read_text() == "mine"


def test_m2l_has_no_removed_player_and_silence_has_a_page(tmp_path, m2l_prior, monkeypatch):
    monkeypatch.setattr(pictures, "to_png", lambda figure: b"")
    write_audio(tmp_path / "in/a.flac", np.zeros(1), 192_000)
    write_audio(tmp_path / "in/a.wav", voice(0.2), 48_000)
    silent, sung = restore_files(tmp_path / "in", prior=m2l_prior, report=True)
    assert (silent.report.name, sung.report.name) == ("a.flac.html", "a.wav.html")
    assert "is silent" in silent.report.read_text(encoding="utf-8")
    assert list(players(sung.report.read_text(encoding="utf-8"))) == ["Before", "After"]


def test_the_long_term_change_is_the_real_one():
    noise = np.random.default_rng(0).standard_normal((400_000, 2)).astype(np.float32)
    cut = np.stack([run_sections(x, [biquad(48_000, "peak", 3000, 1, -8)]) for x in noise.T], axis=1)
    spectra = (long_term_spectrum([x], AudioInfo(48_000, 2, len(x), None)) for x in (noise, cut))
    hertz, change = pictures.long_term_change(*spectra).axes[1].lines[0].get_data()
    assert np.interp([100, 3000], hertz, change) == pytest.approx([0, -8], abs=0.3)


def test_a_tone_is_drawn_at_its_frequency():
    tone = np.sin(2 * np.pi * 1000 * np.arange(48_000) / 48_000)
    (image,) = pictures.spectrograms({"Tone": tone}, 48_000).axes[0].images
    heights = np.linspace(*image.get_extent()[2:], len(image.get_array()))
    assert np.exp(heights[image.get_array()[:, 600].argmax()]) == pytest.approx(1000, rel=0.03)


def test_clipping_is_drawn_as_a_line_with_flat_ends():
    peaks = restore_peaks(np.clip(voice(1.0), -1, 0.08), 48_000, knots=0).figures
    line, top = pictures.distortion_curves({"a": peaks}).axes[0].lines[:2]
    np.testing.assert_allclose(line.get_xdata(), line.get_ydata(), rtol=1e-5)
    assert list(top.get_ydata()) == [line.get_ydata()[-1]] * 2


_PROBE = """<script>addEventListener("load", () => {
  const all = [...document.querySelectorAll("audio")], button = document.getElementById("switch");
  all[0].currentTime = 0.25;
  button.click();
  document.title = "RESULT " + all.map(a => a.duration.toFixed(1)) + " " +
    [...document.images].map(i => i.naturalWidth > 0) + " " + all[1].currentTime + " " + all.map(a => a.paused) +
    " " + button.textContent })</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_decodes_the_players_and_pictures(command, tmp_path):
    write_audio("a.wav", voice(0.5), 48_000)
    command("a.wav", "--report")
    page = Path("a.restored.html").read_text(encoding="utf-8")
    # Ahead of the page's policy, which forbids every script but its own.
    Path("probe.html").write_text(page.replace('<meta name="viewport"', _PROBE + '<meta name="viewport"'), "utf-8")
    flags = "headless disable-gpu no-first-run disable-background-networking disable-component-update "
    flags += "autoplay-policy=no-user-gesture-required dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    browser = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run([*browser, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120)
    assert "RESULT 0.5,0.5,0.5 true,true,true,true 0.25 true,false,true Switch to before" in dom.stdout
