"""Undo in the waveform what mel bands are too coarse to undo. Nothing here is learned."""
