"""The recipe for the `voice` prior: a supervised network beside the diffusion prior of voice.py.

It starts from the weights of commit 9f6a001. docs/effects.md has the commands.
"""

from pathlib import Path

from ml_collections import ConfigDict

from loudar_jax import load_config

DEVICES = Path(__file__).parents[1] / "scripts" / "devices"


def get_config() -> ConfigDict:
    config = load_config(Path(__file__).with_name("voice.py"))
    config.update(kind="hybrid", storage="float16", steps=1200, batch=12, seed=2)
    config.network.update(architecture="two_stage", width=128, depth=4, heads=2, frames=384)
    config.network.selective = True
    config.pairs.update(exclude=["echo", "double"], untouched=0.14, declipped=0.85, answered=0.005, finished=0.25)
    config.pairs.update(noises=["noise", "esc10", "ambiences"], devices=[str(DEVICES)])
    rooms = "conner", "conner_plate_spring", "kajahdus", "fisher_spring", "aachen"
    config.pairs.rooms = [f"ir/train/{name}" for name in rooms]
    config.pairs.held_out = [
        *("KONSA_*", "Ancient_*", "Conner_Plate_I_*", "*_lecture*"),  # rooms
        *("*_5_*.ogg", "*_city.ogg", "*_wind.ogg"),  # noises
        *("mda_*", "swh_plate", "mp3"),  # devices
    ]
    config.data.update(reuse=3, stride=24, balance=0.75)
    # The scenes add noise floors of their own, and a network must hear bright voices to leave them alone.
    config.augment.update(noise_share=0.0, lowpass_share=0.1, tilt_db=3.0, treble_under_db=12.0)
    config.optimizer.update(learning_rate=6e-4, weight_decay=0.05, schedule="linear", warmup=30)
    config.ema.update(decay=0.99, examples=12, ramp_examples=12)
    config.checkpoint.update(every=50, keep=4)
    config.compute.accumulate = 12  # one at a time, so that most examples skip writing the audio
    config.repair.update(curve=True, knots=48)
    config.repair.inverses = ["dropouts", "clicks", "hum", "tremolo", "comb", "delay", "thumps", "reverb", "ambience"]
    config.hybrid.sampler = False  # after the inverses it adds nothing
    config.sampler.update(steps=12, inner_steps=6, readout_steps=5, churn=4.8)
    config.log.update(validate_every=2000, validation_examples=24)
    config.card.update(
        summary="The bundled restorer of singing and speech.",
        credits=[
            *config.card.credits,
            "Conner's Impulse Response Library (MIT)",
            "Room and spring responses by lehtoroni and derickgtwk (CC0)",
            "Noises by Freesound contributors, as collected in Tumult (CC0)",
            "ESC-10, Karol Piczak (CC BY 3.0)",
            "Aachen Impulse Response Database, RWTH Aachen University (MIT)",
            "Ambiences by gezortenplotz, Digifish music and SDLx (CC BY), and by kvgarlic, Falcet, felix.blume, "
            "stephan, ezwa and Lisa Redfern (CC0 or public domain), as collected in Blanket",
        ],
        limits=[
            "One voice at a time: it has heard no choirs, instruments or mixes.",
            "Its network has heard measured rooms and noises and free plug-ins, but no engineer's own production.",
            "It leaves most EQ and compression, and can take a breathy raw stem for a processed one.",
            "It leaves a plosive that is quieter than the voice.",
            "In a loud or very reverberant place, it can cut holes in the voice.",
            "Treble that it regenerates is a guess, which can be duller or brighter than the singer's own.",
            "It leaves some hiss after bit-crushing, and cannot bring back a breath that was rounded to silence.",
        ],
    )
    return config
