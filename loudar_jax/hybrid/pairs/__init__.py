"""Dry and processed waveforms for the two-stage network, made to resemble real recordings."""
