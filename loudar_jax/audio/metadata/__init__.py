"""Carry tags, timecode, cue points, pictures and the channel mask from an input to its output.

Each family of formats has `read`, and `embed`, which plans a copy of a freshly encoded file with the metadata in it.
Within a family, items are copied byte for byte. Between families they go by their meaning, as `model` holds it.
What did not arrive is found by reading the output back, in `losses`.
"""
