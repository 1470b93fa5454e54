"""What a run leaves behind: checkpoints, metrics, the prior and its card.

It imports training's data and config, the edges and the core.
"""
