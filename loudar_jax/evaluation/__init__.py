"""Scoring systems against clean clips.

It imports the edges (priors, audio, effects) and the core, and no other job.
"""
