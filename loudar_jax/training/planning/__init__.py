"""`loudar train --dry-run`: what a run would take, on hardware that need not be at hand.

It imports the rest of training, and nothing of training imports it.
"""
