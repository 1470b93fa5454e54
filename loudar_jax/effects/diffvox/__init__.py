"""The DiffVox vocal chain, and its presets."""
