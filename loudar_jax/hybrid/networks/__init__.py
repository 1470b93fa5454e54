"""The supervised networks, on the mel latent and on the STFT."""
