"""From a recording to segments, to batches, and back to a recording.

It imports the edges (priors, audio, effects) and the core, and no other job.
"""
