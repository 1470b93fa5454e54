"""Making test sets: cutting clips, and putting them through effects.

It imports evaluation's metrics and outputs, audio and effects.
"""
