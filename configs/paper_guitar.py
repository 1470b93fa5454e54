"""The paper's guitar prior: loudar train GOAT -o PRIOR --config configs/paper_guitar.py

GOAT keeps item_0.wav (DI) beside item_0_amp_1.wav and the rest. Its paths name no player, so an item counts as one.
Its supervised baselines: add --degraded GOAT, and --set kind=regressor or --set kind=conditional.
"""

from ml_collections import ConfigDict

from loudar_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("paper")
    config.examples = 2_800_000  # 175,000 steps at the paper's batch
    config.data.exclude = ["*_amp_*", "*_gp.*"]  # amplified takes, and renderings of the tablature
    config.data.degraded_suffix = r"_amp_\d"
    config.pairs.instrument = "guitar"
    config.card.update(
        summary="A DI guitar prior, trained as in the LOUDAR paper (arXiv 2608.01972).",
        data="The DI takes of GOAT.",
        credits=["GOAT, by Loth et al. (2025)"],
    )
    return config
