"""The training step and its loop, from a config to a prior folder.

It imports the edges (priors, audio, effects) and the core, and no other job.
"""
