"""Restoring a waveform: listen, fit, undo, refine. The same code runs under `jit`, and in batches from the host."""
