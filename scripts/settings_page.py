#!/usr/bin/env python3
"""Write docs/training-settings.md, from the defaults in presets.py and the comment beside each."""

import inspect
import json
import re
from pathlib import Path

from loudar_jax.settings import Settings, flatten
from loudar_jax.training import presets
from loudar_jax.training.data import augment

PAGE = Path(__file__).parents[1] / "docs" / "training-settings.md"

OPENING = """\
# Training settings

<!-- Written by scripts/settings_page.py. Edit loudar_jax/training/presets.py, and run that. -->

Give any of these to [`loudar train`](training.md) as `--set key=value`, or set them in a config file.
The defaults are those of `personal`. A list is JSON, or words with commas between them.
"""
OTHERS = """
## Settings of a part

| Setting | Meaning |
|---|---|
| `network.selective` | For `two_stage`: it learns what to keep for `--only` and `--keep` |
| `network.latent`, `network.stride` | For `autoencoder`: its channels (64), and the mel frames in one of its own (3) |
| Others under `network` and `codec` | The keywords of a [registered part](extending.md#naming-and-saving-a-part) |
| {restoring} | What `loudar restore --set` takes. They are stored in `prior.json`, and do not change training |

## What each config changes

| Config | Differs from `personal` in |
|---|---|
"""


def comments(source: str, section: str = "") -> dict[str, str]:
    """The comment beside each setting, by its dotted key."""
    found = {}
    for line in map(str.strip, source.splitlines()):
        if opened := re.fullmatch(r'"(\w+)": \{', line):
            section = f"{opened[1]}."
        elif line == "},":
            section = ""
        elif setting := re.fullmatch(r'"(\w+)": .*?,  # (.+)', line):
            found[section + setting[1]] = setting[2]
    return found


def settings_of(name: str) -> Settings:
    return {key: value for key, value in flatten(presets.PRESETS[name]().to_dict()).items() if value != {}}


def page() -> str:
    meanings = comments(inspect.getsource(presets.personal)) | comments(inspect.getsource(augment), "augment.")
    defaults, text, section = settings_of("personal"), OPENING, None
    for key in sorted(defaults, key=list(meanings).index):  # which raises for a setting that has no comment
        if (name := key.rpartition(".")[0]) != section:
            section = name
            text += f"\n## {f'`{name}`' if name else 'The run'}\n\n| Setting | Default | Meaning |\n|---|---|---|\n"
        text += f"| `{key}` | `{json.dumps(defaults[key])}` | {meanings[key]} |\n"
    text += OTHERS.format(restoring=", ".join(f"`{name}.*`" for name in presets.RESTORING))
    for name in list(presets.PRESETS)[1:]:
        changed = {key: value for key, value in settings_of(name).items() if value != defaults[key]}
        words = (f"`{key}={value if isinstance(value, str) else json.dumps(value)}`" for key, value in changed.items())
        text += f"| `{name}` | {', '.join(words)} |\n"
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
