"""Between a waveform and a latent. Pure.

It imports only numerics and errors.
"""
