"""The bundled `voice-latent` prior, over the codec of voice_codec.py.

loudar train voice/train -o PRIOR --config configs/voice_latent.py --set codec.source=CODEC
"""

from pathlib import Path

from ml_collections import ConfigDict

from loudar_jax import load_config


def get_config() -> ConfigDict:
    voice, config = load_config(Path(__file__).with_name("voice.py")), load_config("latent")
    config.update(examples=73_600, batch=16, storage="float16", augment=voice.augment, split=voice.split)
    config.augment.noise_share = 0.1  # or it would take a noise floor for part of a dry voice
    config.compute.accumulate = 4  # four examples fit in a CPU's cache
    config.data.update(balance=0.9, reuse=12, stride=32)
    config.network.update(width=128, depth=4, heads=2, frames=128)
    config.optimizer.warmup = 100
    config.ema.decay = 0.995
    config.log.validate_every = 500
    config.card.update(credits=voice.card.credits, licence=voice.card.licence, data=voice.card.data)
    config.card.update(
        title="voice-latent",
        suits="voice",
        summary="The paper's system in miniature, for research. Its codec and prior learned from dry audio alone.",
        limits=[
            "It is for studying the method. `voice` restores far better.",
            "It helps with clipping and bit-crushing, and makes mildly processed and dry takes worse.",
            "One voice at a time: it has heard no choirs, instruments or mixes.",
        ],
    )
    return config
