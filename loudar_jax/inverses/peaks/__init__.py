"""The inverse of what flattened a waveform's peaks: clipping, or a saturating curve."""
