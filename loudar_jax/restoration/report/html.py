"""The HTML of the report, the index and the audio players. A page loads nothing, and runs no script but its own."""

import base64
import hashlib
import io
import json
import re
from collections.abc import Mapping
from html import escape, unescape
from typing import Any

import numpy as np
import soundfile as sf

from loudar_jax.audio.samples import mix_down, resample
from loudar_jax.plain_text import printable

HEAD_BYTES = 1 << 14  # of a page, within which its `data` lies
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c22; background: #fff; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2rem; border-bottom: 1px solid #ddd } p { color: #50505a }
img, audio, table { width: 100% } figure { margin: 0; flex: 1 1 16rem } figcaption { font-weight: 600 }
.players { display: flex; flex-wrap: wrap; gap: 1rem; margin-bottom: 1rem }
.current figcaption, .failed { color: #b5367a } button { font: inherit; padding: .3rem 1rem; min-width: 11rem }
dl { columns: 24rem; column-gap: 3rem }
dl div { display: flex; justify-content: space-between; gap: 1rem; break-inside: avoid;
     border-bottom: 1px solid #eee } dt { color: #50505a; flex: none } dd { margin: 0; text-align: right }
table { border-collapse: collapse; overflow-wrap: break-word } th { color: #50505a }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0; border-bottom: 1px solid #eee }
"""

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


def text(value: object) -> str:
    return escape(printable(str(value)))


def definitions(items: Mapping[str, Any]) -> str:
    rows = "".join(f"<div><dt>{text(name)}</dt><dd>{text(value)}</dd></div>" for name, value in items.items())
    return f"<dl>{rows}</dl>"


def document(title: str, generator: str, data: Any, body: str, script_hash: str = "none") -> str:
    """A whole HTML page. `data` is embedded for a later run to read back with `data_of`."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="{escape(generator)}">
<meta name="loudar" content="{escape(json.dumps({"version": 1, "data": data}))}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; media-src data:;
 style-src 'unsafe-inline'; script-src '{script_hash}'">
<title>{text(title)}</title><style>{_STYLE}</style></head><body>
{body}
</body></html>
"""


def data_of(head: bytes) -> Any:
    """The data that `document` embedded in a page. None if the page is not ours."""
    found = re.search(r'<meta name="loudar" content="([^"]*)">', head.decode(errors="replace"))
    try:
        return json.loads(unescape(found[1]))["data"] if found else None
    except (ValueError, KeyError, TypeError):
        return None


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
