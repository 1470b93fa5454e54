"""Real plug-ins, as `pairs.devices`. Each takes the place of a synthetic effect of its family in the training scenes.

They make training data, and the package needs none of them. On Debian:

apt install calf-plugins mda-lv2 tap-plugins swh-plugins guitarix-ladspa lv2file ladspa-sdk

CAPS and the REV plug-ins check the results, so they must never be added here.
"""

import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from loudar_jax.audio.samples import fit_length
from loudar_jax.effects.draws import Dice
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude, peak
from loudar_jax.hybrid.pairs.path import Device

LEVEL_DB = -20  # of the loudest 400 ms, as a plug-in gets them. Thresholds below are against full scale.
_URIS = {"calf": "http://calf.sourceforge.net/plugins/", "mda": "http://drobilla.net/plugins/mda/"}

DEVICES: dict[str, Device] = {}


class Command(NamedTuple):
    channels: int  # of the plug-in's input
    subtype: str  # of the WAV file that its host reads
    words: Callable[[Path, Path], list[str | Path]]  # from the input and output files


def lv2(maker: str, name: str, **controls: float) -> Command:
    values = ",".join(f"{port}:{value}" for port, value in controls.items())
    options = ["--ignore-clipping", "-p", values, _URIS[maker] + name]
    return Command(2, "FLOAT", lambda dry, wet: ["lv2file", "-i", dry, "-o", wet, *options])


def ladspa(library: str, label: str, *controls: float, inputs: int = 1) -> Command:
    """The SDK's host is the quickest to start, and SoX cannot run a plug-in with one input and two outputs."""
    effect = [f"{library}.so", label, *(f"{value:f}" for value in controls)]
    return Command(inputs, "PCM_16", lambda dry, wet: ["applyplugin", dry, wet, *effect])


def device(family: str) -> Callable[[Callable[[Dice], Command]], None]:
    """List a function that draws a plug-in's settings, under its own name."""

    def listed(draw: Callable[[Dice], Command]) -> None:
        DEVICES[draw.__name__] = Device(family, lambda audio, rate, dice: play(draw(dice), audio, rate))

    return listed


def play(command: Command, audio: Audio, rate: int) -> Audio:
    gain = min(amplitude(LEVEL_DB) / loud_level(audio, rate), 0.99 / peak(audio))
    lead = rate // 10  # many plug-ins glide from their defaults to their settings
    places = {"LADSPA_PATH": "/usr/lib/ladspa", "LV2_PATH": "/usr/lib/lv2", **os.environ}
    with tempfile.TemporaryDirectory() as folder:
        dry, wet = Path(folder, "dry.wav"), Path(folder, "wet.wav")
        soundfile.write(dry, np.stack([np.pad(audio * gain, (lead, 0))] * command.channels, 1), rate, command.subtype)
        # In a session of its own, so that Ctrl-C reaches only the training, which then saves.
        subprocess.run(command.words(dry, wet), check=True, capture_output=True, env=places, start_new_session=True)
        played = soundfile.read(wet, dtype="float32", always_2d=True)[0][lead:, 0]
    return fit_length(played, len(audio)) / np.float32(gain)


# Reverbs give the reverb alone, and the scene sets its level.


@device("room")
def calf_reverb(dice: Dice) -> Command:
    """Its tail is modulated."""
    return lv2(
        "calf",
        "Reverb",
        decay_time=dice.log_between(0.5, 4.5),
        hf_damp=dice.log_between(2500, 18_000),
        room_size=dice.pick(0, 1, 2, 3, 4, 5),
        diffusion=dice.between(0.2, 1),
        bass_cut=dice.log_between(40, 500),
        treble_cut=dice.log_between(3000, 18_000),
        amount=0.5,
        dry=0,
    )


@device("room")
def tap_reverb(dice: Dice) -> Command:
    kind = dice.pick(*range(43))
    return ladspa("tap_reverb", "tap_reverb", dice.log_between(500, 4500), -70, -12, 1, 1, 1, 1, kind, inputs=2)


@device("room")
def swh_gverb(dice: Dice) -> Command:
    size, decay, early_db = dice.log_between(8, 120), dice.log_between(0.5, 4.5), dice.between(-28, -6)
    return ladspa("gverb_1216", "gverb", size, decay, dice.between(0.1, 0.8), dice.between(0.3, 1), -70, early_db, -12)


@device("room")
def guitarix_freeverb(dice: Dice) -> Command:
    return ladspa("guitarix_freeverb", "guitarix_freeverb", dice.between(0.1, 0.85), dice.between(0, 0.9), 1)


@device("room")
def swh_plate(dice: Dice) -> Command:
    return ladspa("plate_1423", "plate", dice.log_between(0.8, 6), dice.between(0.05, 0.8), 1)


@device("room")
def mda_ambience(dice: Dice) -> Command:
    return lv2("mda", "Ambience", size=dice.between(0.4, 1), hf_damp=dice.between(0.1, 0.9), mix=1)


@device("compress")
def calf_compressor(dice: Dice) -> Command:
    return lv2(
        "calf",
        "Compressor",
        threshold=amplitude(dice.scaled(-24, -48, 0.2)),
        ratio=dice.log_scaled(2, 12, 0.3),
        attack=dice.log_between(0.5, 60),
        release=dice.log_between(40, 800),
        knee=dice.between(1, 8),
        detection=dice.pick(0, 1),
    )


@device("compress")
def tap_dynamics(dice: Dice) -> Command:
    attack, release, curve = dice.log_between(4, 60), dice.log_between(40, 800), dice.pick(*range(7))
    return ladspa("tap_dynamics_m", "tap_dynamics_m", attack, release, dice.scaled(6, 20, 0.2), -3, curve)


@device("compress")
def swh_sc4(dice: Dice) -> Command:
    times = dice.log_between(1.5, 50), dice.log_between(30, 800)
    curve = dice.scaled(-20, -30, 0.2), dice.log_scaled(2, 20, 0.3), dice.between(1, 10)
    return ladspa("sc4m_1916", "sc4m", dice.between(0, 1), *times, *curve, 0)


@device("compress")
def mda_dynamics(dice: Dice) -> Command:
    curve = {"thresh": dice.scaled(0.45, 0, 0.2), "ratio": dice.scaled(0.35, 0.58, 0.3)}
    return lv2("mda", "Dynamics", **curve, attack=dice.between(0.1, 0.9), release=dice.between(0.4, 0.9))


@device("multiband")
def calf_multiband(dice: Dice) -> Command:
    controls = {"freq0": dice.log_between(100, 300), "freq1": dice.log_between(600, 2000)}
    for band in range(4):
        own = {"bypass": 0, "threshold": amplitude(dice.scaled(-26, -50, 0.3)), "ratio": dice.log_scaled(1.5, 6, 0.3)}
        own |= {"attack": dice.log_between(2, 60), "release": dice.log_between(50, 400)}
        controls |= {f"{port}{band}": value for port, value in own.items()}
    return lv2("calf", "MultibandCompressor", freq2=dice.log_between(4000, 8000), **controls)


@device("multiband")
def mda_multiband(dice: Dice) -> Command:
    return lv2("mda", "MultiBand", **{f"{band}_comp": dice.scaled(0.3, 0.9, 0.3) for band in "lmh"})


@device("deess")
def calf_deesser(dice: Dice) -> Command:
    threshold, split = amplitude(dice.scaled(-26, -46, 0.2)), dice.log_between(3500, 8000)
    return lv2("calf", "Deesser", threshold=threshold, f1_freq=split, ratio=dice.between(2, 6), mode=dice.pick(0, 1))


@device("deess")
def tap_deesser(dice: Dice) -> Command:
    return ladspa("tap_deesser", "tap_deesser", dice.scaled(-16, -30, 0.2), dice.log_between(4000, 8000), 0, 0)


@device("deess")
def mda_deess(dice: Dice) -> Command:
    return lv2("mda", "DeEss", thresh=dice.scaled(0.5, 0.2, 0.2), freq=dice.between(0.4, 0.8))


@device("exciter")
def calf_exciter(dice: Dice) -> Command:
    harmonics = {"drive": dice.between(3, 10), "blend": dice.between(-10, 10), "freq": dice.log_between(2000, 9000)}
    return lv2("calf", "Exciter", amount=dice.log_scaled(0.5, 5, 0.3), **harmonics)


@device("exciter")
def mda_bandisto(dice: Dice) -> Command:
    """With only its top band driven."""
    top = {"m_h": dice.between(0.6, 0.85), "h_dist": dice.between(0.3, 0.6), "h_out": dice.scaled(0.5, 0.75, 0.3)}
    return lv2("mda", "Bandisto", l_dist=0, m_dist=0, **top)


@device("saturate")
def calf_saturator(dice: Dice) -> Command:
    colour = {"drive": dice.between(2, 10), "blend": dice.between(-10, 10), "mix": dice.between(0.5, 1)}
    return lv2("calf", "Saturator", level_in=dice.log_scaled(1.5, 16, 0.2), **colour)


@device("saturate")
def calf_tape(dice: Dice) -> Command:
    drive, top = dice.log_scaled(1.5, 16, 0.2), dice.log_between(7000, 20_000)
    return lv2("calf", "TapeSimulator", level_in=drive, lowpass=top, noise=0, mechanical=0)


@device("saturate")
def tap_tubewarmth(dice: Dice) -> Command:
    return ladspa("tap_tubewarmth", "tap_tubewarmth", dice.scaled(4, 10, 0.2), dice.between(-10, 10))


@device("saturate")
def swh_valve(dice: Dice) -> Command:
    return ladspa("valve_1209", "valve", dice.scaled(0.7, 0.98, 0.2), dice.between(0.5, 1))


@device("saturate")
def mda_overdrive(dice: Dice) -> Command:
    return lv2("mda", "Overdrive", drive=dice.scaled(0.15, 1, 0.2), muffle=dice.between(0, 0.5))


@device("amp")
def guitarix_amp(dice: Dice) -> Command:
    tone, gains = (dice.between(-8, 8), dice.between(-8, 8)), (dice.scaled(0, 24, 0.1), -30)
    drive, unused = (1, dice.scaled(0, 0.7, 0.3), dice.pick(0, 1)), (0, 0, 440, 1, 0, 0, 0, 0, 0, 0, 0, 0)
    return ladspa("guitarix", "Simulators", 0, *tone, *gains, *drive, *unused)


@device("amp")
def guitarix_distortion(dice: Dice) -> Command:
    drive = dice.between(1, 20), dice.pick(0, 1), dice.scaled(0.1, 0.9, 0.1), dice.between(0, 0.1), -10
    before = dice.log_between(30, 600), dice.log_between(2500, 10_000), 1
    after = dice.log_between(2500, 10_000), dice.log_between(20, 300), 1
    return ladspa("guitarix_distortion", "guitarix-distortion", *drive, *before, *after, 1, 1)


@device("amp")
def mda_combo(dice: Dice) -> Command:
    drive = 0.5 + dice.pick(-1, 1) * dice.scaled(0.15, 0.5, 0.1)  # soft under a half, and hard above
    return lv2("mda", "Combo", model=dice.between(0.15, 1), drive=drive, bias=dice.between(0.4, 0.6))
