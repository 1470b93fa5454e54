"""From a recording to segments, to batches, and back to a recording."""
