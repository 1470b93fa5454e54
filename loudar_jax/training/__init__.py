"""The training step and its loop, from a config to a prior folder."""
