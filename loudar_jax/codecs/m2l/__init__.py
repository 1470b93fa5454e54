"""The Music2Latent autoencoder."""
