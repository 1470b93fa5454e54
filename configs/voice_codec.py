"""The codec in `voice-latent`: loudar train voice/train -o CODEC --config configs/voice_codec.py"""

from pathlib import Path

from ml_collections import ConfigDict

from loudar_jax import load_config


def get_config() -> ConfigDict:
    voice, config = load_config(Path(__file__).with_name("voice.py")), load_config("codec")
    config.update(examples=24_000, storage="float16", augment=voice.augment, split=voice.split)
    config.data.update(balance=0.9, reuse=12, stride=32)
    config.log.validate_every = 500
    config.card.update(credits=voice.card.credits, licence=voice.card.licence, data=voice.card.data)
    return config
