"""Declipping and echo cancellation. They run in NumPy, as their work depends on what they find."""
