"""Models that turn a clip into a vector, for the learned distances.

It imports audio and the core. PyTorch is imported here alone, and only when asked for.
"""
