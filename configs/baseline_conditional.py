"""The paper's conditional diffusion model, small and on the mel codec, for scripts/paper_benchmarks.py.

loudar train VOICE_TRAIN -o PRIOR --config configs/baseline_conditional.py
For guitar, add --set pairs.instrument=guitar; for real pairs, --degraded FOLDER.
"""

from pathlib import Path

from ml_collections import ConfigDict

from loudar_jax import load_config


def get_config() -> ConfigDict:
    return load_config(Path(__file__).with_name("baseline_regressor.py"), {"kind": "conditional"})
