"""Making test sets: cutting clips, and putting them through effects."""
