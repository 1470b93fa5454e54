"""The paper's singing prior: loudar train OpenSinger -o PRIOR --config configs/paper_singing.py

Its supervised baselines: add --set kind=regressor, or --set kind=conditional, and --set cache.copies=8.
"""

from ml_collections import ConfigDict

from loudar_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("paper")
    config.examples = 6_000_000  # 375,000 steps at the paper's batch
    # The paper does not say which singers; split.test_names takes yours, such as "WomanRaw/46".
    config.split.update(test=6, validation=2)
    config.card.update(
        summary="A singing prior, trained as in the LOUDAR paper (arXiv 2608.01972).",
        data="OpenSinger, split by singer.",
        credits=["OpenSinger, by Huang et al. (2021)"],
    )
    return config
