"""Dry and processed waveforms for a hybrid's two-stage network, made to resemble real recordings.

It imports the rest of training's data, effects and the core.
"""
