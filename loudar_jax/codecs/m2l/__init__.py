"""The Music2Latent autoencoder. Pure.

It imports the rest of codecs, numerics and errors.
"""
