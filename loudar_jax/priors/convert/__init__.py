"""Reading weights that PyTorch wrote, without running their code.

It imports the rest of priors, audio and the core.
"""
