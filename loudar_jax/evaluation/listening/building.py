"""Build a webMUSHRA test from folders of clips: its config, loudness-matched audio, and the experimenter's key."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyloudnorm
import yaml

from loudar_jax.audio.formats import Encoding
from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.audio.writing import write_audio
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.evaluation.alignment import Take, describe_delay, read_take, without_delay
from loudar_jax.evaluation.listening.ratings import ANCHOR, REFERENCE
from loudar_jax.evaluation.pairing import name_systems, pair_folders
from loudar_jax.evaluation.reporting.outputs import as_json, write_files
from loudar_jax.storage.atomic import atomic_folder

RATE = 48_000
CHANNELS = 2  # webMUSHRA plays a mono file in the left ear only
LUFS, PEAK_DB = -23.0, -1.0
SHORTEST_SECONDS, LONGEST_SECONDS = 0.5, 12
_FADE_SECONDS = 0.01

MOST_SYSTEMS = 10  # with the hidden reference and the anchor, the 12 signals that a MUSHRA trial may hold
_KEY_FORMAT = 1
_RESERVED = (REFERENCE, ANCHOR, "anchor35", "anchor70")
_INSTRUCTIONS = (
    "Use headphones in a quiet room. Each page has a dry reference and several versions of it. Rate from 0 to 100 "
    "how close each version is to the reference, counting both leftover effects and new artefacts. One version "
    "is the reference itself, and deserves 100."
)


class Stimuli(NamedTuple):
    audio: dict[str, np.ndarray]
    rate: int
    start_seconds: float
    lufs: float


def match_stimuli(sources: Mapping[str, Path], notify: Callable[[str], None], remove_delay: bool = True) -> Stimuli:
    """Give a trial's signals one loudness, and the one rate, length and channel count that webMUSHRA requires."""
    takes = {name: _read(path) for name, path in sources.items()}
    # Listeners switch between the signals while they play, so a jump in time would give a system away.
    for name in [name for name in takes if remove_delay and name != REFERENCE]:
        takes[name], late = without_delay(takes[REFERENCE], takes[name])
        if late:
            notify(f"{sources[name]}: {describe_delay(late)}.")
    signals = {name: resample(take.audio, take.rate, RATE) for name, take in takes.items()}
    length = len(signals[REFERENCE])
    if length < SHORTEST_SECONDS * RATE:
        raise LoudarError(f"{sources[REFERENCE]}: is under {SHORTEST_SECONDS} s, too short to rate. Remove it.")
    start, kept = _fullest_excerpt(signals[REFERENCE])
    if kept < length:
        notify(f"{sources[REFERENCE]}: only {LONGEST_SECONDS} s are played, from {start / RATE:.1f} s.")
    from_edge = np.minimum(np.arange(kept), np.arange(kept)[::-1])
    fade = np.minimum(from_edge / (_FADE_SECONDS * RATE), 1)[:, None]
    for name, signal in signals.items():
        if len(signal) < start + kept - _FADE_SECONDS * RATE:
            notify(f"{sources[name]}: is shorter than its clean clip, and is padded with silence.")
        # Channels first: a mono clip on two channels is 3 LU louder.
        excerpt = np.broadcast_to(fit_length(signal[start:], kept) * fade, (kept, CHANNELS))
        signals[name] = _at_loudness(excerpt, sources[name])
    peak = max(np.abs(signal).max() for signal in signals.values())
    gain_db = min(0.0, PEAK_DB - 20 * float(np.log10(peak)))
    matched = {name: signal * 10 ** (gain_db / 20) for name, signal in signals.items()}
    return Stimuli(matched, RATE, start / RATE, LUFS + gain_db)


def _read(path: Path) -> Take:
    take = read_take(path)
    if take.audio.shape[1] > CHANNELS:
        raise LoudarError(f"{path}: has {take.audio.shape[1]} channels. Mix it down to mono or stereo.")
    return take


def _fullest_excerpt(audio: np.ndarray) -> tuple[int, int]:
    """The start and length of the allowed stretch with the most energy."""
    kept = min(len(audio), LONGEST_SECONDS * RATE)
    energy = np.concatenate([[0], np.cumsum(np.square(audio, dtype=np.float64).sum(axis=1))])
    return int(np.argmax(energy[kept:] - energy[:-kept])), kept


def _at_loudness(audio: np.ndarray, path: Path) -> np.ndarray:
    # From full scale, since the meter ignores whatever is under −70 LUFS.
    audio = audio / (np.abs(audio).max() or 1.0)
    loudness = pyloudnorm.Meter(RATE).integrated_loudness(audio)
    if not np.isfinite(loudness):
        raise LoudarError(f"{path}: is silent, so its loudness cannot be matched. Replace it, or remove the clip.")
    return audio * 10 ** ((LUFS - loudness) / 20)


class Built(NamedTuple):
    config: str  # its file name, as webMUSHRA's ?config= takes it
    trials: int
    conditions: list[str]


def build_test(
    clean: Path,
    distorted: Path,
    systems: Sequence[str],
    folder: Path,
    *,
    trials: int = 12,
    seed: int = 0,
    remove_delay: bool = True,
    notify: Callable[[str], None] = lambda message: None,
) -> Built:
    """Draw up to `trials` clips. `folder`/configs is for webMUSHRA's folder of that name; key.json stays private."""
    if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise LoudarError(f"{folder}: exists, and ratings may depend on it. Choose a new or empty folder.")
    conditions = {ANCHOR: distorted, **_conditions(systems, notify)}
    pairing = pair_folders(clean, conditions)
    for line in pairing.unpaired:
        notify(line)
    rng = np.random.default_rng(seed)
    chosen = sorted(rng.permutation(len(pairing.clips))[:trials])
    if len(chosen) < len(pairing.clips):
        notify(f"Drew {len(chosen)} of the {len(pairing.clips)} clips. --trials and --seed change the draw.")
    test_id = re.sub("[^a-z0-9]+", "_", f"loudar {folder.resolve().name.lower()}").strip("_")
    key: dict[str, Any] = {}
    with atomic_folder(folder) as temporary:
        for number, index in enumerate(chosen, 1):
            clip = pairing.clips[index]
            sources = {REFERENCE: clip.clean, **clip.outputs}
            stimuli = match_stimuli(sources, notify, remove_delay)
            files = _write_blind(stimuli, temporary, f"configs/resources/audio/{test_id}/{number:02d}", rng)
            key[f"trial{number:02d}-{_plain(clip.name)}"] = {
                "clip": clip.name,
                "start_seconds": stimuli.start_seconds,
                "lufs": stimuli.lufs,
                "files": files,
                "sources": {name: str(path) for name, path in sources.items()},
            }
        config = _config(test_id, {trial: entry["files"] for trial, entry in key.items()})
        document = {
            "format": _KEY_FORMAT,
            "test_id": test_id,
            "seed": seed,
            "unpaired": pairing.unpaired,
            "trials": key,
        }
        write_files(temporary, {f"configs/{test_id}.yaml": _as_yaml(config), "key.json": as_json(document)})
    return Built(f"{test_id}.yaml", len(key), [REFERENCE, *conditions])


def _conditions(systems: Sequence[str], notify: Callable[[str], None]) -> dict[str, Path]:
    if len(systems) > MOST_SYSTEMS:
        raise UsageError(f"{len(systems)} systems: a MUSHRA trial has room for {MOST_SYSTEMS}. Build two tests.")
    conditions: dict[str, Path] = {}
    for name, folder in name_systems(systems).items():
        label = _plain(name)
        # YAML and spreadsheets would turn these into numbers, dates or truth values.
        if not label[:1].isalpha() or label.lower() in ("true", "false", "null", "yes", "no", "on", "off", "y", "n"):
            label = f"system_{label}"
        if label.lower() in (*_RESERVED, *map(str.lower, conditions)):
            raise UsageError(f"{folder}: the condition name {label} is taken. Give another, as NAME=FOLDER.")
        if label != name:
            notify(f"{name} is called {label} in the test and its results.")
        conditions[label] = folder
    return conditions


def _plain(name: str) -> str:
    """Reduce a name to letters, digits, _ and -, since webMUSHRA puts it into HTML and CSV unescaped."""
    return re.sub(r"[^\w-]+", "_", name).strip("_")


def _write_blind(stimuli: Stimuli, root: Path, stem: str, rng: np.random.Generator) -> dict[str, str]:
    letters = rng.permutation(len(stimuli.audio))
    files = {name: f"{stem}{chr(ord('a') + letter)}.wav" for name, letter in zip(stimuli.audio, letters, strict=True)}
    for name, audio in stimuli.audio.items():
        write_audio(root / files[name], audio, stimuli.rate, Encoding("WAV", "PCM_24"))
    return files


def _config(test_id: str, trials: dict[str, dict[str, str]]) -> dict[str, Any]:
    # webMUSHRA adds the hidden reference to each page itself, under the name "reference".
    pages = [
        {
            "type": "mushra",
            "id": trial,
            "name": "How close is each version to the reference?",
            "content": "Rate every version from 0 to 100.",
            "showWaveform": True,
            "enableLooping": True,
            "randomize": True,
            "showConditionNames": False,
            "createAnchor35": False,
            "createAnchor70": False,
            "reference": files[REFERENCE],
            "stimuli": {name: file for name, file in files.items() if name != REFERENCE},
        }
        for trial, files in trials.items()
    ]
    welcome = {"type": "generic", "id": "welcome", "name": "Welcome", "content": _INSTRUCTIONS}
    volume = {"type": "volume", "id": "volume", "name": "Volume", "content": "Set a comfortable level, and keep it."}
    finish = {"type": "finish", "name": "Thank you", "content": "Please send your ratings."}
    # Older releases store no session id, and this is then what tells listeners apart.
    nickname = {"type": "text", "label": "A made-up nickname", "name": "listener"}
    return {
        "testname": "Listening test",
        "testId": test_id,
        "bufferSize": 2048,
        "stopOnErrors": True,
        "showButtonPreviousPage": True,
        "remoteService": "service/write.php",
        "pages": [
            welcome,
            volume | {"stimulus": pages[0]["reference"], "defaultVolume": 0.5},
            ["random", *pages],
            finish | {"showResults": False, "writeResults": True, "questionnaire": [nickname]},
        ],
    }


def _as_yaml(config: dict[str, Any]) -> str:
    """Write YAML in the layout of webMUSHRA's own configs, since its parser reads only part of the language."""

    class Indented(yaml.SafeDumper):
        def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
            super().increase_indent(flow, indentless=False)

    text = yaml.dump(config, Dumper=Indented, sort_keys=False, allow_unicode=True, width=2**16)
    return text.replace("\n  - - random\n", "\n  -\n    - random\n")
