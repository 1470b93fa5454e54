"""The diffusion prior in `guitar`. GUITAR holds train/ and notes/; nothing else in it is read.

loudar train GUITAR -o PRIOR --config configs/guitar.py
"""

from ml_collections import ConfigDict

from loudar_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("personal")
    config.update(examples=22_400, batch=16)
    config.compute.accumulate = 4
    config.data.reuse = 5
    config.network.update(width=192, depth=4, heads=3, frames=128)
    config.data.update(include=["/train", "/notes"], performer=r"^[^/]+/([^/]+)/", notes=["/notes"], balance=1.0)
    # Other tunings and tempos; pickups and tone controls differ more than microphones do.
    config.augment.update(speed=[0.65, 1.25], mellow_share=0.55, tilt_db=4.0, ripple_db=3.0, noise_share=0.3)
    config.pairs.instrument = "guitar"
    config.split.validation_names = ["gulmini"]
    config.optimizer.warmup = 100
    config.ema.decay = 0.995
    config.log.validate_every = 700
    config.card.update(
        title="guitar",
        suits="guitar",
        summary="The bundled prior of direct-input (DI) electric guitar.",
        data="Public DI performances, and single sampled notes that training strings into synthetic riffs and chords.",
        credits=[
            "TONE3000 web player inputs, its contributors (MIT, the licence of the repository that holds them)",
            "Recordings by Nicola Gulmini (MIT, the licence of the repository that holds them)",
            "Q library test audio, Joel de Guzman (Boost 1.0, the licence of the repository that holds it)",
            "Emilyguitar, Shinyguitar and Black and Green Guitars, Karoryfer Samples, D. Smolken (CC0)",
            "Electric Guitar FSBS, FreePats (CC0)",
        ],
        licence="MIT. Where a source's licence is its repository's, it does not name the audio.",
        limits=[
            "One electric guitar at a time: it has heard no acoustic guitar, bass or mix.",
            "It has heard about ten minutes of real playing, so unusual techniques and pickups fit it less well.",
            "It takes almost nothing off an amplifier: its operator models rooms, echoes and noise, not a cabinet.",
        ],
    )
    return config
