"""The report's audio players, and the switch between them."""

import base64
import hashlib
import io
from collections.abc import Mapping

import numpy as np
import soundfile as sf

from loudar_jax.audio.channels import mix_down
from loudar_jax.audio.resampling import resample

_RATE = 48_000

# Whichever player starts takes over the place of the one before it.
SCRIPT = """
const players = [...document.querySelectorAll("audio")], button = document.getElementById("switch");
let current = players[0];
function choose(next) {
  if (next === current) return;
  next.currentTime = current.ended ? 0 : current.currentTime;
  current.pause();
  current = next;
  button.textContent = next === players[1] ? "Switch to before" : "Switch to after";
  for (const each of players) each.parentNode.classList.toggle("current", each === next);
}
for (const each of players) each.addEventListener("play", () => choose(each));
button.addEventListener("click", () => {
  choose(players[current === players[1] ? 0 : 1]);
  current.play();
});
button.hidden = false;
"""
SCRIPT_HASH = "sha256-" + base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def players(clips: Mapping[str, np.ndarray], rate: int) -> str:
    """The HTML of a player for each clip, and of a switch between the first two, which are before and after."""
    playable = {
        title: resample(audio if audio.shape[1] <= 2 else mix_down(audio), rate, _RATE)
        for title, audio in clips.items()
    }
    peak = max(float(np.abs(audio).max(initial=1e-30)) for audio in playable.values())
    figures = []
    for title, audio in playable.items():
        buffer = io.BytesIO()
        sf.write(buffer, audio / peak * 0.9, _RATE, "PCM_16", format="FLAC")
        player = f'<audio controls aria-label="{title}" src="{data_url("audio/flac", buffer.getvalue())}"></audio>'
        figures.append(f"<figure><figcaption>{title}</figcaption>{player}</figure>")
    switch = '<p><button id="switch" hidden>Switch to after</button></p>'
    return f'<div class="players">{"".join(figures)}</div>{switch}<script>{SCRIPT}</script>'
