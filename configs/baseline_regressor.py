"""The paper's latent regressor, small and on the mel codec, for scripts/paper_benchmarks.py.

loudar train VOICE_TRAIN -o PRIOR --config configs/baseline_regressor.py
For guitar, add --set pairs.instrument=guitar; for real pairs, --degraded FOLDER.
"""

from ml_collections import ConfigDict

from loudar_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("regressor")
    config.update(examples=19_200, batch=16)
    config.compute.accumulate = 4
    config.augment.update(speed=[0.8, 1.9], tilt_db=5.0, ripple_db=3.0)
    config.split.validation = 0  # The test performers are in another folder.
    config.card.summary = "A supervised baseline, to compare LOUDAR with."
    return config
