"""All that comes before the first step: what is trained, where it goes, and from which audio.

It imports training's config, cluster, data and outputs, but not its loop.
"""
