"""Building a MUSHRA listening test, and analysing its ratings.

It imports the rest of evaluation, and audio.
"""
