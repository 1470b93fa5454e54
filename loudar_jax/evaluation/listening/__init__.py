"""Building a MUSHRA listening test, and analysing its ratings."""
