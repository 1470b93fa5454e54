"""From recordings to segments to batches, and back."""
