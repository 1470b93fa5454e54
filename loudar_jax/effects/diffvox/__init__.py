"""The DiffVox vocal chain, and its presets.

It imports the rest of effects.
"""
