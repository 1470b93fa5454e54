"""Repairs that work on the waveform. Pure.

It imports only codecs and numerics.
"""
