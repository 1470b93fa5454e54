"""The supervised network of the bundled `voice` prior."""

from pathlib import Path

from ml_collections import ConfigDict

from loudar_jax.training.config import load_config


def get_config() -> ConfigDict:
    config = load_config(Path(__file__).with_name("voice.py"))
    config.update(kind="regressor", steps=1400, batch=8)
    config.network.update(architecture="unet", width=192, depth=2, heads=3, frames=192)
    config.pairs.exclude = ["echo"]  # EM finds echoes in each recording, and far better
    config.data.reuse = 2
    config.augment.update(tilt_db=3.0, ripple_db=2.0, gain_db=[-6.0, 0.0])
    config.optimizer.learning_rate = 2e-3
    config.compute.accumulate = 1
    config.log.validate_every = 1400
    return config
