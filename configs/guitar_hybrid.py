"""The recipe for the `guitar` prior: a supervised network beside the diffusion prior of guitar.py.

It starts from the weights of commit 9f6a001. docs/effects.md has the commands.
"""

from pathlib import Path

from ml_collections import ConfigDict

from loudar_jax import load_config

DEVICES = Path(__file__).parents[1] / "scripts" / "devices"


def get_config() -> ConfigDict:
    config = load_config(Path(__file__).with_name("guitar.py"))
    config.update(kind="hybrid", storage="float16", steps=450, batch=12, seed=1)
    config.network.update(architecture="two_stage", width=128, depth=4, heads=2, frames=320)
    config.network.selective = True
    config.pairs.update(exclude=["echo", "double"], untouched=0.14, declipped=0.85, answered=0.005, finished=0.25)
    config.pairs.update(captures=["captures"], noises=["noise"], devices=[str(DEVICES)])
    config.pairs.held_out = ["Bad_Cat*", "Orange_ORS*", "Soldano*", "mda_*", "swh_plate", "mp3"]
    config.pairs.rooms = [f"ir/train/{name}" for name in ("conner", "conner_plate_spring", "fisher_spring")]
    config.pairs.cabinets = ["ir/train/cabinet_conner", "ir/train/cabinet_jester"]
    config.data.update(reuse=3, stride=12)
    config.augment.update(noise_share=0.0, lowpass_share=0.05, tilt_db=3.0, ripple_db=2.0)
    config.optimizer.update(learning_rate=4e-4, weight_decay=0.05, schedule="linear", warmup=30)
    config.ema.update(decay=0.99, examples=12, ramp_examples=12)
    config.checkpoint.update(every=50, keep=4)
    config.compute.accumulate = 12  # one at a time, so that most examples skip writing the audio
    config.repair.update(curve=True, knots=48)
    config.repair.inverses = ["dropouts", "clicks", "hum", "tremolo", "comb", "delay", "reverb", "ambience"]
    config.hybrid.sampler = False  # after the inverses it adds nothing
    config.sampler.update(steps=12, inner_steps=6, readout_steps=5, churn=4.8)
    config.log.update(validate_every=1000, validation_examples=24)
    config.card.update(
        summary="The bundled restorer of electric guitar, towards the direct-input (DI) signal.",
        credits=[
            *config.card.credits,
            "KlonCentaur training audio, Jatin Chowdhury (BSD 3-Clause, the licence of the repository that holds it)",
            "Neural Amp Modeler captures by Lum, from VoLum (MIT, the licence of the repository that holds them)",
            "Conner's Impulse Response Library (MIT)",
            "Cabinets by Jester Dyne Productions, and a spring by derickgtwk (CC0)",
            "Noises by Freesound contributors, as collected in Tumult (CC0)",
        ],
        limits=[
            "One electric guitar at a time: it has heard no acoustic guitar, bass or mix.",
            "It has heard under 15 minutes of real playing, so unusual techniques and pickups fit it less well.",
            "Its network has heard captures of ten real amplifiers, but no real pedal.",
            "The result has less of an amplifier's tone, but is not a DI for reamping.",
            "It can take a lightly driven amplifier with a dark cabinet for a dull guitar, and leave it alone.",
        ],
    )
    return config
